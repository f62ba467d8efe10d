import numpy as np
import pytest
from numpy.testing import assert_allclose

import xda
from tests.builders import ring
from xda.errors import SettingsError

OBS = xda.observations(quantity="u", value=[1.2, -0.3, 0.5], error=[0.7, 1.5, 1], x=[0, 1, 2])


@pytest.mark.parametrize("correlation", [None, xda.ErrorCorrelation((np.eye(3) + 1) / 2)])
@pytest.mark.parametrize(
    ("gamma", "other"),
    [(1, xda.EnKF(seed=3)), (0, xda.ParticleFilter(seed=3, threshold=1, jitter=1.0))],
)
def test_the_ends_are_the_enkf_and_the_particle_filter(gamma, other, correlation):
    found, expected = (
        xda.analyze(ring(members=30), OBS, method, error_correlation=correlation)
        for method in (xda.EnKPF(gamma, seed=3, jitter=1.0), other)
    )
    assert_allclose(found.posterior.u, expected.posterior.u, atol=1e-10)
    for column in ("posterior_mean", "posterior_spread"):
        assert_allclose(found.observations[column], expected.observations[column], atol=1e-10)


def mixture(x, gamma):
    """The published posterior mixture, densely: its weights, centres and covariance."""
    h, r, y = np.eye(x.shape[1])[:3], np.diag(OBS.error.values**2), OBS.value.values

    def gain(p):
        return p @ h.T @ np.linalg.inv(h @ p @ h.T + r)

    first = gain(gamma * np.cov(x.T))
    centres, q = x + (y - x @ h.T) @ first.T, first @ r @ first.T / gamma
    misfits, second = y - centres @ h.T, gain((1 - gamma) * q)
    precision = np.linalg.inv(h @ q @ h.T + r / (1 - gamma))
    weights = np.exp(-0.5 * ((misfits @ precision) * misfits).sum(axis=1))
    return weights / weights.sum(), centres + misfits @ second.T, q - second @ h @ q


@pytest.mark.parametrize("jitter", [None, 1.5])
def test_it_samples_the_published_mixture_from_a_skewed_prior(jitter):
    prior = np.exp(0.7 * ring(size=4, members=40_000).u.cumsum("x") / np.arange(1, 5) ** 0.5)
    analysis = xda.analyze(prior, OBS, xda.EnKPF(0.3, jitter=jitter))
    weights, centres, covariance = mixture(prior.values, 0.3)
    members = analysis.posterior.values
    assert analysis.diagnostics["effective_sample_size"] == pytest.approx(1 / (weights @ weights))
    assert_allclose(members.mean(0), weights @ centres, atol=0.01)
    assert_allclose(np.cov(members.T), np.cov(centres.T, aweights=weights) + covariance, atol=0.01)


def test_gamma_is_the_least_that_meets_the_target():
    prior = ring(members=50)
    gamma = xda.analyze(prior, OBS, xda.EnKPF(effective_size=0.8)).diagnostics["gamma"]
    sizes = [1 / np.sum(mixture(prior.u.values, g)[0] ** 2) for g in (gamma - 1e-3, gamma)]
    assert sizes[0] < 40 <= sizes[1]


def test_bad_settings():
    for settings in ({"gamma": 1.5}, {"effective_size": 0}, {"effective_size": 0.7, "gamma": 0.2}):
        with pytest.raises(SettingsError, match=next(iter(settings))):
            xda.EnKPF(**settings)
