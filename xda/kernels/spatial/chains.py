"""Noise of correlation exp(-|dz|) up each lattice node, and its sum at the points that they reach.

Values are (count, m), for m vectors at once. A node has a value at each of some heights, and
value c continues value `parent[c]`, which comes earlier; with `kept[c]` 0 it starts afresh.
"""

import numpy as np

from xda.kernels.compiling import kernel


@kernel
def chain(values: np.ndarray, parent: np.ndarray, kept: np.ndarray, adjoint: bool) -> None:
    """In place: f[c] = kept[c] f[parent[c]] + sqrt(1 - kept[c]²) f[c], or the adjoint of that."""
    for step in range(len(kept)):
        c = len(kept) - 1 - step if adjoint else step
        fresh = np.sqrt(1.0 - kept[c] * kept[c])
        for j in range(values.shape[1]):
            if adjoint:
                values[parent[c], j] += kept[c] * values[c, j]
                values[c, j] *= fresh
            else:
                values[c, j] = kept[c] * values[parent[c], j] + fresh * values[c, j]


@kernel
def gather(
    x: np.ndarray,
    values: np.ndarray,
    point: np.ndarray,
    index: np.ndarray,
    weight: np.ndarray,
    shares: np.ndarray,
    adjoint: bool,
) -> None:
    """For each entry, x[point] += weight (a f[index] + b f[index + 1]), with (a, b) shares[point].

    The adjoint adds to f instead.
    """
    for e in range(len(point)):
        p, c = point[e], index[e]
        lower, upper = weight[e] * shares[p, 0], weight[e] * shares[p, 1]
        for j in range(x.shape[1]):
            if adjoint:
                values[c, j] += lower * x[p, j]
                values[c + 1, j] += upper * x[p, j]
            else:
                x[p, j] += lower * values[c, j] + upper * values[c + 1, j]
