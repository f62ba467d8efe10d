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


@pytest.mark.parametrize("defensive", [0, 0.3])
def test_the_ensemble_kalman_proposal_has_the_density_of_the_enkf(defensive):
    s, x = RNG.normal(size=(2, 3)), RNG.normal(size=(9, 3))
    d, weights = 1 - x @ s.T, RNG.dirichlet(np.ones(9))
    p = np.cov(x.T, aweights=weights, ddof=0) + np.eye(3)
    gain = p @ s.T @ np.linalg.inv(s @ p @ s.T + np.eye(2))
    rest = np.eye(3) - gain @ s
    normal, uniform = RNG.normal(size=(9, 3)), np.linspace(0, 1, 9)
    z, log_density = proposals.ensemble_kalman(s, d, x, weights, normal, uniform, defensive)
    own = multivariate_normal(cov=rest @ rest.T + gain @ gain.T).pdf(z - d @ gain.T)
    defence = (norm.pdf(z).prod(axis=1) + norm.pdf(z, scale=3).prod(axis=1)) / 2
    expected = (1 - defensive) * own + defensive * defence
    assert np.ptp(log_density - np.log(expected)) < 1e-10


def test_nudging_is_linear_until_it_would_pass_the_observations():
    s, d = np.diag([0.5, 10.0]), np.array([[1.0, 1.0]])
    assert_allclose(proposals.nudge(s, d, 2.0), [[2 * 0.5, 1 / 10]])


def random_map(misfit, normal, uniform=1.0, defensive=0.0):
    mode, hessian = proposals.minimise(misfit, normal.shape, 30)
    uniform = np.full(len(normal), uniform)
    return mode, *proposals.implicit(misfit, mode, hessian, normal, uniform, defensive)


def test_the_random_map_solves_its_equation():
    def misfit(z):
        return 2 * (3 - np.exp(z))

    normal = RNG.normal(size=(200, 2))
    mode, z, _ = random_map(misfit, normal)
    rise = proposals.cost(z, misfit(z)) - proposals.cost(mode, misfit(mode))
    assert_allclose(np.sqrt(2 * rise), np.linalg.norm(normal, axis=1), rtol=0.02, atol=0.02)


@pytest.mark.parametrize(
    "h", [np.exp, lambda z: (z + 0.3) ** 2, lambda z: np.where(z < 2, z, np.nan)]
)
def test_the_random_map_has_the_density_of_its_jacobian_from_both_ends(h):
    def misfit(z):
        return 2 * (1.5 - h(z))

    normal = RNG.normal(size=(50, 2))
    _, z, log_density = random_map(misfit, normal)
    slopes = [(random_map(misfit, normal + 1e-7 * unit)[1] - z) / 1e-7 for unit in np.eye(2)]
    jacobian = np.abs(np.linalg.det(np.stack(slopes, axis=2)))
    assert_allclose(log_density, -proposals.half_square(normal) - np.log(jacobian), atol=1e-4)
    _, same, mixed = random_map(misfit, z, uniform=0.4, defensive=0.5)
    assert_allclose(same, z)
    defence = np.pi * (norm.pdf(z).prod(axis=1) + norm.pdf(z, scale=3).prod(axis=1))
    assert_allclose(2 * np.exp(mixed), np.exp(log_density) + defence)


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
