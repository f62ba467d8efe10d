"""Normal fields of variance 1 and correlation exp(-(d/L)²), as functions of position.

A field is a weighted sum of keyed draws, so any part of it can be made alone. The correlation
factors over axes, and each axis has one of two bases:

- Fourier modes of amplitude exp(-(kL)²/8), which is Evensen's (1994) spectral method;
- bumps exp(-2 (d/L)²) on a lattice: the same filter applied in space, at a cost that does not
  grow with the domain, and to within 0.005 of the correlation.

`keys` (terms, fields) and `blend` (terms,) give each draw as sum_t blend[t] normal(keys[t], node),
which lets it vary in time.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xda.kernels import random
from xda.kernels.compiling import kernel, plain
from xda.kernels.random import child, normal_at

_SPACING = 0.6  # of the lattice, in lengths
_TAPS = 6  # lattice nodes that reach a point, along each axis
_TILE = 16  # lattice cells along each side of a tile, whose points share their draws
_MOST_MODES = 32  # beyond this many wavenumbers the lattice is used
_HIGHEST = 7.0  # kL; the variance at higher wavenumbers is below 1e-6
_WIDEST_HAT, _HALVINGS = 6.4, 7  # in vertical lengths; the finest hats are then 0.05 wide
_PADDING = 4.0  # lengths between the ends of an open axis; their correlation is then 1e-7


class Basis(NamedTuple):
    """Point i is sum_t weight[i, t] * draw(nodes[picks[i, t]]). Rows of `weight` have norm 1."""

    nodes: np.ndarray
    picks: np.ndarray
    weight: np.ndarray


def axis_basis(x: np.ndarray, length: float, period: float, extent: float) -> Basis:
    """The basis at positions (n,) of an axis that spans `extent`. A period of 0 means open."""
    domain = period or extent + _PADDING * length
    modes = _HIGHEST * domain / (2 * np.pi * length)
    if not modes <= _MOST_MODES:
        return lattice_basis(x, length, period)
    k = 2 * np.pi / domain * np.arange(1, math.ceil(modes) + 1)
    amplitude = np.sqrt(2.0) * np.exp(-((k * length) ** 2) / 8)
    phase = x[:, None] * k
    weight = np.hstack([np.ones((len(x), 1)), amplitude * np.cos(phase), amplitude * np.sin(phase)])
    nodes = np.arange(weight.shape[1])
    return Basis(nodes, np.tile(nodes, (len(x), 1)), weight / np.sqrt(1 + amplitude @ amplitude))


def lattice_basis(x: np.ndarray, length: float, period: float = 0.0) -> Basis:
    spacing, count = _lattice(length, period)
    first, weight = _bumps(x / spacing, spacing / length, count)
    reached = first[:, None] + np.arange(_TAPS)
    nodes, index = np.unique(reached % count if count else reached, return_inverse=True)
    return Basis(nodes, index.reshape(reached.shape), weight)


def time_blend(time: float, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The lattice nodes around a time, and their weights."""
    first, weight = _bumps(np.array([time / (_SPACING * scale)]), _SPACING, 0)
    return first[0] + np.arange(_TAPS), weight[0]


def white(keys: np.ndarray, blend: np.ndarray, counters: np.ndarray) -> np.ndarray:
    """Independent draws (fields, counters)."""
    total = random.normal(keys[0], counters)
    if len(blend) > 1:
        total *= blend[0]
        for term, share in zip(keys[1:], blend[1:], strict=True):
            total += share * random.normal(term, counters)
    return total


def on_axes(keys: np.ndarray, blend: np.ndarray, bases: Sequence[Basis]) -> np.ndarray:
    """Fields (fields, points) on the product of some axes, in C order."""
    counters = bases[0].nodes
    for basis in bases[1:]:
        counters = random.streams(random.streams(0, counters), basis.nodes)
    values, after = white(keys, blend, counters), 1
    for basis in reversed(bases):
        values = values.reshape(-1, len(basis.nodes), after)
        values = _combine(values, basis.picks, basis.weight, basis is bases[-1])
        after *= len(basis.picks)
    return values.reshape(keys.shape[1], -1)


