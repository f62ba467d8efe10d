import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

from xda.errors import XdaError
from xda.kernels.ensemble.apply import apply_weights


@settings(deadline=None, max_examples=60)
@given(st.integers(0, 2**32 - 1), st.integers(2, 42), st.integers(1, 70), st.integers(0, 40))
def test_matches_a_plain_product_and_touches_nothing_else(seed, members, levels, count):
    rng = np.random.default_rng(seed)
    X, W = 5 + rng.normal(size=(members, levels, 50)), rng.normal(size=(count, members, members))
    columns = np.sort(rng.choice(50, count, replace=False))
    first, last = np.sort(rng.integers(0, levels + 1, 2))
    expected = X.copy()
    for column, weights in zip(columns, W, strict=True):
        prior = X[:, first:last, column]
        mean = prior.mean(axis=0)
        expected[:, first:last, column] = mean + weights.T @ (prior - mean)
    apply_weights(X, columns, W, first, last)
    assert_allclose(X, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("members", [3, 40])
def test_missing_values_zero_spread_and_identity_weights_keep_every_bit(members):
    rng = np.random.default_rng(0)
    X, W = rng.normal(size=(members, 6, 2)), rng.normal(size=(2, members, members))
    X[1, 0, 0], X[2, 1, 0], X[:, 2, 0], X[:, 3, 0] = np.nan, np.inf, 0.1, -0.0
    X[:2, 4, 0] = np.inf, -np.inf
    X[0, 0, 1], W[1] = -0.0, np.eye(members)
    before = X.copy()
    apply_weights(X, np.arange(2), W, 0, 6)
    changed = X.view(np.int64) != before.view(np.int64)
    assert changed[:, 5, 0].all()
    assert changed.sum() == members
    assert np.isfinite(X[:, 5, 0]).all()


@pytest.mark.parametrize(
    "fault",
    [
        {"X": np.zeros((2, 3, 4), np.float32)},
        {"X": np.zeros((2, 3, 8))[..., ::2]},
        {"columns": np.array([4])},
        {"columns": np.array([-1])},
        {"W": np.zeros((1, 3, 3))},
        {"last": 4},
    ],
)
def test_refuses_what_would_write_out_of_bounds(fault):
    good = {"X": np.zeros((2, 3, 4)), "columns": np.array([3]), "W": np.zeros((1, 2, 2))}
    good |= {"first": 0, "last": 3}
    apply_weights(**good)
    with pytest.raises(XdaError):
        apply_weights(**good | fault)
