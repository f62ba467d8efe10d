"""The horizontal gradient of a field at any positions, on any kind of grid.

The field is interpolated a little way to each side along two directions, which on a structured grid
are its own axes. The same weights applied to the nodes' positions tell where each difference
points, so a linear field stays exact when nodes are left out, as on land. The result is the centred
difference at a regular grid's own nodes, and the usual mean of four at a C grid's faces.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import cKDTree

from xda.grid.earth import EARTH_RADIUS
from xda.grid.horizontal.base import Grid, Rectilinear
from xda.grid.horizontal.cells import east_north, lon_lat, wrapped
from xda.grid.horizontal.space import Sphere

_STEP = 0.25  # of the spacing
_INWARD = 0.02  # of a step
_SLIGHT = 0.05  # a difference that spans less of its step, or turns less from the other, is lost
_UNEVEN = 5.0  # sides that differ more in length are those of a coast or a tear, not of a stretch


class Gradient:
    """Eastward and northward, per metre; in a plane, along the two axes, in the first's units.

    Attributes:
        nodes: (n, s) the grid's columns around each position.
        read: (n, s) False for padding, and outside the grid.
    """

    def __init__(self, grid: Grid, positions: Sequence[np.ndarray]) -> None:
        space, placed = grid.space, np.isfinite(positions).all(axis=0)
        positions = [np.where(placed, axis, 0.0) for axis in positions]
        here, nodes = space.embed(positions), space.embed(grid.positions)
        on_sphere = isinstance(space, Sphere)
        axes = np.stack(east_north(*positions), 1) if on_sphere else np.eye(2)[None]

        def offsets(points: np.ndarray) -> np.ndarray:
            apart = np.nan_to_num(_short(points - here[:, None], space.box))
            return apart @ axes.swapaxes(1, 2) * (EARTH_RADIUS if on_sphere else 1.0)

        sides = list(_sides(grid, positions, axes))
        stencils = [grid.locate(each) for each in (positions, *sides)]
        self.nodes, self._shares = _merged(
            [each.index for each in stencils],
            [each.weight * (each.inside & placed)[:, None] for each in stencils],
        )
        self.read, self._offsets = self._shares.sum(axis=1) > 0, offsets(nodes[self.nodes])
        steps = np.linalg.norm(offsets(np.stack([space.embed(each) for each in sides], 1)), axis=2)
        self._steps = steps.reshape(-1, 2, 2).max(axis=2)
        self._whole = self._solved(np.arange(len(here)), self.read)

    def weights(self, usable: np.ndarray) -> np.ndarray:
        """(n, s, 2), from the values at the `usable` (n, s) nodes to the gradient.

        It is 0 along any direction in which those nodes do not extend.
        """
        some = np.any(usable, axis=1, keepdims=True)
        weights = self._whole * some[..., None]
        cut = np.flatnonzero((~usable & self.read & some).any(axis=1))
        weights[cut] = self._solved(cut, usable[cut])
        return weights

    def _solved(self, rows: np.ndarray, usable: np.ndarray) -> np.ndarray:
        offsets = self._offsets[rows]
        differences = _differences(self._shares[rows] * usable[:, None], offsets)  # (n, 2, s)
        spans = differences @ offsets  # (n, 2, 2): where each points
        lengths = np.linalg.norm(spans, axis=2)
        known = lengths > _SLIGHT * self._steps[rows]
        known[:, 1] &= ~known[:, 0] | (abs(np.linalg.det(spans)) > _SLIGHT * lengths.prod(axis=1))
        inverse = spans.swapaxes(1, 2) / np.where(known, lengths**2, np.inf)[:, None]
        both = known.all(axis=1)
        inverse[both] = np.linalg.inv(spans[both])
        return (inverse @ differences).swapaxes(1, 2)


def _differences(shares: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Weights (n, 2, s) along each direction, from those (n, 5, s) of the centre and four sides."""
    totals = shares.sum(axis=2, keepdims=True)
    shares = shares / np.where(totals > 0, totals, 1.0)
    around = shares.sum(axis=1, keepdims=True) / (totals > 0).sum(axis=1, keepdims=True).clip(1)
    centre = np.where(totals[:, :1] > 0, shares[:, :1], around)
    sides = (shares[:, 1:] - centre) * (totals[:, 1:] > 0)
    lengths = np.linalg.norm(sides @ offsets, axis=2, keepdims=True)
    ahead, behind = lengths[:, ::2], lengths[:, 1::2]
    # On a stretched grid the shorter side counts for more, which keeps the error of second order.
    even = (ahead < _UNEVEN * behind) & (behind < _UNEVEN * ahead)
    ratio = np.divide(behind, ahead, out=np.ones(even.shape), where=even)
    return sides[:, ::2] * ratio - sides[:, 1::2] / ratio


