"""Apply: multiply an ensemble by its weights, in place."""

from typing import Any

import numpy as np

from xda.errors import XdaError
from xda.kernels.arithmetic import multiply_add, total
from xda.kernels.compiling import kernel, plain
from xda.kernels.product import matrices, padded, product

# Columns and levels copied out at a time. Members lie far apart in memory, so each cache line
# should be fetched once for all the neighbouring columns on it.
_COLUMNS = 16
_LEVELS = 32


def apply_weights(X: np.ndarray, columns: np.ndarray, W: np.ndarray, first: int, last: int) -> None:
    """Set X[:, l, columns[i]] = mean + anomalies @ W[i], for first <= l < last.

    X is (N, L, C), C-contiguous float64; `columns` is (c,), without repeats; W is (c, N, N).
    A point keeps its exact values if any member is not finite, if all members are equal, or if
    its weights are the identity.
    """
    columns, W = plain(columns, np.int64), plain(W)
    N, L, C = _shape(X)
    if columns.ndim != 1 or W.shape != (len(columns), N, N):
        raise XdaError(f"W must be (c, {N}, {N}) for columns {columns.shape}, not {W.shape}.")
    if not (0 <= first <= last <= L and _all_within(columns, C)):
        raise XdaError(f"Levels {first} to {last} or the columns lie outside X {X.shape}.")
    _apply(X, columns, W, None, None, int(first), int(last))


def empty_changes(nodes: int, members: int) -> np.ndarray:
    """Room for W - I at each node, in the layout that `apply_interpolated` takes."""
    return matrices(nodes, members, padded(members))


def as_changes(W: np.ndarray, nodes: np.ndarray, changes: np.ndarray) -> None:
    """Set changes[nodes[i]] = W[i] - I."""
    W, nodes, N = plain(W), plain(nodes, np.int64), changes.shape[1]
    if W.shape != (len(nodes), N, N) or not _all_within(nodes, len(changes)):
        raise XdaError(f"W {W.shape} or its nodes do not fit the changes {changes.shape}.")
    _as_changes(W, nodes, changes)


def apply_interpolated(
    X: np.ndarray,
    start: int,
    changes: np.ndarray,
    index: np.ndarray,
    share: np.ndarray,
    first: int,
    last: int,
) -> None:
    """As `apply_weights`, with W = I + sum_j share[i, j] changes[index[i, j]] in column start + i.

    `index` and `share` are (c, s). A node with a share of 0 is not read. No column's W leaves the
    processor's cache.
    """
    index, share = plain(index, np.int64), plain(share)
    N, L, C = _shape(X)
    fits = changes.shape[1:] == (N, padded(N)) and index.shape == share.shape
    inside = 0 <= first <= last <= L and 0 <= start <= C - len(index)
    if not (fits and inside and _all_within(index.ravel(), len(changes))):
        raise XdaError(f"The changes {changes.shape}, nodes or levels do not fit X {X.shape}.")
    _apply(X, start + np.arange(len(index)), changes, index, share, int(first), int(last))


def _shape(X: np.ndarray) -> tuple[int, ...]:
    if X.ndim != 3 or X.dtype != np.float64 or not X.flags.carray:
        raise XdaError("X must be a writeable, C-contiguous float64 array (N, L, C).")
    return X.shape


@kernel
def _as_changes(W: np.ndarray, nodes: np.ndarray, changes: np.ndarray) -> None:
    for i in range(len(nodes)):
        _less_identity(W[i], changes[nodes[i]])


@kernel
def _less_identity(W: np.ndarray, change: np.ndarray) -> None:
    N, n = change.shape
    for m in range(N):
        for k in range(N):
            change[m, k] = W[m, k]
        for k in range(N, n):
            change[m, k] = 0.0
        change[m, m] -= 1.0


@kernel
def _blend(rows: np.ndarray, index: np.ndarray, share: np.ndarray, out: np.ndarray) -> bool:
    """out = sum_j share[j] rows[index[j]], unless every share is 0."""
    begun = False
    for j in range(len(index)):
        weight, row = share[j], index[j]
        if weight != 0.0 and begun:
            for k in range(len(out)):
                out[k] = multiply_add(weight, rows[row, k], out[k])
        elif weight != 0.0:
            for k in range(len(out)):
                out[k] = weight * rows[row, k]
            begun = True
    return begun


@kernel
def _all_within(columns: np.ndarray, size: int) -> bool:
    within = True
    for i in range(len(columns)):
        within &= 0 <= columns[i] < size
    return within


@kernel
def _apply(
    X: np.ndarray, columns: np.ndarray, W: np.ndarray, index: Any, share: Any, first: int, last: int
) -> None:
    """W holds each column's weights if `index` and `share` are None, else the nodes' changes."""
    N, n = len(X), padded(len(X))
    change = matrices(1, N, n)[0]
    blended, flat = change.reshape(N * n), W.reshape(len(W), N * W.shape[2])
    for top in range(first, last, _LEVELS):
        levels = min(_LEVELS, last - top)
        values, usable = matrices(_COLUMNS, levels, N), np.empty(levels, np.bool_)
        anomalies, increments = matrices(1, N, padded(levels))[0], matrices(1, padded(levels), n)[0]
        for k in range(anomalies.size):
            anomalies.flat[k] = 0.0
        for start in range(0, len(columns), _COLUMNS):
            group = columns[start : start + _COLUMNS]
            for m in range(N):
                for level in range(levels):
                    for i in range(len(group)):
                        values[i, level, m] = X[m, np.uintp(top + level), np.uintp(group[i])]
            for i in range(len(group)):
                if index is None:
                    if _is_identity(W[start + i]):
                        continue
                    _less_identity(W[start + i], change)
                elif not _blend(flat, index[start + i], share[start + i], blended):
                    continue
                _transform(values[i], change, anomalies, increments, usable)
            for m in range(N):
                for level in range(levels):
                    for i in range(len(group)):
                        X[m, np.uintp(top + level), np.uintp(group[i])] = values[i, level, m]


@kernel
def _is_identity(W: np.ndarray) -> bool:
    for m in range(len(W)):
        for k in range(len(W)):
            if W[m, k] != (1.0 if m == k else 0.0):
                return False
    return True


@kernel
def _transform(
    values: np.ndarray,
    change: np.ndarray,
    anomalies: np.ndarray,
    increments: np.ndarray,
    usable: np.ndarray,
) -> None:
    """values (levels, N) += anomalies @ change, at the levels that are finite and vary."""
    levels, N = values.shape
    for level in range(levels):
        mean, varies = total(values[level]) / N, False
        for m in range(N):
            varies |= values[level, m] != values[level, 0]
        usable[level] = varies and abs(mean) < np.inf
        if usable[level]:
            for m in range(N):
                anomalies[m, level] = values[level, m] - mean

    product(anomalies, change, increments, N, False, False)
    for level in range(levels):
        if usable[level]:
            for m in range(N):
                values[level, m] += increments[level, m]
