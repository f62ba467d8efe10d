"""Draws follow the time and the identity of what is perturbed, and nothing else."""

import cftime
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.builders import ensemble, ring, scattered, single

DAYS = np.datetime64("2020-01-01") + np.arange(30) * np.timedelta64(1, "D")
NOLEAP = [cftime.Datetime360Day(2020, 2, 1 + day) for day in range(30)]
TAPER = xda.GaspariCohn(5)
STOCHASTIC = [
    xda.EnKF(TAPER),
    xda.EnKF(TAPER, localize="covariance"),
    xda.LETKF(TAPER, rotate=True),
    xda.LETKF(TAPER, xda.AdditiveInflation(0.3, everywhere=True)),
    xda.LETKF(TAPER, xda.AdditiveInflation(ring(members=20, seed=5), everywhere=True)),
    xda.LocalPF(TAPER),
    xda.EnKPF(gamma=0.5, regularization=0),
    xda.ParticleFilter(threshold=1, regularization=1),
]


def title(method):
    return type(method).__name__


@pytest.mark.parametrize(
    ("of_state", "of_obs"),
    [
        (lambda day: {"time": DAYS[day]}, lambda day: {}),
        (lambda day: {}, lambda day: {"time": DAYS[day]}),
        (lambda day: {"ocean_time": NOLEAP[day]}, lambda day: {}),
        (lambda day: {"time": 0.1 * day}, lambda day: {"time": 0.0}),
    ],
    ids=["state", "observations", "another name and calendar", "the same observation again"],
)
def test_dated_enkf_analyses_reach_the_kalman_filters_spread(of_state, of_obs):
    state = ring(3, members=400)
    expected = (1 / state.u[:, 1].var(ddof=1) + 30) ** -0.5
    for day in range(30):
        obs = single("u", 0.0, 1.0, x=1.0, **of_obs(day))
        state = xda.analyze(state.assign_coords(of_state(day)), obs, xda.EnKF()).posterior
    # The spread of 400 members has a sampling error of 3.5%.
    assert_allclose(state.u[:, 1].std(ddof=1), expected, rtol=0.14)


@pytest.mark.parametrize("method", STOCHASTIC, ids=title)
def test_one_run_a_chain_and_a_loop_draw_alike_and_afresh(method):
    initial, model = ring(members=12), xda.FunctionModel(lambda state, start, end: state)
    obs = single("u", 0.3, 0.7, x=[2.5, 7] * 3, time=np.repeat([1, 2, 3], 2))
    whole = xda.cycle(initial, model, obs, method, times=range(4))["ensemble"].u
    chained = by_hand = initial
    for day in (1, 2, 3):
        chained = xda.cycle(chained, model, obs, method, times=[day - 1, day])["ensemble"]
        chained, now = chained.to_dataset(), obs.isel(obs=obs.time.values == day)
        by_hand = xda.analyze(by_hand, now, method).posterior
    assert_allclose(chained.u, whole, atol=1e-12)
    assert_allclose(by_hand.u, whole, atol=1e-12)
    first, later = (
        xda.cycle(initial, model, obs, method, times=[day, day + 1])["ensemble"].u for day in (0, 2)
    )
    assert not np.allclose(first, later)


def test_an_observation_keeps_its_perturbation_in_any_table():
    prior = ensemble(units="K").assign_coords(member=list("abcdef"))
    obs, method = scattered(), xda.EnKF(xda.GaspariCohn("5000 km"))
    expected = xda.analyze(prior, obs, method, background_check=20).posterior
    unused = obs.isel(obs=[0, 1]).assign(value=("obs", [np.nan, 1e3]))
    other = xr.concat([unused, obs.isel(obs=slice(None, None, -1))], "obs")
    other = other.assign_coords(lon=other.lon - 360)
    shuffled = prior.isel(member=[3, 1, 0, 5, 4, 2])
    found = xda.analyze(shuffled, other, method, background_check=20).posterior
    xr.testing.assert_allclose(found.sel(member=prior.member), expected, atol=1e-10)


