"""Select: the weight of each observation at each point, falling with distance.

`cutoff` is where a taper ends. With r the distance:

    GASPARI_COHN      Gaspari and Cohn's fifth-order function of 2r / cutoff; 0 from cutoff on
    BOXCAR            1 for r <= cutoff
    AUTOREGRESSIVE    (1 + z + z^2 / 3) exp(-z) with z = r / scale, for r <= cutoff

Only the last uses `scale`. Weights are never negative, and a NaN distance has weight 0.
"""

import numpy as np

from xda.errors import XdaError
from xda.kernels.arithmetic import multiply_add
from xda.kernels.compiling import kernel, plain

GASPARI_COHN, BOXCAR, AUTOREGRESSIVE = 0, 1, 2

# arcsin(x) / x in powers of x^2, highest first: exact to rounding for angles up to _SMALL_ANGLE.
# The library's arcsin would keep the loop from vectorising.
_ARCSIN = np.cumprod([1.0, *((2 * k - 1) ** 2 / (2 * k * (2 * k + 1)) for k in range(1, 12))])
_ARCSIN = _ARCSIN[::-1].copy()
_SMALL_ANGLE = 0.25


def taper(distance: np.ndarray, kind: int, cutoff: float, scale: float) -> np.ndarray:
    """Weights for non-negative distances of any shape."""
    return _weighed(np.array(distance, dtype=np.float64, order="C"), kind, cutoff, scale)


def sphere_taper(
    points: np.ndarray, obs: np.ndarray, kind: int, cutoff: float, scale: float
) -> np.ndarray:
    """Weights (c, p) between unit vectors (c, 3) and (p, 3); lengths are radians of arc."""
    points, axes = _positions(points, obs, 3)
    arcs = np.empty((len(points), len(obs)))
    _arcs(points, axes, bool(cutoff > 2 * _SMALL_ANGLE), arcs)
    return _weighed(arcs, kind, cutoff, scale)


def cartesian_taper(
    points: np.ndarray, obs: np.ndarray, periods: np.ndarray, kind: int, cutoff: float, scale: float
) -> np.ndarray:
    """Weights (c, p) between positions (c, k) and (p, k); an axis of period 0 does not wrap."""
    points, axes = _positions(points, obs, len(periods))
    distances = np.zeros((len(points), len(obs)))
    _distances(points, axes, plain(periods), distances)
    return _weighed(distances, kind, cutoff, scale)


def _positions(points: np.ndarray, obs: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (c, k), and the observations as (k, p) so that loops over them vectorise."""
    if not points.shape[1:] == obs.shape[1:] == (k,):
        raise XdaError(f"Positions must be (c, {k}) and (p, {k}), not {points.shape}, {obs.shape}.")
    return plain(points), plain(obs.T)


def _weighed(distance: np.ndarray, kind: int, cutoff: float, scale: float) -> np.ndarray:
    """Overwrite contiguous distances with their weights."""
    if kind == GASPARI_COHN:
        _gaspari_cohn(distance.reshape(-1), float(cutoff))
    elif kind == BOXCAR:
        np.less_equal(distance, cutoff, out=distance)
    elif kind == AUTOREGRESSIVE:
        _autoregressive(distance.reshape(-1), float(cutoff), float(scale))
    else:
        raise XdaError(f"Unknown taper {kind!r}: use GASPARI_COHN, BOXCAR or AUTOREGRESSIVE.")
    return distance


@kernel
def _gaspari_cohn(r: np.ndarray, cutoff: float) -> None:
    inverse_half_width = 2.0 / cutoff
    for k in range(len(r)):
        z = r[k] * inverse_half_width
        inner = 1.0 + z * z * (-5.0 / 3.0 + z * (0.625 + z * (0.5 - 0.25 * z)))
        # Factored, the outer piece cannot round below zero as the usual polynomial does.
        square = (2.0 - z) * (2.0 - z)
        outer = square * square * (z * (z + 2.0) - 0.5) / (12.0 * z)
        weight = inner if z <= 1.0 else outer
        r[k] = weight if r[k] < cutoff else 0.0


@kernel
def _autoregressive(r: np.ndarray, cutoff: float, scale: float) -> None:
    for k in range(len(r)):
        z = r[k] / scale
        r[k] = (1.0 + z + z * z / 3.0) * np.exp(-z) if r[k] <= cutoff and z < np.inf else 0.0


@kernel
def _arcs(points: np.ndarray, obs: np.ndarray, wide: bool, out: np.ndarray) -> None:
    """Great-circle arcs (c, p). Unless `wide`, those past 2 _SMALL_ANGLE are only lower bounds."""
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        row = out[i]
        # Half the chord is the sine of half the arc, and keeps its digits for close points.
        for k in range(len(row)):
            dx, dy, dz = x - obs[0, k], y - obs[1, k], z - obs[2, k]
            row[k] = 0.5 * np.sqrt(multiply_add(dx, dx, multiply_add(dy, dy, dz * dz)))
        if wide:  # halve the angle three more times, which brings any arc within the series
            for k in range(len(row)):
                sx, sy, sz = x + obs[0, k], y + obs[1, k], z + obs[2, k]
                sine, twice_cosine = row[k], np.sqrt(sx * sx + sy * sy + sz * sz)
                for _ in range(3):
                    twice_cosine = np.sqrt(2.0 + twice_cosine)
                    sine /= twice_cosine
                row[k] = sine
        parts = 16.0 if wide else 2.0
        for k in range(len(row)):
            sine, series = row[k], 0.0
            for term in range(len(_ARCSIN)):
                series = multiply_add(series, sine * sine, _ARCSIN[term])
            arc = parts * sine * series
            row[k] = np.pi if arc > np.pi else arc


@kernel
def _distances(points: np.ndarray, obs: np.ndarray, periods: np.ndarray, out: np.ndarray) -> None:
    """Euclidean distances (c, p), the short way round periodic axes; `out` starts as zeros."""
    for i in range(len(points)):
        row = out[i]
        for axis in range(len(periods)):
            position, period = points[i, axis], periods[axis]
            turns_per_unit = 1.0 / period if period > 0.0 else 0.0
            for k in range(len(row)):
                gap = position - obs[axis, k]
                gap -= period * np.rint(gap * turns_per_unit)
                row[k] += gap * gap
        for k in range(len(row)):
            row[k] = np.sqrt(row[k])