def at_points(
    keys: np.ndarray, blend: np.ndarray, points: np.ndarray, length: float, periods: np.ndarray
) -> np.ndarray:
    """Fields (fields, n) at finite points (n, k), where k is at most 3."""
    spacings, counts = map(np.array, zip(*(_lattice(length, p) for p in periods), strict=True))
    cells = plain((points / spacings).T)
    tiles = np.floor(cells).astype(np.int64) // _TILE
    tile = np.ravel_multi_index(tuple(tiles % 2**20), (2**20,) * len(tiles))
    order = np.argsort(tile, kind="stable")
    moved = (np.diff(tiles[:, order]) != 0).any(axis=0)
    out = np.empty((keys.shape[1], len(points)))
    for chosen in np.split(order, np.flatnonzero(moved) + 1):
        first, weight = np.zeros((3, len(chosen)), np.int64), np.ones((3, len(chosen), _TAPS))
        for axis in range(-len(cells), 0):
            ratio = spacings[axis] / length
            first[axis], weight[axis] = _bumps(cells[axis, chosen], ratio, counts[axis])
        out[:, chosen] = _tile(keys, blend, first, weight, counts)
    return out


def at_heights(
    keys: np.ndarray,
    blend: np.ndarray,
    points: np.ndarray,
    z: np.ndarray,
    length: float,
    periods: np.ndarray,
) -> np.ndarray:
    """Fields (fields, levels, n) above points (n, k), correlated by exp(-|dz|) between any two.

    `z` (levels, n) is finite, and in vertical lengths. This is Levy's construction: independent
    horizontal fields at widely spaced heights, and between each pair of heights another for what
    those two leave open at their middle. The last halving leaves an error of at most 0.025.
    """
    out, variance = np.zeros((keys.shape[1], z.size)), np.zeros(z.size)
    z, column = z.ravel(), np.tile(np.arange(len(points)), len(z))
    below = np.floor(z / _WIDEST_HAT)
    hats = [(0, below, 1.0), (0, below + 1, 1.0)]
    for halvings in range(1, _HALVINGS + 1):
        width = _WIDEST_HAT / 2**halvings
        hats.append((halvings, 2 * np.floor(z / (2 * width)) + 1, math.sqrt(math.tanh(width))))
    for halvings, knot, std in hats:
        width = _WIDEST_HAT / 2**halvings
        weight = std * np.sinh(width - np.abs(z - knot * width)) / math.sinh(width)
        variance += weight**2
        order = np.argsort(knot, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(knot[order])) + 1):
            label = np.array([int(knot[chosen[0]]) * (_HALVINGS + 1) + halvings])
            own = random.streams(keys, label).reshape(keys.shape)
            columns, index = np.unique(column[chosen], return_inverse=True)
            field = at_points(own, blend, points[columns], length, periods)
            out[:, chosen] += weight[chosen] * field[:, index]
    return (out / np.sqrt(variance)).reshape(len(out), -1, len(points))


def chain_levels(values: np.ndarray, alpha: np.ndarray) -> None:
    """In place along axis 1: e[k] = alpha[k-1] e[k-1] + sqrt(1 - alpha[k-1]²) e[k]."""
    for k in range(1, values.shape[1]):
        kept = alpha[:, k - 1]
        values[:, k] = kept * values[:, k - 1] + np.sqrt(1 - kept * kept) * values[:, k]


def _lattice(length: float, period: float) -> tuple[float, int]:
    """The spacing, and the number of nodes in a period."""
    if not period:
        return _SPACING * length, 0
    count = math.ceil(period / (_SPACING * length))
    return period / count, count


