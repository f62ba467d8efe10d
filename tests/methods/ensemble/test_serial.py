"""The serial filters and the Schur product, against dense versions of both."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests import reference
from tests.builders import draw_keys, ensemble, no_computing, ring, scattered
from tests.cycling.test_loop import growing, ring_obs
from tests.methods import conformance
from xda.engine.blocks import pairs
from xda.kernels import random

WIDE = xda.GaspariCohn("7000 km")
DEEP = xda.Localization(WIDE, vertical=xda.GaspariCohn("15 m"))


def serial(x, hx, obs, to_state=None, to_obs=None):
    """Anderson's two steps on the joint state [x | hx]; tapers are (p, n) and (p, p)."""
    z = np.hstack([x, hx])
    taper = np.ones((hx.shape[1], z.shape[1])) if to_obs is None else np.hstack([to_state, to_obs])
    for j, (value, error) in enumerate(zip(obs.value.values, obs.error.values, strict=True)):
        y = z[:, x.shape[1] + j]
        before = y.var(ddof=1)
        after = 1 / (1 / before + 1 / error**2)
        mean = after * (y.mean() / before + value / error**2)
        change = mean + np.sqrt(after / before) * (y - y.mean()) - y
        slope = (y - y.mean()) @ (z - z.mean(0)) / (len(z) - 1) / before
        z = z + np.outer(change, taper[j] * slope)
    return z[:, : x.shape[1]]


def gain(x, hx, obs, to_state, to_obs):
    a, y = x - x.mean(0), hx - hx.mean(0)
    noise = (len(x) - 1) * np.diag(obs.error.values**2)
    return np.linalg.solve(to_obs * (y.T @ y) + noise, to_state * (y.T @ a))


def flat(field):
    return field.values.reshape(len(field), -1)


def tapers(field, obs, cutoff=7000.0, depth=None):
    """From each observation to the points of a field, and to the other observations."""
    points = field.isel(member=0).stack(point=field.dims[1:])
    found = []
    for to in (points, obs):
        lon, lat = obs.lon.values[:, None], obs.lat.values[:, None]
        distance = reference.kilometres(lon, lat, to.lon.values, to.lat.values)
        found.append(reference.gaspari_cohn(distance, cutoff))
        if depth:
            found[-1] *= reference.gaspari_cohn(obs.depth.values[:, None] - to.depth.values, depth)
    return found


def observed(prior, obs, **options):
    return xda.observe(prior, obs, **options).transpose("member", "obs").values