@pytest.mark.parametrize("supplied", [False, True])
def test_repeats_of_an_observation_are_perturbed_independently(supplied):
    prior, count = ring(members=300), 9000
    obs = single("u", np.zeros(count), count**0.5, x=4.0)
    options = {"hx": xda.observe(prior, obs)} if supplied else {}
    spread = xda.analyze(prior, obs, xda.EnKF(), **options).posterior.u[:, 4].std(ddof=1)
    assert_allclose(spread, (1 / prior.u[:, 4].var(ddof=1) + 1) ** -0.5, rtol=0.12)


@pytest.mark.parametrize("method", [STOCHASTIC[0], STOCHASTIC[3], STOCHASTIC[5]], ids=title)
def test_components_with_the_same_variables_draw_apart(method):
    state = ring(members=12)
    obs = single(["a/u", "b/u"], 0.3, 1.0, x=4.0)
    tree = xda.analyze(xr.DataTree.from_dict({"b": state, "a": state}), obs, method).posterior
    assert not np.allclose(tree["a"].u, tree["b"].u)
    alone = xda.analyze(state, single("u", 0.3, 1.0, x=4.0), method).posterior
    assert_allclose(tree["a"].u, alone.u, atol=1e-12)


def test_strong_coupling_perturbs_an_observation_alike_in_all_components():
    state = ring()
    tree = xr.DataTree.from_dict({"a": state, "b": state})
    method = xda.Coupled(dict.fromkeys("ab", xda.EnKF(TAPER)), strong=True)
    posterior = xda.analyze(tree, single(["b/u", "a/u"], x=[4.0, 5.5]), method).posterior
    assert_allclose(posterior["a"].u, posterior["b"].u, atol=1e-12)


@pytest.mark.parametrize(
    "method",
    [STOCHASTIC[2], xda.ImplicitPF(0.5, threshold=0), xda.WEnKF(0.5, threshold=0)],
    ids=title,
)
def test_neither_the_members_order_nor_an_unused_row_moves_a_draw(method):
    prior = ring(members=8).assign_coords(member=np.arange(8))
    obs = single("u", [np.nan, 1.0, 0.5], 3.0, x=[1.0, 2.5, 4.0])
    expected = xda.analyze(prior, obs.isel(obs=[2, 1]), method).posterior
    found = xda.analyze(prior.isel(member=slice(None, None, -1)), obs, method).posterior
    assert_allclose(found.u.sel(member=prior.member), expected.u, atol=1e-9)


def test_without_any_time_the_enkf_notices_that_it_repeats_itself():
    obs = single("u", 0.0, 1.0, x=np.arange(40))
    once = xda.analyze(ring(40, members=30), obs, xda.EnKF(TAPER)).posterior
    xda.analyze(once, obs, xda.EnKF(TAPER, seed=1))
    with pytest.warns(xda.XdaWarning, match="already holds the perturbations"):
        xda.analyze(once, obs, xda.EnKF(TAPER))


@pytest.mark.parametrize(
    "dated",
    [
        lambda state, obs, day: (state.assign_coords(time=DAYS[0]), obs.assign_coords(time=day)),
        lambda state, obs, day: (state.assign(time=day), obs),
        lambda state, obs, day: (
            state.assign_coords(
                time=((), DAYS[0], {"standard_name": "forecast_reference_time"}), valid_time=day
            ),
            obs,
        ),
    ],
    ids=["an old date", "a data variable", "a forecast's valid time"],
)
def test_additive_noise_is_fresh_however_the_date_is_given(dated):
    state, method = 0 * ring(members=50), xda.ETKF(xda.AdditiveInflation(1.0))
    for day in DAYS[1:17]:
        state = xda.analyze(*dated(state, single("u", error=1e6, x=1), day), method).posterior
    assert_allclose(state.u.std("member", ddof=1).mean(), 4, rtol=0.1)
