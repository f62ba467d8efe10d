"""The inverse square root of I + G, by matrix products alone.

Newton-Schulz steps, each rescaled for the interval known to hold the spectrum, bring the matrix
close to the identity; a Taylor series finishes. Every matrix is a polynomial in G, so all products
are symmetric and cost little more than half.
"""

import numpy as np

from xda.kernels.arithmetic import multiply_add, total
from xda.kernels.compiling import kernel
from xda.kernels.product import matrices, product

_TOLERANCE = 1e-13
# Below this distance from the identity, more terms of the series cost less than another step.
_SERIES_RADIUS = 0.12
# Coefficients of (1 + e)^(-1/2), enough for that radius and tolerance.
_SERIES = np.cumprod([1.0, *((0.5 - k) / k for k in range(1, 16))])


@kernel
def eigenvalue_bound(G: np.ndarray) -> float:
    """The lesser of G's largest absolute row sum and its Frobenius norm; NaN if G holds one."""
    sums, squares = np.zeros(len(G)), np.zeros(len(G))
    for i in range(len(G)):  # G is symmetric, and sums down its columns vectorise
        for j in range(len(G)):
            sums[j] += abs(G[i, j])
            squares[j] = multiply_add(G[i, j], G[i, j], squares[j])
    largest = 0.0
    for j in range(len(G)):
        if sums[j] > largest:
            largest = sums[j]
    frobenius = np.sqrt(total(squares))
    return largest if largest < frobenius else frobenius


@kernel
def _affine(out: np.ndarray, shift: float, factor: float, M: np.ndarray) -> None:
    """out = shift I + factor M."""
    for k in range(M.size):
        out.flat[k] = factor * M.flat[k]
    for i in range(len(M)):
        out[i, i] += shift


@kernel
def _series(E: np.ndarray, radius: float, work: np.ndarray) -> np.ndarray:
    """(I + E)^(-1/2) for |E| <= radius, by Horner's rule in E^3; a view of work (4, n, n)."""
    n = len(E)
    E2, E3, series, higher = work[0], work[1], work[2], work[3]
    product(E, E, E2, n, True, False)
    product(E, E2, E3, n, True, False)
    degree, omitted = 3, radius * radius * radius * radius
    while abs(_SERIES[degree]) * omitted > _TOLERANCE:
        degree += 3
        omitted *= radius * radius * radius

    for power in range(degree - 3, -1, -3):
        series, higher = higher, series
        highest = power == degree - 3
        linear, square = _SERIES[power + 1], _SERIES[power + 2]
        cube = _SERIES[degree] if highest else 0.0
        for k in range(E.size):
            rest = multiply_add(square, E2.flat[k], cube * E3.flat[k])
            series.flat[k] = multiply_add(linear, E.flat[k], rest)
        for i in range(n):
            series[i, i] += _SERIES[power]
        if not highest:
            product(E3, higher, series, n, True, True)
    return series


@kernel
def inverse_root(G: np.ndarray, bound: float) -> np.ndarray:
    """(I + G)^(-1/2) for symmetric G (n, n) with eigenvalues in [0, bound]; n is padded."""
    n = len(G)
    work = matrices(7, n, n)
    M, Z, spare, P, P2 = work[0], work[1], work[2], work[3], work[4]
    _affine(M, 1.0, 1.0, G)
    low, high = 1.0, 1.0 + bound

    # M = Z (I + G) Z throughout, with its spectrum in [low, high].
    first = True
    while first or high - low > _SERIES_RADIUS * (high + low):
        # This scale sends both ends of the interval to the same value, and its inside to 1.
        scale = 3.0 / (low + np.sqrt(low * high) + high)
        _affine(P, 1.5 * np.sqrt(scale), -0.5 * scale * np.sqrt(scale), M)
        product(P, P, P2, n, True, False)
        product(M, P2, spare, n, True, False)
        M, spare = spare, M
        if first:
            _affine(Z, 0.0, 1.0, P)
        else:
            product(Z, P, spare, n, True, False)
            Z, spare = spare, Z
        low, high = scale * low * (1.5 - 0.5 * scale * low) * (1.5 - 0.5 * scale * low), 1.0
        first = False

    centre = 0.5 * (low + high)
    _affine(spare, -1.0, 1.0 / centre, M)
    product(Z, _series(spare, high / centre - 1.0, work[3:]), M, n, True, False)
    _affine(Z, 0.0, 1.0 / np.sqrt(centre), M)
    return Z
