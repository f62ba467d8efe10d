"""Jitter keeps the mean and covariance, and survives a collapse of the weights."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.builders import single

STILL = xda.FunctionModel(lambda state, start, end: state)
JITTER = xda.ParticleFilter(threshold=1, jitter=1.5)


def normal(members, size):
    values = np.random.default_rng(0).normal(size=(members, size))
    return xr.Dataset({"u": (("member", "x"), values)}, {"x": np.arange(size + 0.0)})


def test_it_keeps_the_weighted_moments_and_linear_balances():
    prior, obs = np.exp(0.5 * normal(20_000, 4)), single("u", 2.0, 0.5, x=0)
    prior["u"][:, 1] += prior.u[:, 0]
    prior["u"][:, 3] = 5 - prior.u[:, :3].sum("x")
    x, u = prior.u.values, xda.analyze(prior, obs, JITTER).posterior.u.values
    w = np.exp(-2 * (2 - x[:, 0]) ** 2)
    assert_allclose(u.mean(0), np.average(x, 0, w))
    assert_allclose(np.cov(u.T), np.cov(x.T, aweights=w), rtol=0.04, atol=0.015)
    assert_allclose(u.sum(1), 5)
    assert len(np.unique(u[:, 0])) == len(u)


@pytest.mark.parametrize(
    ("method", "cycles"), [(xda.ParticleFilter(), 500), (xda.EnKPF(), 40), (xda.LocalPF(), 40)]
)
def test_a_run_keeps_the_spread_of_what_is_not_observed(method, cycles):
    prior, times = normal(1000, 20), np.arange(cycles + 1.0)
    values = 1 + 0.3 * np.random.default_rng(1).normal(size=cycles)
    obs = xda.observations(quantity="u", value=values, error=0.3, x=0.0, time=times[1:])
    spread = xda.cycle(prior, STILL, obs, method, times=times)["posterior"].u[:, 1].values
    assert_allclose(spread[:, 1:].mean(1), 1, atol=0.07)
    assert_allclose(spread[:, 0], (1 + times[1:] / 0.09) ** -0.5, rtol=0.25)


@pytest.mark.parametrize("method", [JITTER, xda.EnKPF(jitter=1.5), xda.LocalPF()])
@pytest.mark.parametrize("log", [[], ["ice"]])
def test_bounds_do_not_wear_the_moments_away(method, log):
    ice = np.random.default_rng(1).beta(2, 0.3, 500) if log else np.arange(500) % 3 / 2
    prior, obs = normal(500, 1).assign(ice=("member", ice)), single("u", 1.0, 0.5, x=0)
    free, bounded = (
        xda.analyze(prior, obs, method, bounds=bounds, log=log).posterior.ice.values
        for bounds in (None, {"ice": (0, 1)})
    )
    assert free.max() > 1 == bounded.max()
    assert bounded.min() >= 0
    if log:
        free, bounded = np.log(free), np.log(bounded)
    assert_allclose([bounded.mean(), bounded.std()], [free.mean(), free.std()], rtol=1e-8)


@pytest.mark.parametrize("method", [JITTER, xda.LocalPF(effective_size=0)])
def test_weighing_few_members_leaves_unrelated_variances_unbiased(method):
    prior = normal(20, 5000)
    obs = single("u", 0.0, 0.5, x=0)
    ratios = [
        xda.analyze(prior, obs, replace(method, seed=seed)).posterior.u[:, 1:].var("member").mean()
        for seed in range(5)
    ]
    assert np.mean(ratios) == pytest.approx(prior.u.values.var(0).mean(), rel=0.02)


@pytest.mark.parametrize("kind", [xda.WEnKF, xda.ImplicitPF, xda.EWPF])
def test_what_has_no_model_error_is_not_left_to_a_few_ancestors(kind):
    prior, times = normal(200, 30), np.arange(21.0)
    values = np.random.default_rng(1).normal(0, 0.5, 20).cumsum()
    obs = xda.observations(quantity="u", value=values, error=0.3, x=0.0, time=times[1:])
    method = kind(np.diag([0.25] + [0] * 29))
    u = xda.cycle(prior, STILL, obs, method, times=times)["ensemble"].u.values[:, 1:]
    assert len(np.unique(u[:, 0])) == 200
    assert np.sqrt(u.var(0).mean()) == pytest.approx(1, abs=0.2)


@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_after_a_precise_observation_few_particles_leave_the_right_spreads():
    u = xda.analyze(normal(2000, 30), single("u", 1.0, 0.002, x=0), JITTER).posterior.u.values
    assert 0.5 < u[:, 0].std() / 0.002 < 1.5
    assert u[:, 1:].std(0).mean() == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore:.*collapsed")
@pytest.mark.filterwarnings("ignore:.*times further from the prior")
def test_an_ensemble_that_has_lost_the_truth_finds_it_again():
    prior, times = normal(400, 1), np.arange(21.0)
    obs = xda.observations(quantity="u", value=np.full(20, 30.0), error=1.0, x=0.0, time=times[1:])
    run = xda.cycle(prior, STILL, obs, xda.ParticleFilter(), times=times)
    assert run["posterior"].u[-1, 0, 0] == pytest.approx(30, abs=1.5)


@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_too_many_observations_do_not_blow_up_an_ensemble_that_has_lost_the_truth():
    obs = xda.observations(quantity="u", value=np.full(40, 10.0), error=1.0, x=np.arange(40))
    u = xda.analyze(normal(40, 80), obs, JITTER).posterior.u
    assert u.std("member").mean() == pytest.approx(1, abs=0.2)


def test_what_is_unfit_for_a_logarithm_only_follows_its_parent():
    prior, obs = np.exp(normal(50, 3)), single("u", 2.0, 1.0, x=0)
    prior["u"][prior.u.values[:, 0].argmax(), 2] = 0.0  # in a member that leaves no child
    copied, jittered = (
        xda.analyze(prior, obs, method, log=["u"]).posterior.u
        for method in (xda.ParticleFilter(threshold=1), JITTER)
    )
    assert_allclose(jittered[:, 2], copied[:, 2])
    assert_array_equal(jittered[:, 1] != copied[:, 1], True)