def close(actual, expected):
    assert_allclose(flat(actual), expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("method", [xda.EnSRF(), xda.EAKF(xda.Boxcar(9), rotate=True)])
def test_serial_filters_equal_the_kalman_filter(method):
    conformance.assert_equals_the_kalman_filter(method)


def test_correlated_errors_are_whitened_first():
    matrix = 0.6 ** np.abs(np.subtract.outer(range(3), range(3)))
    correlation = xda.ErrorCorrelation(np.kron(np.eye(4), matrix))
    method = xda.EnSRF(xda.Boxcar(9))
    conformance.assert_equals_the_kalman_filter(method, matrix, error_correlation=correlation)


def test_observations_meet_a_lazy_trajectory_at_their_own_times():
    state, obs = ring().assign(rate=ring(seed=4).u), ring_obs([0.2, 1.3, 2.0, 0.7])
    model, method = xda.FunctionModel(growing), xda.EnSRF(xda.GaspariCohn(5))
    run = xda.cycle(state.chunk(x=5), model, obs, method, times=[0, 2])
    x, u, rate = obs.x.values, state.u.values, state.rate.values
    apart = (x[:, None] - np.arange(12)) % 12
    taper = reference.gaspari_cohn(np.minimum(apart, 12 - apart), 5)
    hx = u[:, x] + rate[:, x] * obs.time.values
    close(run["ensemble"].u, serial(u + 2 * rate, hx, obs, taper, taper[:, x]))


@pytest.mark.parametrize("kind", [xda.EnKF, xda.DEnKF])
def test_a_taper_of_ones_changes_nothing(kind):
    problem = conformance.LinearProblem()
    tapered = problem.run(kind(xda.Boxcar(9), localize="covariance"))["ensemble"].u
    close(tapered, problem.run(kind())["ensemble"].u.values)


def test_tapers_by_quantity_level_and_variable_match_the_joint_update(monkeypatch):
    monkeypatch.setattr(pairs, "_PAIRS_AT_ONCE", 100)
    prior = ensemble(depth=[0, 10]).assign(salt=ensemble(depth=[0, 10], seed=4).sst)
    salt = np.arange(40) % 3 == 0
    obs = scattered(40, quantity=np.where(salt, "salt", "sst"), depth=np.linspace(0, 10, 40))
    horizontal = {"salt": xda.GaspariCohn("5000 km"), "default": WIDE}
    rules = xda.Localization(horizontal, DEEP.vertical, variables={"salt": ["salt"]})
    posterior = xda.analyze(prior, obs, xda.EnSRF(rules)).posterior
    to_state, to_obs = tapers(prior.sst, obs, np.where(salt, 5000, 7000)[:, None], 15)
    to_obs[np.ix_(salt, ~salt)] = 0
    hx = observed(prior, obs)
    close(posterior.salt, serial(flat(prior.salt), hx, obs, to_state, to_obs))
    close(posterior.sst, serial(flat(prior.sst), hx, obs, to_state * ~salt[:, None], to_obs))


def test_global_updates_keep_the_sequence_of_a_long_table():
    prior, obs = ensemble().assign(drag=("member", np.arange(6.0) ** 2)), scattered(200)
    hx, lazy = observed(prior, obs), prior.chunk(lon=5)
    close(xda.analyze(lazy, obs, xda.EAKF()).posterior.sst, serial(flat(prior.sst), hx, obs))
    drag = xda.analyze(lazy, obs, xda.EAKF(xda.Boxcar("30000 km"))).posterior.drag
    close(drag, serial(flat(prior.drag), hx, obs))


def test_a_nonlinear_hx_is_updated_as_part_of_the_state():
    prior, obs = ensemble(), scattered()
    hx = np.exp(observed(prior, obs))
    analysis = xda.analyze(prior, obs, xda.EnSRF(WIDE), hx=xr.DataArray(hx, dims=("member", "obs")))
    to_state, to_obs = tapers(prior.sst, obs)
    close(analysis.posterior.sst, serial(flat(prior.sst), hx, obs, to_state, to_obs))
    after = serial(hx, hx, obs, to_obs, to_obs)
    assert_allclose(analysis.observations.posterior_mean, after.mean(0), atol=1e-10)


@pytest.mark.parametrize(("count", "cutoff"), [(40, 7000), (600, 3000)], ids=["dense", "sparse"])
def test_the_schur_product_matches_the_explicit_gain(count, cutoff):
    prior, obs = ensemble(depth=[0, 10]), scattered(count, depth=np.linspace(0, 10, count))
    x, hx = flat(prior.sst), observed(prior, obs)
    k = gain(x, hx, obs, *tapers(prior.sst, obs, cutoff, 15))
    noise = random.normal(draw_keys(prior, obs, 0, "observations"), np.arange(6)).T
    rules = xda.Localization(xda.GaspariCohn(f"{cutoff} km"), DEEP.vertical)
    for kind, seen in (
        (xda.DEnKF, (hx + hx.mean(0)) / 2),
        (xda.EnKF, hx - (noise - noise.mean(0)) * obs.error.values),
    ):
        posterior = xda.analyze(prior, obs, kind(rules, localize="covariance")).posterior
        close(posterior.sst, x + (obs.value.values - seen) @ k)


@pytest.mark.parametrize(
    "method", [xda.EnSRF(DEEP, xda.RTPS(0.5)), xda.EAKF(), xda.EnKF(WIDE, localize="covariance")]
)
def test_lazy_and_independent_of_chunks(method):
    conformance.assert_lazy_and_independent_of_chunks(method)


def test_ostia_improves():
    taper = xda.GaspariCohn("1500 km")
    conformance.assert_improves_ostia(xda.EnSRF(taper))
    conformance.assert_improves_ostia(xda.DEnKF(taper, localize="covariance"))


@pytest.mark.parametrize("taper", [None, xda.Boxcar(99)])
def test_tiny_errors_zero_spread_and_missing_points(taper):
    prior = ring()
    prior.u[:, 5], prior.u[2, 8] = 0.1, np.nan
    x, value = [0.0, 1, 0, 5, 1], [1.0, 2, 1, 3, 2]
    obs = xda.observations(quantity="u", value=value, error=1e-10, x=x)
    u = xda.analyze(prior, obs, xda.EnSRF(taper)).posterior.u
    xr.testing.assert_identical(u[:, [5, 8]], prior.u[:, [5, 8]])
    assert_allclose(u[:, :2].std("member", ddof=1), 1e-10 / np.sqrt(2), rtol=1e-3)
    exact = xda.analyze(prior, obs.isel(obs=[0, 1]), xda.ETKF()).posterior.u
    assert_allclose(u.mean("member"), exact.mean("member"), atol=1e-4)


@pytest.mark.parametrize("method", [xda.EnSRF(WIDE), xda.DEnKF(WIDE, localize="covariance")])
def test_unused_observations_have_no_effect(method):
    prior, obs = ensemble(), scattered()
    obs["value"][:5] = np.nan
    expected = xda.analyze(prior, obs.isel(obs=slice(5, None)), method).posterior
    close(xda.analyze(prior, obs, method).posterior.sst, flat(expected.sst))
    xr.testing.assert_identical(xda.analyze(prior, scattered(0), method).posterior, prior)


@pytest.mark.parametrize("count", [100, 600], ids=["dense", "sparse"])
def test_an_indefinite_covariance_is_caught(count):
    method = xda.DEnKF(xda.Boxcar("3000 km"), localize="covariance")
    with pytest.raises(xda.XdaError, match="indefinite"):
        xda.analyze(ensemble(), scattered(count, error=0.1), method)


def test_what_cannot_be_honoured_is_refused():
    few = xda.Localization(WIDE, max_observations=5)
    with pytest.raises(xda.XdaError, match="EAKF cannot honour max_observations"):
        xda.EAKF(few)
    with pytest.raises(xda.XdaError, match="localize must be"):
        xda.EnKF(localize="schur")
    prior = ensemble().assign(salt=ensemble().sst).chunk()
    for rules, obs, message in (
        (few, scattered(), "max_observations"),
        (xda.Localization({"sst": WIDE, "salt": xda.Boxcar("9 km")}), scattered(), "one horiz"),
        (WIDE, scattered(20_001), "20,001.*localize='observations'"),
        (xda.GaspariCohn("20000 km"), scattered(3200), "pairs"),
        (
            xda.Localization(WIDE, variables={"salt": ["salt"]}),
            scattered(2, quantity=["sst", "salt"]),
            "symmetric",
        ),
    ):
        with no_computing(), pytest.raises(xda.XdaError, match=message):
            xda.analyze(prior, obs, xda.EnKF(rules, localize="covariance"))