def _sides(
    grid: Grid, positions: list[np.ndarray], axes: np.ndarray
) -> Iterator[Sequence[np.ndarray]]:
    """The positions a step ahead and a step behind, along one direction and then the other."""
    space, on_sphere = grid.space, isinstance(grid.space, Sphere)
    here, nodes = space.embed(positions), space.embed(grid.positions)
    placed = np.flatnonzero(np.isfinite(nodes).all(axis=1))
    nearest = placed[space.tree(nodes[placed]).query(here)[1]]

    def moved(step: np.ndarray) -> Sequence[np.ndarray]:
        return lon_lat(here + step) if on_sphere else list(((here + step) / space.scales).T)

    if len(grid.dims) != 2:
        step = _STEP * _spacing(nodes[placed], nodes[nearest], space.box)[:, None]
        yield from (moved(sign * step * axes[:, axis]) for axis in range(2) for sign in (1, -1))
        return
    steps = _STEP * _to_neighbours(grid, nodes, nearest, space.box)
    if not on_sphere:
        yield from map(moved, steps)
        return
    # Cells' edges are straight in longitude and latitude, except around a pole.
    degrees = np.stack([each.ravel() for each in np.broadcast_arrays(*grid.positions)], axis=1)
    turns = _STEP * _to_neighbours(grid, degrees, nearest, np.array([360.0, 0.0]))
    polar = abs(positions[1]) > (90 - 1e-4 if isinstance(grid, Rectilinear) else 80)
    if isinstance(grid, Rectilinear):  # at the pole itself, its rows have no direction
        size = np.linalg.norm(steps, axis=2, keepdims=True).max(axis=0)
        steps = np.stack([sign * size * axes[:, axis] for axis in range(2) for sign in (1, -1)])
    for step, turn in zip(steps, turns, strict=True):
        flat = wrapped(positions[0] + turn[:, 0]), (positions[1] + turn[:, 1]).clip(-90, 90)
        yield [np.where(polar, *pair) for pair in zip(moved(step), flat, strict=True)]


def _to_neighbours(grid: Grid, nodes: np.ndarray, own: np.ndarray, box: np.ndarray) -> np.ndarray:
    """(4, n, k) from some nodes to the next each way. At an edge or a tear, away from the other."""
    index, steps, inward = np.stack(np.unravel_index(own, grid.shape), axis=1), [], np.zeros(())
    for axis in np.eye(2, dtype=int):
        beside = (np.ravel_multi_index((index + s * axis).T, grid.shape, "clip") for s in (1, -1))
        pair = np.stack([np.nan_to_num(_short(nodes[each] - nodes[own], box)) for each in beside])
        size = np.linalg.norm(pair, axis=2, keepdims=True)
        inward = inward + (pair * (size[::-1] == 0)).sum(axis=0)
        size = np.where(size > 0, size, np.inf)
        steps += list(np.where(size > _UNEVEN * size[::-1], -pair[::-1], pair))
    # A step along a curved edge would leave the grid.
    return np.stack(steps) + (0.0 if isinstance(grid, Rectilinear) else _INWARD) * inward


def _short(apart: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Differences (..., k) the short way round any periodic axis."""
    return apart - box * np.round(apart / np.where(box > 0, box, np.inf))


def _spacing(nodes: np.ndarray, points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """(n,) from some of the nodes to the nearest that is no copy."""
    apart = cKDTree(nodes, boxsize=box if box.any() else None).query(points, k=8)[0]
    apart = np.where(apart > 1e-6 * np.ptp(nodes, axis=0).max(), apart, np.inf).min(axis=1)
    return np.nan_to_num(apart, posinf=0.0)


def _merged(indices: list[np.ndarray], weights: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes (n, s) of several stencils, each once, and each stencil's weights (n, m, s)."""
    index = np.where(np.hstack(weights) > 1e-9, np.hstack(indices), -1)
    index = np.sort(index, axis=1)
    index[:, 1:][index[:, 1:] == index[:, :-1]] = -1
    nodes = np.sort(index, axis=1)[:, -max((index >= 0).sum(axis=1).max(), 1) :]
    shares = [
        np.einsum("nw,nws->ns", weight, own[..., None] == nodes[:, None])
        for own, weight in zip(indices, weights, strict=True)
    ]
    return nodes.clip(0), np.stack(shares, axis=1)
