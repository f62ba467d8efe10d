"""Length scales from the correlation of samples as a function of distance.

Correlations of pairs of points are averaged in bins of distance. White noise lowers them all alike,
so they are extrapolated to an amplitude a at distance 0, and a exp(-(d/L)^p) is fitted to them by
least squares. Every stretch of distance counts the same, so the grid's spacing does not.
"""

import math
from typing import NamedTuple

import numpy as np

from xda.grid.horizontal.space import Space, Sphere
from xda.kernels.random import generator

_DRAWS = 100_000  # of pairs of columns
_BIN = 1.1  # the ratio of a bin's ends
_NEGLIGIBLE = 0.02  # as a correlation
_SECTOR = math.tan(math.radians(30))  # how far from an axis the pairs that measure it may lie


class Pairs(NamedTuple):
    """Sums for each pair of points, over any rows: the estimate is `value` / `weight`."""

    value: np.ndarray
    weight: np.ndarray
    samples: np.ndarray  # how many lie behind it, in one row

    def take(self, chosen: np.ndarray) -> "Pairs":
        return Pairs(*(each[chosen] for each in self))


def correlations(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of anomalies (pairs, N), from the samples that both have, and their number; else 0 and 0."""
    both = ~(np.isnan(first) | np.isnan(second))
    if not both.all():
        first, second = np.where(both, first, 0.0), np.where(both, second, 0.0)
    norm = np.sqrt(np.einsum("pn,pn->p", first, first) * np.einsum("pn,pn->p", second, second))
    count = both.sum(axis=1)
    count[(count < 3) | (norm == 0)] = 0
    return np.einsum("pn,pn->p", first, second) / np.where(count > 0, norm, np.inf), count


def column_pairs(space: Space, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs (2, n) of finite points, alike in number at every scale and bearing, and their weights.

    A weight is the area around the first point, so that a refined region counts no more.
    """
    rng, tree, axes = generator("columns"), space.tree(points), len(space.axes)
    starts = rng.permutation(len(points))[:5000]
    near = tree.query(points[starts], k=range(1, min(len(points), 17) + 1))[0]
    area = near[:, -1] ** axes
    area = np.minimum(area, np.quantile(area, 0.95))
    if len(points) ** 2 <= _DRAWS:
        first, second = np.nonzero(starts[:, None] != np.arange(len(points)))
        return np.stack([starts[first], second]), area[first]
    widest = float(np.linalg.norm(np.ptp(points, axis=0)))
    finest = near[near > 1e-9 * widest].min(initial=widest)
    first = rng.integers(len(starts), size=_DRAWS)
    here = points[starts[first]]
    way = rng.normal(size=here.shape)
    if isinstance(space, Sphere):
        way -= here * (way * here).sum(axis=1, keepdims=True)
    step = finest * (widest / finest) ** rng.random((_DRAWS, 1))
    way /= np.linalg.norm(way, axis=1, keepdims=True)
    if isinstance(space, Sphere):
        aim = here * np.cos(step) + way * np.sin(step)
    else:
        aim = here + way * step
    miss, second = tree.query(aim, eps=0.2)
    # An aim far beyond the coast would count the coast's points again and again.
    kept = (miss < step[:, 0] / 2) & (second != starts[first])
    first, second = np.divmod(np.unique((first * len(points) + second)[kept]), len(points))
    return np.stack([starts[first], second]), area[first]


def fit_length(
    distance: np.ndarray, pairs: Pairs, power: int, amplitude: float | None = None
) -> float | None:
    """L in a exp(-(d/L)^power); None if no correlation stands out from sampling error."""
    if (curve := _curve(distance, pairs, power)) is None:
        return None
    d, r, _ = curve
    width = np.gradient(d) if len(d) > 1 else d
    return _least_squares(d, r, width, power, amplitude or _amplitude(*curve, power))[2]


def _curve(
    distance: np.ndarray, pairs: Pairs, power: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The bins that tell the length, if any do."""
    known = (pairs.weight > 0) & (distance > 1e-9 * distance.max(initial=0))
    if not known.any():
        return None
    d, r, error = _binned(distance[known], pairs.take(known))
    end = 1 + int(np.argmax(np.append(r <= 0, True)))
    d, r, error = d[:end], r[:end], error[:end]
    top = int(np.argmax(r - 3 * error))
    if r[top] - 3 * error[top] < _NEGLIGIBLE:
        return None
    # Beyond twice the e-folding distance there is only noise, or a pattern as wide as the domain.
    fallen = np.append(d[top:][r[top:] < r[top] / math.e], np.inf)[0]
    near = d <= (2.01 if power == 2 else 3.01) * fallen
    return d[near], r[near], error[near]


def _amplitude(d: np.ndarray, r: np.ndarray, error: np.ndarray, power: int) -> float:
    """The correlation just beyond distance 0.

    The shape is free between an exponential and a Gaussian, or a cusp would be taken for noise.
    """
    weight = 1 / (error**2 + 0.01**2)
    # A faint pull towards 1 decides where too few distances are resolved to tell.
    d, r, weight = np.append(0, d), np.append(1, r), np.append(3e-4 * weight.mean(), weight)
    powers = np.linspace(1, 2, 11) if len(d) > 5 else [power]
    return min(_least_squares(d, r, weight, each) for each in powers)[1]


def _least_squares(
    d: np.ndarray, r: np.ndarray, weight: np.ndarray, power: float, amplitude: float | None = None
) -> tuple[float, float, float]:
    """The misfit, a and L of the best a exp(-(d/L)^power), with a at most 1 unless it is given."""
    ends = d[d > 0][0] / 5, d[-1] * 1e4
    for _ in range(3):
        lengths = np.geomspace(*ends, 100)
        shape = np.exp(-((d / lengths[:, None]) ** power))
        a = (shape @ (weight * r) / (shape**2 @ weight)).clip(0, 1)
        a = a if amplitude is None else np.full(len(a), amplitude)
        misfit = (a[:, None] * shape - r) ** 2 @ weight
        best = int(np.argmin(misfit))
        ends = lengths[max(best - 1, 0)], lengths[min(best + 1, len(a) - 1)]
    return float(misfit[best]), float(a[best]), float(lengths[best])


def fit_ellipse(way: np.ndarray, pairs: Pairs, length: float) -> np.ndarray | None:
    """The lengths along both axes of `way` (2, pairs), starting from an isotropic one."""
    lengths = np.array([length, length])
    for _ in range(6):
        curve = _curve(np.hypot(*way / lengths[:, None]), pairs, 2)
        amplitude = curve and _amplitude(*curve, 2)  # noise has no direction
        for axis in range(2):
            scaled = np.abs(way) / lengths[:, None]
            chosen = scaled[1 - axis] <= _SECTOR * scaled[axis]
            factor = fit_length(np.hypot(*scaled[:, chosen]), pairs.take(chosen), 2, amplitude)
            if factor is None:
                return None
            lengths[axis] *= factor
    return lengths


def _binned(distance: np.ndarray, pairs: Pairs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean distance in each bin, its correlation, and the standard error of that."""
    index = (np.log(distance / distance.min()) / math.log(_BIN)).astype(int)
    # A bin of little weight, as of the few close pairs around a pole, joins the next.
    fewest, label, held, labels = min(len(distance) / 200, 100) * pairs.weight.mean(), 0, 0, []
    for share in np.bincount(index, pairs.weight):
        if share and held > fewest:
            label, held = label + 1, 0
        labels.append(label)
        held += share
    index = np.array(labels)[index]
    weight = np.bincount(index, pairs.weight)
    d, r, samples = (
        np.bincount(index, each) / weight
        for each in (pairs.weight * distance, pairs.value, pairs.weight * pairs.samples)
    )
    r = r.clip(-1, 1)
    r *= 1 + (1 - r**2) / (2 * (samples - 1))  # few samples understate a correlation
    count = weight**2 / np.bincount(index, pairs.weight**2)
    return d, r, (1 - r.clip(-1, 1) ** 2) / np.sqrt(count * (samples - 1))
