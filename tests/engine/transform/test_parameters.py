"""Variables without a horizontal position, in a local analysis."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests import reference
from tests.builders import ensemble, ring, single
from tests.methods import conformance

RNG = np.random.default_rng(0)
PLACES = np.array([0, 1, 1, 5, 20, 22])
OBS = single("u", RNG.normal(size=6), RNG.uniform(0.5, 1, 6), x=PLACES)
PRIOR = ring(40, members=8).assign(p=("member", RNG.normal(size=8)))
TAPER = xda.GaspariCohn(6)


def tapers():
    return reference.gaspari_cohn(PLACES[:, None] - PLACES, 6)


def combined(hx, value, error, local_tapers):
    """The naive mean of the local estimates, with the spread that chance takes given back."""
    p, placed = PRIOR.p.values, slice(len(PLACES))
    covariance = np.cov(p, hx[:, placed].T)
    removed = covariance[0, 1:] ** 2 / (covariance.diagonal()[1:] + error[placed] ** 2)
    shares = tapers() @ removed / (tapers() @ removed).sum()
    local = np.array([reference.update(np.eye(8), hx, value, error, t).T for t in local_tapers])
    a = local - local.mean(axis=2, keepdims=True)
    d = a - (np.eye(8) - 1 / 8) * np.trace(a, axis1=1, axis2=2)[:, None, None] / 7
    variety = 1 - (np.tensordot(shares, d, 1) ** 2).sum() / (shares @ (d**2).sum(axis=(1, 2)))

    # What unrelated parameters keep, as they would be weighed: by trial, not by the formula.
    unrelated = np.random.default_rng(5).normal(size=(100_000, 8))
    unrelated -= unrelated.mean(axis=1, keepdims=True)
    unrelated /= np.linalg.norm(unrelated, axis=1, keepdims=True)
    y = (hx - hx.mean(0))[:, placed]
    theirs = (unrelated @ y) ** 2 / ((y**2).sum(0) + 7 * error[placed] ** 2) @ tapers().T
    kept = np.array([((unrelated @ each) * unrelated).sum(axis=1) for each in a]).T
    chance = shares @ ((theirs * kept).sum(0) / theirs.sum(0))

    mean = p @ np.tensordot(shares, local, 1)
    factor = min(1 / (1 - variety * (1 - chance)), p.std() / mean.std())
    return mean.mean() + factor * (mean - mean.mean())


def test_a_parameter_is_the_mean_of_its_estimates_at_the_observations():
    expected = combined(PRIOR.u.values[:, PLACES], OBS.value.values, OBS.error.values, tapers())
    analysis = xda.analyze(PRIOR, OBS, xda.LETKF(TAPER, weights=True))
    assert_allclose(analysis.posterior.p, expected, atol=2e-3)  # the trial's sampling error
    xr.testing.assert_allclose(xda.apply_weights(analysis.weights, PRIOR), analysis.posterior)
    for kind in (xda.LETKF, xda.EnKF, xda.DEnKF, xda.EAKF):
        assert_allclose(xda.analyze(PRIOR, OBS, kind(TAPER)).posterior.p.mean(), expected.mean())


def test_observations_that_all_see_each_other_give_the_kalman_update():
    given = PRIOR.u.values[:, PLACES], OBS.value.values, OBS.error.values
    posterior = xda.analyze(PRIOR, OBS, xda.LETKF(xda.Boxcar(25))).posterior
    assert_allclose(posterior.p, reference.update(PRIOR.p.values, *given), atol=1e-12)


@pytest.mark.parametrize("supplied", [False, True])
def test_an_observation_of_the_parameter_counts_in_full_at_every_place(supplied):
    obs = xr.concat([OBS, single("p", 2.0, 0.3, x=np.nan)], "obs")
    p, hx = PRIOR.p.values, np.column_stack([PRIOR.u.values[:, PLACES], PRIOR.p])
    options = {"hx": xr.DataArray(hx, dims=("member", "obs"))} if supplied else {}
    value, error = obs.value.values, obs.error.values
    expected = combined(hx, value, error, [np.append(each, 1) for each in tapers()])
    analysis = xda.analyze(PRIOR, obs, xda.LETKF(TAPER), **options)
    assert_allclose(analysis.posterior.p, expected, atol=2e-3)
    assert_allclose(analysis.observations.posterior_mean[-1], expected.mean())
    alone = xda.analyze(PRIOR, obs.isel(obs=[-1]), xda.LETKF(TAPER)).posterior.p
    assert_allclose(alone, reference.update(p, hx[:, -1:], value[-1:], error[-1:]))


def test_places_that_say_nothing_of_it_do_not_dilute_it():
    known = np.column_stack([np.ones(8), PRIOR.p])
    unrelated = ring(40, 8, seed=3).u
    unrelated -= known @ np.linalg.lstsq(known, unrelated.values)[0]
    obs = xr.concat([single("v", 1.0, x=np.arange(29.0, 35)), OBS], "obs")
    both = xda.analyze(PRIOR.assign(v=unrelated), obs, xda.LETKF(TAPER)).posterior.p
    assert_allclose(both, xda.analyze(PRIOR, OBS, xda.LETKF(TAPER)).posterior.p)


def test_methods_with_other_covariances_estimate_it_locally_too():
    state, wide = PRIOR.mean("member"), xda.Boxcar(99)
    for taper in (TAPER, wide):
        expected = xda.analyze(PRIOR, OBS, xda.LETKF(taper)).posterior.p.mean()
        assert_allclose(xda.analyze(state, OBS, xda.EnOI(PRIOR, 1, taper)).posterior.p, expected)
    sigma = xda.analyze(PRIOR, OBS, xda.UKF(rank=7, localization=wide)).posterior
    assert_allclose(sigma.p.mean(), expected)


def test_only_the_quantities_that_may_update_it_count():
    prior, other = PRIOR.assign(v=ring(40, 8, seed=3).u), single("v", 1.0, x=[3.0, 30])
    rules = xda.Localization(TAPER, variables={"v": ["v"]})
    both = xda.analyze(prior, xr.concat([other, OBS], "obs"), xda.LETKF(rules)).posterior.p
    assert_allclose(both, xda.analyze(PRIOR, OBS, xda.LETKF(TAPER)).posterior.p)


@pytest.mark.parametrize("kind", [xda.LETKF, xda.EnKF, xda.EAKF, xda.LocalPF])
def test_many_observations_teach_it_and_do_not_freeze_it(kind):
    """Each point is 0.3 p plus noise, and 600 of them are observed 30 times. The truth is 2."""
    rng, x = np.random.default_rng(1), np.arange(600.0)
    p = xr.DataArray(rng.normal(size=20), dims="member")
    p = (p - p.mean()) / p.std(ddof=1)
    for time in range(30):
        noise = xr.DataArray(rng.normal(size=(20, 600)), {"x": x}, ("member", "x"))
        obs = single("u", 0.3 * 2 + rng.normal(size=600) * 1.12, 0.5, x=x, time=time)
        prior = xr.Dataset({"u": 0.3 * p + noise, "p": p})
        p = xda.analyze(prior, obs, kind(xda.GaspariCohn(4))).posterior.p
    assert abs(p.mean() - 2) < min(0.5, 3 * p.std(ddof=1))
    assert p.std(ddof=1) < 0.9


@pytest.mark.parametrize("kind", [xda.LETKF, xda.EnKF, xda.EnSRF, xda.LocalPF])
def test_lazy_and_independent_of_chunks(kind):
    prior = ensemble(depth=[0, 10], members=7).assign(p=("member", np.arange(7.0)))
    conformance.assert_lazy_and_independent_of_chunks(kind(xda.GaspariCohn("7000 km")), prior)


@pytest.mark.parametrize("horizontal", [None, TAPER])
def test_a_profile_or_single_column_is_localised_in_the_vertical(horizontal):
    depth = np.array([0.0, 50, 100, 400])
    prior = xr.Dataset({"k": (("member", "depth"), RNG.normal(size=(8, 4)))}, {"depth": depth})
    obs, observed = single("k", 1.0, 0.5, depth=50), prior.k[:, 1]
    if horizontal:
        prior = prior.assign(u=PRIOR.u.expand_dims(depth=depth))
        obs, observed = single("u", 1.0, 0.5, depth=50, x=3), PRIOR.u[:, 3]
    method = xda.LETKF(xda.Localization(horizontal, xda.GaspariCohn("200 m")))
    posterior = xda.analyze(prior, obs, method).posterior.k
    for level, taper in enumerate(reference.gaspari_cohn(depth - 50, 200)):
        expected = reference.update(
            prior.k.values[:, level], observed.values[:, None], 1, 0.5, taper
        )
        assert_allclose(posterior[:, level], expected, atol=1e-12)


def test_a_direct_observation_counts_in_full_with_a_position_or_under_a_cap():
    obs = xr.concat([OBS.assign(error=OBS.error * 1e6), single("p", 2.0, 0.3, x=30.0)], "obs")
    expected = reference.update(PRIOR.p.values, PRIOR.p.values[:, None], 2.0, 0.3)
    capped = xda.LETKF(xda.Localization(TAPER, max_observations=1))
    for method, options in ((capped, {}), (xda.LETKF(TAPER), {"hx": xda.observe(PRIOR, obs)})):
        posterior = xda.analyze(PRIOR, obs, method, **options).posterior
        assert_allclose(posterior.p.mean(), expected.mean(), atol=1e-6)


def test_it_is_local_when_analysed_alone_or_under_a_cap_alone():
    whole = xda.analyze(PRIOR, OBS, xda.LETKF(TAPER)).posterior.p
    assert_allclose(xda.analyze(PRIOR, OBS, xda.LETKF(TAPER), variables=["p"]).posterior.p, whole)
    alone, wide = (
        xda.analyze(PRIOR, OBS, xda.LETKF(xda.Localization(taper, max_observations=2))).posterior.p
        for taper in (None, xda.Boxcar(99))
    )
    assert_allclose(alone, wide)
