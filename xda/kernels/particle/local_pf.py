"""The local particle filter's update of one value by a run of observations.

An observation brings gains g (N,), its normalised likelihoods of the prior particles times N,
parents k (N,), and partners j, which are the parents shuffled and have a share h. For a value with
prior members x0, current members x and taper l,

    w <- w (1 + l (g - 1)), normalised      m = sum w x0      v = sum w (x0 - m)^2 / (1 - sum w^2)
    z = l (x[k] - m) + (1 - l) (x - m), scaled so that sum z^2 = (N - 1) v
    z <- mixing z + (1 - mixing) (x - m) = a (x[k] - m) + b (x - m)
    z <- z, times (a + b) / sqrt(a^2 + b^2) for copies, plus h l (a + b) e
    e = (x[j] - x[j of the member before]) / sqrt(2)
    x <- z, shifted and scaled to mean m and variance v
"""

import numpy as np

from xda.kernels.arithmetic import dot, total
from xda.kernels.compiling import kernel


@kernel
def merge_points(
    X: np.ndarray,
    columns: np.ndarray,
    first: int,
    last: int,
    gains: np.ndarray,
    parents: np.ndarray,
    shares: np.ndarray,
    taper: np.ndarray,
) -> None:
    """Update each x = X[:, first:last, columns[i]] in place. Missing and constant points stay so.

    X is (N, L, C), gains are (p, passes, N), parents are (p, passes, 2, N) with k and j, shares
    are (p, passes, 2) with mixing and h, and taper is (c, p). Each pass takes the outcome of
    the one before as its prior. An observation sits out a pass where its gains are 0.
    """
    N = len(X)
    prior, x, w, z = np.empty(N), np.empty(N), np.empty(N), np.empty(N)
    for i in range(len(columns)):
        for level in range(first, last):
            origin = X[0, level, columns[i]]
            if np.isnan(origin):
                continue
            for n in range(N):
                x[n] = X[n, level, columns[i]] - origin
            for stage in range(gains.shape[1]):
                for n in range(N):
                    prior[n], w[n] = x[n], 1.0
                for j in range(len(gains)):
                    if taper[i, j] > 0.0 and gains[j, stage, 0] > 0.0:
                        g, k = gains[j, stage], parents[j, stage]
                        _merge(prior, x, w, z, g, k, taper[i, j], shares[j, stage])
            for n in range(N):
                X[n, level, columns[i]] = x[n] + origin


@kernel
def merge_rows(
    prior: np.ndarray,
    X: np.ndarray,
    W: np.ndarray,
    rows: np.ndarray,
    taper: np.ndarray,
    g: np.ndarray,
    parents: np.ndarray,
    shares: np.ndarray,
) -> None:
    """One observation's update of some rows of X and their weights W, all three (p, N)."""
    z = np.empty(len(g))
    for i in range(len(rows)):
        _merge(prior[rows[i]], X[rows[i]], W[rows[i]], z, g, parents, taper[i], shares)


@kernel
def _merge(
    prior: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
    z: np.ndarray,
    g: np.ndarray,
    parents: np.ndarray,
    taper: float,
    shares: np.ndarray,
) -> None:
    N, k, j, mixing = len(x), parents[0], parents[1], shares[0]
    for n in range(N):
        w[n] *= max(1.0 - taper, 0.0) + taper * g[n]
    scale = 1.0 / total(w)
    mean = dot(w, prior) * scale
    for n in range(N):
        w[n] *= scale
        z[n] = (prior[n] - mean) ** 2
        x[n] -= mean
    wanted = (N - 1) * dot(w, z) / max(1.0 - dot(w, w), 1e-8)

    for n in range(N):
        z[n] = taper * x[k[n]] + (1.0 - taper) * x[n]
    size = dot(z, z)
    scale = mixing * np.sqrt(wanted / size) if size > 0.0 else 0.0
    # A blend of two unrelated members varies less than either. Left so, the members that fit well
    # would be the outliers in all that is not observed, and its spread would grow without end.
    parent, own = scale * taper, scale * (1.0 - taper) + 1.0 - mixing
    restored = (parent + own) / np.sqrt(parent**2 + own**2) if parent > 0.0 else 1.0
    partner = shares[1] * taper * (parent + own) / np.sqrt(2.0)
    for n in range(N):
        z[n] = (scale * z[n] + (1.0 - mixing) * x[n]) * (1.0 if k[n] == n else restored)
        z[n] += partner * (x[j[n]] - x[j[n - 1]])
    shift = total(z) / N
    for n in range(N):
        z[n] -= shift
    size = dot(z, z)
    # Copies of one particle differ only by rounding, which must not be blown up into a spread.
    scale = np.sqrt(wanted / size) if size > 1e-20 * wanted else 0.0
    for n in range(N):
        x[n] = mean + scale * z[n]


@kernel
def tempering(logs: np.ndarray, least: float) -> np.ndarray:
    """For each row of logs (p, N), the largest b <= 1 at which exp(b logs) keeps an effective
    size of `least`. It is found by bisection, and falls short by at most 0.1%.
    """
    powers = np.ones(len(logs))
    for i in range(len(logs)):
        top = -np.inf
        for value in logs[i]:
            top = max(top, value)
        low, high, power = 0.0, 1.0, 1.0
        for _ in range(200):
            mass = squares = 0.0
            for value in logs[i]:
                weight = np.exp(power * (value - top))
                mass += weight
                squares += weight * weight
            if mass * mass >= least * squares:
                low = power
            else:
                high = power
            if high - low <= 1e-3 * low:
                break
            power = (low + high) / 2
        powers[i] = low
    return powers
