"""The inflation that innovations call for: the Gaussian approach of Miyoshi (2011).

Each observation has three terms, which are summed with its taper:

    A = sum taper (value - mean H(x))² / error²
    B = sum taper var H(x) / error²                 without this inflation
    P = sum taper

If the variance needs multiplying by a, then A is a B + P on average. So (A - P) / B observes a,
with the variance (2 / P) ((a B + P) / B)², and a scalar Kalman update follows.
"""

import numpy as np


def updated_factor(
    factor: np.ndarray, sums: np.ndarray, uncertainty: float, decay: float
) -> np.ndarray:
    """The next factor on anomalies, from this one (...) and the sums (3, ...) of A, B and P.

    `uncertainty` is the standard deviation of a = factor². Where P is less than one observation's
    worth, the factor first moves decay (1 - P) of the way to 1.
    """
    misfit, spread, count = sums
    variance = (factor + decay * np.maximum(1 - count, 0) * (1 - factor)) ** 2
    expected = variance * spread + count
    trust = uncertainty**2 * count * spread
    total = trust * spread + 2 * expected**2
    variance = variance + trust * (misfit - expected) / np.where(total > 0, total, 1.0)
    return np.sqrt(np.maximum(variance, 0))
