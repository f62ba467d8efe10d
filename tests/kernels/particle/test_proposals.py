import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

from xda.kernels.particle import proposals

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("p", [2, 5])
def test_the_optimal_proposal_weighs_by_the_predictive_density(p):
    s, d = RNG.normal(size=(p, 3)), RNG.normal(size=(8, p))
    z, log_density = proposals.optimal(s, d, RNG.normal(size=(8, 3)))
    weights = -proposals.cost(z, d - z @ s.T) - log_density
    assert np.ptp(weights - multivariate_normal(cov=s @ s.T + np.eye(p)).logpdf(d)) < 1e-10


def test_the_ensemble_kalman_proposal_has_the_density_of_the_enkf():
    s, x = RNG.normal(size=(2, 3)), RNG.normal(size=(9, 3))
    d, weights = 1 - x @ s.T, RNG.dirichlet(np.ones(9))
    p = np.cov(x.T, aweights=weights, ddof=0) + np.eye(3)
    gain = p @ s.T @ np.linalg.inv(s @ p @ s.T + np.eye(2))
    rest = np.eye(3) - gain @ s
    z, log_density = proposals.ensemble_kalman(s, d, x, weights, RNG.normal(size=(9, 3)))
    expected = multivariate_normal(cov=rest @ rest.T + gain @ gain.T).logpdf(z - d @ gain.T)
    assert np.ptp(log_density - expected) < 1e-10


def test_minimisation_finds_a_stationary_point():
    start = np.linspace(-1, 2, 7)[:, None]
    mode, _ = proposals.minimise(lambda z: 3 * (4 - np.exp(start + z)), (7, 1), 20)
    h = np.exp(start + mode)
    assert_allclose((mode - 9 * (4 - h) * h) / (1 + 9 * h**2), 0, atol=2e-3)


def test_the_jitter_has_the_density_of_its_mixture():
    uniform, normal = np.array([[0.5, 0.2, 0.9], [0.0, 0.5, 0.5]]), np.array([[0, 0], [2.0, 0.3]])
    noise, log_density = proposals.jitter(0.1, normal, uniform)
    assert_allclose(noise, [[-0.06, 0.08], [0.2, 0.03]])
    tail = proposals.TAIL * norm(scale=0.1).pdf(noise).prod(axis=1)
    box = np.array([(1 - proposals.TAIL) / 0.2**2, 0])
    assert np.ptp(log_density - np.log(tail + box)) < 1e-10
