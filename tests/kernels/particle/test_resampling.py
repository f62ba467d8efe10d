import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xda.kernels.particle.resampling import (
    SCHEMES,
    children,
    effective_size,
    normalised,
    resample,
    tempered,
)

WEIGHTS = np.array([0.02, 0.31, 0.0, 0.17, 0.26, 0.09, 0.15, 0.0])
EXPECTED = 8 * WEIGHTS


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    return {s: np.array([children(WEIGHTS, s, rng) for _ in range(3000)]) for s in SCHEMES}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_is_unbiased(counts, scheme):
    found = counts[scheme]
    assert (found.sum(axis=1) == 8).all()
    assert (np.abs(found.mean(0) - EXPECTED) <= 4 * found.std(0) / np.sqrt(len(found))).all()


def test_each_scheme_has_its_known_scatter(counts):
    fraction = EXPECTED % 1
    assert_allclose(counts["multinomial"].var(0), EXPECTED * (1 - WEIGHTS), rtol=0.2)
    assert_allclose(counts["residual"].var(0), fraction * (1 - fraction / fraction.sum()), rtol=0.2)
    assert_allclose(counts["systematic"].var(0), fraction * (1 - fraction), rtol=0.2)
    assert (counts["residual"] >= np.floor(EXPECTED)).all()
    assert np.abs(counts["systematic"] - EXPECTED).max() < 1
    assert 1 < np.abs(counts["stratified"] - EXPECTED).max() < 2


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual"])
def test_equal_weights_change_nothing(scheme):
    assert_array_equal(resample(np.full(49, 1 / 49), scheme, np.random.default_rng(0)), range(49))


def test_survivors_keep_their_places():
    parents = resample(WEIGHTS, "multinomial", np.random.default_rng(0))
    assert_array_equal(parents[parents], parents)
    counts = children(WEIGHTS, "multinomial", np.random.default_rng(0))
    assert_array_equal(np.bincount(parents, minlength=8), counts)


def test_extreme_log_weights():
    logs = np.array([-1e6, -1e6, -np.inf, -2e6, -3e6, -4e6])
    assert_allclose(np.exp(normalised(logs)), [0.5, 0.5, 0, 0, 0, 0])
    assert effective_size(logs) == 2
    weights = tempered(logs, 3)
    assert weights[2] == 0
    assert 1 / (weights @ weights) == pytest.approx(3, rel=0.01)
