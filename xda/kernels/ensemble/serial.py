"""The serial square-root filter, and the tapered regression that it shares with the Schur gain.

With S and d as in `etkf`, an observation whose rows are s and d by the time of its turn has

    v = s's        u = d / (1 + v) - s / (1 + v + sqrt(1 + v))        (N,)

and adds taper (x's) u to the members x (N,) of anything else: a state point or a later H(x).
"""

import numpy as np

from xda.kernels.arithmetic import dot, multiply_add, total
from xda.kernels.compiling import kernel, plain


def serial_weights(S: np.ndarray, d: np.ndarray) -> np.ndarray:
    """W (N, N) of the filter without localisation, from S (p, N) and d (p,), in O(p N^2)."""
    W = np.eye(S.shape[1])
    _weights(plain(S), plain(d), W)
    return W


@kernel
def _weights(S: np.ndarray, d: np.ndarray, W: np.ndarray) -> None:
    N = len(W)
    s, u, work = np.empty(N), np.empty(N), np.empty(N)
    for j in range(len(S)):
        for m in range(N):
            s[m] = 0.0
        for n in range(N):
            for m in range(N):
                s[m] += S[j, n] * W[n, m]
        _increments(s, d[j], u)
        for n in range(N):
            _add(W[n], s, u, 1.0, work)


@kernel
def sweep(
    S: np.ndarray,
    d: np.ndarray,
    U: np.ndarray,
    first: int,
    starts: np.ndarray,
    later: np.ndarray,
    taper: np.ndarray,
) -> None:
    """Give observations their turn, from `first` on: finish their rows of S and U (p, N).

    `starts`, `later` and `taper` are compressed sparse rows of the observations that each updates.
    Until its turn, the mean of a row of S holds the change in that observation's mean.
    """
    work = np.empty(S.shape[1])
    for i in range(len(starts) - 1):
        s, u = S[first + i], U[first + i]
        _increments(s, d[first + i], u)
        for pair in range(starts[i], starts[i + 1]):
            _add(S[later[pair]], s, u, taper[pair], work)


@kernel
def regress(
    X: np.ndarray,
    columns: np.ndarray,
    first: int,
    last: int,
    S: np.ndarray,
    U: np.ndarray,
    taper: np.ndarray,
    in_turn: bool,
) -> None:
    """Add taper[i, j] (x'S[j]) U[j] over j to each x = X[:, first:last, columns[i]], in place.

    X is (N, L, C), S and U are (p, N), and taper is (c, p). If `in_turn`, each term sees the x
    that the one before left; otherwise all see the prior. Missing and constant points stay so.
    """
    N = len(X)
    before, after = np.empty(N), np.empty(N)
    seen = after if in_turn else before
    for i in range(len(columns)):
        column = columns[i]
        for level in range(first, last):
            origin = X[0, level, column]  # rows of S sum to zero, so any origin serves
            if np.isnan(origin):
                continue
            for m in range(N):
                before[m] = after[m] = X[m, level, column] - origin
            for j in range(len(S)):
                if taper[i, j] != 0.0:
                    slope = taper[i, j] * dot(seen, S[j])
                    for m in range(N):
                        after[m] = multiply_add(slope, U[j, m], after[m])
            for m in range(N):
                X[m, level, column] += after[m] - before[m]


@kernel
def _increments(s: np.ndarray, d: float, u: np.ndarray) -> None:
    """Move the mean of s into the innovation, and fill u."""
    N = len(s)
    # Twice: after tiny errors the mean dwarfs the spread, and one pass leaves its rounding behind.
    for _ in range(2):
        shift = total(s) / N
        d -= shift
        for m in range(N):
            s[m] -= shift
    variance = 1.0 + dot(s, s)
    shrink = 1.0 / (variance + np.sqrt(variance))
    for m in range(N):
        u[m] = d / variance - shrink * s[m]


@kernel
def _add(x: np.ndarray, s: np.ndarray, u: np.ndarray, taper: float, work: np.ndarray) -> None:
    """x += taper (x's) u. As s sums to zero, x is taken from its first member, to keep digits."""
    for m in range(len(x)):
        work[m] = x[m] - x[0]
    slope = taper * dot(work, s)
    for m in range(len(x)):
        x[m] = multiply_add(slope, u[m], x[m])