@kernel
def _bumps(cells: np.ndarray, ratio: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first node (n,) that reaches each position in cells, and the weights (n, taps)."""
    first, weight = np.empty(len(cells), np.int64), np.zeros((len(cells), _TAPS))
    # A period of few nodes has them closer together, so each gathers its images too.
    images = 2 * _TAPS if 0 < count <= 2 * _TAPS else 0
    for i in range(len(cells)):
        first[i] = np.int64(np.floor(cells[i])) - (_TAPS // 2 - 1)
        total = 0.0
        for t in range(min(_TAPS, count) if count else _TAPS):
            for image in range(-images, images + 1):
                distance = (cells[i] - (first[i] + t + image * count)) * ratio
                weight[i, t] += np.exp(-2.0 * distance * distance)
            total += weight[i, t] ** 2
        for t in range(_TAPS):
            weight[i, t] /= np.sqrt(total)
    return first, weight


@kernel
def _combine(
    values: np.ndarray, index: np.ndarray, weight: np.ndarray, innermost: bool
) -> np.ndarray:
    """out[a, i, b] = sum_t weight[i, t] values[a, index[i, t], b]; b is 0 alone if `innermost`."""
    out = np.zeros((values.shape[0], index.shape[0], values.shape[2]))
    for a in range(values.shape[0]):
        for i in range(index.shape[0]):
            if innermost:
                total = 0.0
                for t in range(index.shape[1]):
                    total += weight[i, t] * values[a, np.uint64(index[i, t]), 0]
                out[a, i, 0] = total
                continue
            for t in range(index.shape[1]):
                share, node = weight[i, t], index[i, t]
                for b in range(values.shape[2]):
                    out[a, i, b] += share * values[a, node, b]
    return out


@kernel
def _tile(
    keys: np.ndarray, blend: np.ndarray, first: np.ndarray, weight: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Fields at the points of one tile. Axes are padded in front to three, of one tap each."""
    side, points, unused = _TILE + _TAPS, first.shape[1], 3 - len(counts)
    taps0, taps1 = 1 if unused > 0 else _TAPS, 1 if unused > 1 else _TAPS
    low = (first[0].min(), first[1].min(), first[2].min())
    corner = np.empty(points, np.int64)
    slots, counters = np.empty(side**3, np.int64), np.empty(side**3, np.int64)
    seen, cornered, used = np.zeros(side**3, np.bool_), np.zeros(side**3, np.bool_), 0
    for p in range(points):
        corner[p] = ((first[0, p] - low[0]) * side + first[1, p] - low[1]) * side
        corner[p] += first[2, p] - low[2]
        if cornered[corner[p]]:
            continue
        cornered[corner[p]] = True
        for tap in range(taps0 * taps1 * _TAPS):
            step = (tap // _TAPS // taps1, tap // _TAPS % taps1, tap % _TAPS)
            slot = corner[p] + (step[0] * side + step[1]) * side + step[2]
            if not seen[slot]:
                counter = np.int64(0)
                for axis in range(unused, 3):
                    node, count = first[axis, p] + step[axis], counts[axis - unused]
                    counter = child(counter, node % count if count else node)
                seen[slot], slots[used], counters[used] = True, slot, counter
                used += 1
    out, draws = np.empty((keys.shape[1], points)), np.empty(side**3)
    for field in range(keys.shape[1]):
        for n in range(used):
            total = 0.0
            for term in range(len(blend)):
                total += blend[term] * normal_at(keys[term, field], counters[n])
            draws[slots[n]] = total
        for p in range(points):
            total = 0.0
            for i in range(taps0):
                for j in range(taps1):
                    row, line = np.uint64(corner[p] + (i * side + j) * side), 0.0
                    for k in range(_TAPS):
                        line += weight[2, p, k] * draws[row + np.uint64(k)]
                    total += weight[0, p, i] * weight[1, p, j] * line
            out[field, p] = total
    return out
