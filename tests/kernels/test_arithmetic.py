import math

import numpy as np
import pytest

from xda.kernels.arithmetic import dot, total
from xda.kernels.compiling import kernel


@kernel
def sums(x, y):
    return total(x), dot(x, y)


@pytest.mark.parametrize("size", [0, 1, 7, 8, 9, 16, 43])
def test_sums_of_any_length(size):
    # Beyond the rows lies NaN, which a read past their end would bring in.
    x, y = np.random.default_rng(size).normal(size=(2, size + 8))
    x[size:] = y[size:] = np.nan
    x, y = x[:size], y[:size]
    assert sums(x, y) == pytest.approx((math.fsum(x), math.fsum(x * y)), abs=1e-14, rel=0)
