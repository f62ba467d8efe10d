"""An observation of a positive quantity, as the Gaussian observation of its logarithm that has the
same effect: one step of expectation propagation.

With z the logarithm, the prior N(m, v) and the likelihood N(y; exp z, error²), quadrature gives the
posterior's mean m + s and variance q v. An observation y' of z with variance r has the gain
k = v / (v + r), so it does the same if

    k = 1 - q        y' = m + s / k        r = v (1 - k) / k

A weak observation far above the prior widens it, which no Gaussian one can. There k is raised until
y' = log y, so that the mean is still right, and no number of such observations overshoots.
"""

import numpy as np

from xda.kernels.compiling import kernel, plain

_NODES = 96
_NEGLIGIBLE = 36.0  # in the logarithm of the density
_LEAST_GAIN = 1e-9


def equivalent_in_logarithms(
    mean: np.ndarray, variance: np.ndarray, value: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """y' (n,) and r (n,), from m, v > 0, y and the error, all (n,)."""
    shift, left = _posterior(plain(mean), plain(variance), plain(value), plain(error))
    left = left / variance
    room = np.log(np.where(value > 0, value, 1e-300)) - mean
    rising = (shift > 0) & (room > shift * (1 + 1e-6))
    left = np.where(rising, np.minimum(left, 1 - shift / np.where(rising, room, 1.0)), left)
    left = np.minimum(left, 1 - _LEAST_GAIN)
    return mean + shift / (1 - left), variance * left / (1 - left)


@kernel
def _posterior(
    mean: np.ndarray, variance: np.ndarray, value: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """s and q v, on nodes that close in on wherever the density is not negligible."""
    shifts, variances, logs = np.empty(len(mean)), np.empty(len(mean)), np.empty(_NODES)
    for i in range(len(mean)):
        y, sigma, margin = value[i], error[i], 9 * np.sqrt(variance[i])
        flat = sigma**2 / (sigma + abs(y))  # well below this, the likelihood is constant
        low = min(np.log(flat) - 3 - mean[i], 0.0) - margin
        high = max(np.log(max(y, flat)) - mean[i], 0.0) + margin
        step = best = 0.0
        for _ in range(30):
            step = (high - low) / (_NODES - 1)
            for k in range(_NODES):
                z = low + k * step
                logs[k] = -0.5 * (z**2 / variance[i] + ((np.exp(mean[i] + z) - y) / sigma) ** 2)
            best = logs.max()
            kept = np.flatnonzero(logs >= best - _NEGLIGIBLE)
            if kept[-1] - kept[0] > 0.7 * _NODES or step < 1e-13:
                break
            low, high = low + (kept[0] - 1) * step, low + (kept[-1] + 1) * step
        mass = first = second = 0.0
        peak = np.argmax(logs)
        for k in range(_NODES):
            weight = np.exp(logs[k] - best)
            mass += weight
            first += weight * (k - peak)
            second += weight * (k - peak) ** 2
        shifts[i] = low + (peak + first / mass) * step
        variances[i] = max(second / mass - (first / mass) ** 2, 0.01) * step**2
    return shifts, variances
