"""Keeping the mean and variance of members that are about to be clamped to bounds."""

import numpy as np

_WIDEST = 2.0  # a stretch beyond this would leave the variance to a few outliers
_STEPS, _TOLERANCE = 20, 1e-10


def stretched_for_bounds(x: np.ndarray, low: float, high: float) -> np.ndarray:
    """a + b x for each column of x (N, m), which once clamped has the mean and variance of x.

    Newton's method finds a and b. A column stays as it is if no moderate stretch will do, as when
    its mean is out of bounds.
    """
    mean, spread = x.mean(axis=0), x.std(axis=0)
    a, b = np.zeros_like(mean), np.ones_like(mean)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        u, lowest, highest = ((each - mean) / spread for each in (x, low, high))
        for _ in range(_STEPS):
            moved = a + b * u
            y = np.clip(moved, lowest, highest)
            first, second = y.mean(axis=0), ((y * y).mean(axis=0) - 1) / 2
            error = np.abs(first) + np.abs(second)
            if not (error > _TOLERANCE).any():
                break
            free = y == moved
            p, q, r, s = ((free * each).mean(axis=0) for each in (1.0, u, y, y * u))
            a -= (s * first - q * second) / (p * s - q * r)
            b -= (p * second - r * first) / (p * s - q * r)
        return np.where((error <= _TOLERANCE) & (b > 0) & (b <= _WIDEST), mean + spread * moved, x)
