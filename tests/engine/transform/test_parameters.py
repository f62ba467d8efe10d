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


def test_a_parameter_is_the_mean_of_its_estimates_at_the_observations():
    p, hx = PRIOR.p.values, PRIOR.u.values[:, PLACES]
    local = [reference.update(p, hx, OBS.value.values, OBS.error.values, t) for t in tapers()]
    analysis = xda.analyze(PRIOR, OBS, xda.LETKF(TAPER, weights=True))
    assert_allclose(analysis.posterior.p, np.mean(local, axis=0), atol=1e-12)
    xr.testing.assert_allclose(xda.apply_weights(analysis.weights, PRIOR), analysis.posterior)
    for kind in (xda.EnKF, xda.DEnKF, xda.EAKF):
        assert_allclose(xda.analyze(PRIOR, OBS, kind(TAPER)).posterior.p.mean(), np.mean(local))


@pytest.mark.parametrize("supplied", [False, True])
def test_an_observation_of_the_parameter_counts_in_full_at_every_place(supplied):
    obs = xr.concat([OBS, single("p", 2.0, 0.3, x=np.nan)], "obs")
    p, hx = PRIOR.p.values, np.column_stack([PRIOR.u.values[:, PLACES], PRIOR.p])
    options = {"hx": xr.DataArray(hx, dims=("member", "obs"))} if supplied else {}
    value, error = obs.value.values, obs.error.values
    local = [reference.update(p, hx, value, error, np.append(t, 1)) for t in tapers()]
    analysis = xda.analyze(PRIOR, obs, xda.LETKF(TAPER), **options)
    assert_allclose(analysis.posterior.p, np.mean(local, axis=0), atol=1e-12)
    assert_allclose(analysis.observations.posterior_mean[-1], np.mean(local))
    alone = xda.analyze(PRIOR, obs.isel(obs=[-1]), xda.LETKF(TAPER)).posterior.p
    assert_allclose(alone, reference.update(p, hx[:, -1:], value[-1:], error[-1:]))


def test_only_the_quantities_that_may_update_it_count():
    prior, other = PRIOR.assign(v=ring(40, 8, seed=3).u), single("v", 1.0, x=[3.0, 30])
    rules = xda.Localization(TAPER, variables={"v": ["v"]})
    both = xda.analyze(prior, xr.concat([other, OBS], "obs"), xda.LETKF(rules)).posterior.p
    assert_allclose(both, xda.analyze(PRIOR, OBS, xda.LETKF(TAPER)).posterior.p)


@pytest.mark.parametrize("kind", [xda.LETKF, xda.EnKF, xda.EAKF, xda.LocalPF])
def test_many_observations_teach_it_and_do_not_freeze_it(kind):
    """Each point is 0.3 p plus noise, and 600 of them are observed ten times."""
    rng, x = np.random.default_rng(1), np.arange(600.0)
    p = xr.DataArray(rng.normal(size=20), dims="member")
    p = (p - p.mean()) / p.std(ddof=1)
    for time in range(10):
        noise = xr.DataArray(rng.normal(size=(20, 600)), {"x": x}, ("member", "x"))
        obs = single("u", 0.3 * 2 + rng.normal(size=600) * 1.12, 0.5, x=x, time=time)
        prior = xr.Dataset({"u": 0.3 * p + noise, "p": p})
        p = xda.analyze(prior, obs, kind(xda.GaspariCohn(4))).posterior.p
    assert p.mean() > 0.6
    assert 0.1 < p.std(ddof=1) < 0.9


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
