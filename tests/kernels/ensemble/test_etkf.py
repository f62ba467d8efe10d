import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from xda.errors import XdaError
from xda.kernels.ensemble.etkf import etkf_weights, etkf_weights_svd

both_solvers = pytest.mark.parametrize("solve", [etkf_weights, etkf_weights_svd])


def naive(S, d, weight):
    values, V = np.linalg.eigh(np.eye(S.shape[1]) + (S.T * weight) @ S)
    w = (V / values) @ V.T @ (S.T @ (weight * d))
    return (V / np.sqrt(values)) @ V.T + w[:, None]


def by_svd(S, d):
    U, s, Vt = np.linalg.svd(S, full_matrices=False)
    w = Vt.T @ (s / (1 + s**2) * (U.T @ d))
    return np.eye(S.shape[1]) + (Vt.T * ((1 + s**2) ** -0.5 - 1)) @ Vt + w[:, None]


def problem(rng, members, count):
    HX = rng.normal(size=(count, members))
    scale = np.sqrt(members - 1)
    return (HX - HX.mean(axis=1, keepdims=True)) / scale, rng.normal(size=count) / scale


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-10, equal_nan=False)


@both_solvers
@settings(deadline=None, max_examples=120)
@given(
    seed=st.integers(0, 2**32 - 1),
    members=st.integers(2, 50),
    count=st.integers(0, 150),
    error=st.sampled_from([1e6, 10, 1, 0.3, 0.05]),
)
def test_matches_a_naive_eigendecomposition(solve, seed, members, count, error):
    rng = np.random.default_rng(seed)
    S, d = (part / error for part in problem(rng, members, count))
    taper = rng.random((3, count)) * (rng.random((3, count)) < [[0.1], [0.5], [1]])
    assert_close(solve(S, d, taper), [naive(S, d, row) for row in taper])


@pytest.mark.parametrize(("members", "count"), [(130, 200), (260, 300), (300, 20), (9, 100_000)])
def test_large_problems(members, count):
    rng = np.random.default_rng(0)
    S, d = problem(rng, members, count)
    taper = rng.random((1, count))
    assert_close(etkf_weights(S, d, taper)[0], naive(S, d, taper[0]))


@both_solvers
def test_gives_the_kalman_mean_and_covariance(solve):
    rng = np.random.default_rng(1)
    X, H, y = rng.normal(size=(5, 12)), rng.normal(size=(3, 5)), rng.normal(size=3)
    mean, B = X.mean(axis=1), np.cov(X)
    anomalies, scale = X - mean[:, None], 0.5 * np.sqrt(11)
    taper = np.array([[1, 0.5, 0.1]])
    W = solve(H @ anomalies / scale, (y - H @ mean) / scale, taper)[0]
    posterior = mean[:, None] + anomalies @ W
    gain = B @ H.T @ np.linalg.inv(H @ B @ H.T + np.diag(0.5**2 / taper[0]))
    assert_close(posterior.mean(axis=1), mean + gain @ (y - H @ mean))
    assert_close(np.cov(posterior), B - gain @ H @ B)


@both_solvers
@pytest.mark.parametrize("members", [2, 7, 40])
def test_nothing_to_learn_gives_the_identity(solve, members):
    S, d = problem(np.random.default_rng(2), members, 50)
    identity = np.eye(members)[None]
    assert_array_equal(solve(S, d, np.zeros((1, 50))), identity)
    assert_array_equal(solve(S[:0], d[:0], np.zeros((1, 0))), identity)
    assert_array_equal(solve(0 * S, d, np.ones((1, 50))), identity)


@pytest.mark.parametrize(("members", "count"), [(40, 1), (40, 20), (40, 30), (8, 3), (260, 200)])
def test_every_conditioning_equals_the_svd(members, count):
    S, d = problem(np.random.default_rng(3), members, count)
    precision = np.logspace(0, 16, 65 if members < 100 else 3)
    W = etkf_weights(S, d, precision[:, None] * np.ones(count))
    assert_close(W, [by_svd(S * root, d * root) for root in np.sqrt(precision)])


@pytest.mark.parametrize("error", [1, 0.1, 1e-3, 1e-8])
@pytest.mark.parametrize("alike", [True, False])
def test_500_observations_at_one_point_act_as_their_weighted_mean(error, alike):
    rng = np.random.default_rng(4)
    S, _ = problem(rng, 20, 1)
    values = rng.normal(size=500)
    errors = error * (np.ones(500) if alike else rng.uniform(1, 2, 500))
    root = np.sqrt(np.sum(errors**-2))
    expected = by_svd(S * root, np.array([np.average(values, weights=errors**-2) * root]))
    assert_close(etkf_weights(S / errors[:, None], values / errors, np.ones((1, 500)))[0], expected)


@pytest.mark.parametrize("error", [1e-8, 1e-14])
@pytest.mark.parametrize(("members", "count"), [(10, 6), (40, 100)])
def test_precise_observations_do_not_drown_the_others(members, count, error):
    S, d = problem(np.random.default_rng(5), members, count)
    precise = np.isin(np.arange(count), [2, 5])
    errors = np.where(precise, error, 1.0)
    W = etkf_weights(S / errors[:, None], d / errors, np.ones((1, count)))[0]

    # In the limit the precise ones are constraints, and the rest act in the space they leave.
    fixed = np.linalg.pinv(S[precise]) @ d[precise]
    free = np.linalg.svd(S[precise])[2][2:].T
    rest, innovation = S[~precise] @ free, d[~precise] - S[~precise] @ fixed
    root = naive(rest, 0 * innovation, 1.0)
    w = fixed + free @ root @ root @ rest.T @ innovation
    assert_allclose(W, free @ root @ free.T + w[:, None], rtol=0, atol=1e-10 + 2 * error)


def test_accepts_any_layout_and_refuses_mismatched_shapes():
    S, d = (part.astype(np.float32) for part in problem(np.random.default_rng(6), 5, 9))
    W = etkf_weights(np.asfortranarray(S), d, np.broadcast_to(1, (1, 9)))
    assert_close(W[0], naive(S.astype(float), d.astype(float), 1.0))
    with pytest.raises(XdaError, match="must be"):
        etkf_weights(S, d, np.ones((1, 8)))


def test_a_few_precise_observations_that_disagree():
    rng = np.random.default_rng(7)
    S = rng.normal(size=(28, 5)) @ problem(rng, 48, 5)[0]
    S /= np.linalg.norm(S, 2)
    d = rng.normal(size=28)
    precision = np.logspace(2, 5, 13)
    W = etkf_weights(S, d, precision[:, None] * np.ones(28))
    assert_close(W, [by_svd(S * root, d * root) for root in np.sqrt(precision)])
