import numpy as np
import pytest
from numpy.testing import assert_allclose

from xda.kernels.gaussian.optimal import local_weights, mean_weights


@pytest.mark.parametrize("count", [5, 90])
def test_both_solves_against_the_closed_form(count):
    rng = np.random.default_rng(0)
    s, d = rng.normal(size=(count, 8)), rng.normal(size=count)
    taper = rng.uniform(-0.5, 1, (4, count)).clip(0) * [[1], [0], [1], [1]]
    expected = [np.linalg.inv(np.eye(8) + s.T * t @ s) @ s.T @ (t * d) for t in taper]
    assert_allclose(mean_weights(s, d, taper), expected, atol=1e-12)
    assert_allclose(local_weights(s @ s.T, d, taper) @ s, expected, atol=1e-12)
