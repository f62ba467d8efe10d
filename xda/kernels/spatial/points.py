"""Screening ensemble values point by point, and interpolating between points."""

import numpy as np

from xda.kernels.compiling import kernel

_CMIP_FILL = 1e20
LARGEST = 1e19  # anything larger is an undeclared fill value


@kernel
def blank_fills(values: np.ndarray) -> int:
    """Set undeclared fill values (1e20, or 1e30 and beyond) to NaN in a flat array; count them."""
    count = 0
    for i in range(values.size):
        size = abs(values[i])
        if size > 0.99 * _CMIP_FILL:
            if size >= 0.99e30 or abs(size - _CMIP_FILL) < 1e-7 * _CMIP_FILL:
                count += size != np.inf
                values[i] = np.nan
    return count


@kernel
def count_missing(values: np.ndarray) -> np.ndarray:
    """The number of NaN members at each point: (N, P) -> (P,)."""
    missing = np.zeros(values.shape[1], np.int64)
    for member in range(values.shape[0]):
        for point in range(values.shape[1]):
            missing[point] += values[member, point] != values[member, point]
    return missing


@kernel
def blend(
    values: np.ndarray, index: np.ndarray, across: np.ndarray, within: np.ndarray
) -> np.ndarray:
    """Interpolate between columns, leaving out the dry ones.

    values (P, N); index (n, s, r) into P; across (n, s) and within (n, r) are weights.

        column[i, j] = sum_k within[i, k] values[index[i, j, k]], dry if any member is NaN
        result[i] = sum_wet across[i, j] column[i, j] / sum_wet across[i, j]

    The result (n, N) is NaN on land: where the nearest column is dry, and so is most of the weight.
    """
    n, s, r = index.shape
    members = values.shape[1]
    result = np.zeros((n, members))
    column = np.empty(members)
    for i in range(n):
        wet_weight, heaviest_wet, heaviest = 0.0, 0.0, 0.0
        for j in range(s):
            weight = across[i, j]
            if weight == 0:
                continue
            heaviest = max(heaviest, weight)
            for m in range(members):
                column[m] = 0.0
            for k in range(r):
                source = values[index[i, j, k]]
                for m in range(members):
                    column[m] += within[i, k] * source[m]
            dry = False
            for m in range(members):
                dry |= column[m] != column[m]
            if not dry:
                wet_weight += weight
                heaviest_wet = max(heaviest_wet, weight)
                for m in range(members):
                    result[i, m] += weight * column[m]
        on_land = heaviest_wet < heaviest * (1 - 1e-9) and wet_weight < 0.5
        for m in range(members):
            result[i, m] = np.nan if on_land else result[i, m] / wet_weight
    return result


@kernel
def interpolate_levels(
    values: np.ndarray,
    levels: np.ndarray,
    surface: np.ndarray,
    columns: np.ndarray,
    targets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Linear interpolation in columns whose levels are their own, and may differ by member.

    values (U, K, N); levels (U, K, 1 or N), monotonic in K; surface (U, 1 or N); columns (n,) into
    U; targets (n,). Between the surface and the nearest level, that level is taken.
    Returns the values (n, N), and whether the target is beyond the levels (n,).
    """
    members, count = values.shape[2], values.shape[1]
    result = np.full((len(columns), members), np.nan)
    beyond = np.zeros(len(columns), np.bool_)
    for i in range(len(columns)):
        u, target = columns[i], targets[i]
        for m in range(members):
            z, x = levels[u, :, min(m, levels.shape[2] - 1)], values[u, :, m]
            top = surface[u, min(m, surface.shape[1] - 1)]
            found, nearest = False, -1
            for k in range(count):
                if abs(target - z[k]) <= 1e-12 * abs(target):
                    result[i, m], found = x[k], True
                    break
                if k > 0 and (target - z[k - 1]) * (z[k] - target) > 0:
                    fraction = (target - z[k - 1]) / (z[k] - z[k - 1])
                    result[i, m], found = (1 - fraction) * x[k - 1] + fraction * x[k], True
                    break
                if z[k] == z[k] and (nearest < 0 or abs(z[k] - top) < abs(z[nearest] - top)):
                    nearest = k
            if not found and nearest >= 0:
                if (target - top) * (z[nearest] - target) >= 0:
                    result[i, m] = x[nearest]
                else:
                    beyond[i] = True
    return result, beyond


@kernel
def average_layers(
    values: np.ndarray, levels: np.ndarray, surface: np.ndarray, bounds: np.ndarray, log: bool
) -> np.ndarray:
    """The exact mean (n, N) of profiles that are linear in z; NaN where they leave a gap.

    values and levels (n, K, N), monotonic in K; surface (n, N); bounds (n, 2), ascending. The mean
    is over z, or over exp(z) if `log`. From the end level to the surface, the profile is constant.
    """
    n, _, members = values.shape
    result = np.full((n, members), np.nan)
    for i in range(n):
        for m in range(members):
            known = np.flatnonzero(np.isfinite(levels[i, :, m]))
            if len(known) == 0 or not bounds[i, 0] < bounds[i, 1]:
                continue
            if levels[i, known[0], m] > levels[i, known[-1], m]:
                known = known[::-1].copy()
            total, thickness, covered, last = 0.0, 0.0, 0.0, len(known) - 1
            for j in range(-1, last + 1):
                below, above = known[max(j, 0)], known[min(j + 1, last)]
                start = surface[i, m] if j < 0 else levels[i, below, m]
                end = surface[i, m] if j == last else levels[i, above, m]
                a, b = max(start, bounds[i, 0]), min(end, bounds[i, 1])
                if not (start < end and a < b):
                    continue
                weight, centre = b - a, (a + b) / 2
                if log:
                    weight = np.exp(a) * np.expm1(b - a)
                    centre = b - 1 + (b - a) / np.expm1(b - a)
                fraction = (centre - start) / (end - start)
                value = (1 - fraction) * values[i, below, m] + fraction * values[i, above, m]
                if value == value:
                    total += weight * value
                    thickness += weight
                    covered += b - a
            # Levels stored in single precision may stop just short of a bound.
            if covered >= (1 - 1e-6) * (bounds[i, 1] - bounds[i, 0]):
                result[i, m] = total / thickness
    return result
