"""Grids whose positions both vary along two dimensions. Seams and folds come from the geometry."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.spatial import cKDTree

from xda.grid.horizontal.base import Grid, Rectilinear
from xda.grid.horizontal.cells import Cells
from xda.grid.horizontal.space import Space, Sphere
from xda.grid.stencil import Stencil

_TEAR = 10.0  # an edge this many times longer than those in line with it joins unrelated places


@dataclass(frozen=True, eq=False)
class Curvilinear(Grid):
    """Quadrilaterals between neighbouring columns, with bilinear weights."""

    kind: ClassVar[str] = "curvilinear"

    def locate(self, targets: Sequence[np.ndarray]) -> Stencil:
        return self._cells.find(targets)[1]

    @cached_property
    def _cells(self) -> Cells:
        points = self.space.embed(self.positions)
        index = np.arange(self.size).reshape(self.shape)
        for axis in range(2):
            if closes_on_itself(points, np.moveaxis(index, axis, 0)):
                index = np.concatenate([index, index.take([0], axis)], axis)
        sides = [lines[:3] for lines in (index, index[::-1], index.T, index.T[::-1])]
        corners = quadrilaterals(index)[~torn_cells(points[index]).ravel()]
        original = np.arange(self.size)
        if isinstance(self.space, Sphere) and min(self.shape) > 3:
            corners = np.concatenate([corners, *(_fold(points, side) for side in sides)])
            original = _originals(points, self.shape)
        corners = _without_missing(corners, np.isfinite(points).all(axis=1))
        spare = (original[corners] != corners).any(axis=1)
        return Cells(self.space, self.positions, original[corners], spare)


def structured_grid(space: Space, dims: tuple[str, ...], positions: Sequence[np.ndarray]) -> Grid:
    """The grid of two 2-D positions: rectilinear if they only repeat two axes."""
    x, y = (np.array(position) for position in np.broadcast_arrays(*positions))
    for along_x, along_y in ((x[:1], y[:, :1]), (x[:, :1], y[:1])):
        if (x == along_x).all() and (y == along_y).all():
            return Rectilinear(space, dims, (along_x, along_y))
    # Models that skip all-land tiles leave one number, such as 0 or -1, in both positions.
    values, counts = np.unique(x[x == y], return_counts=True)
    missing = np.isnan(x) | np.isnan(y) | ((x == y) & np.isin(x, values[counts > 2]))
    x[missing] = y[missing] = np.nan
    return Curvilinear(space, dims, (x, y))


def _apart(points: np.ndarray, some: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[some] - points[others], axis=-1)


def quadrilaterals(index: np.ndarray) -> np.ndarray:
    corners = index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def closes_on_itself(points: np.ndarray, lines: np.ndarray) -> bool:
    """Whether the first line of nodes is one step on from the last, as at a seam with no halo."""
    if len(lines) < 4:
        return False
    gap = _apart(points, lines[0], lines[-1])
    step = np.fmax(_apart(points, lines[0], lines[1]), _apart(points, lines[-1], lines[-2]))
    onward = _apart(points, lines[0], lines[-2]) > gap
    return bool(np.sum((gap < 1.5 * step) & (gap > 0.1 * step) & onward) > np.sum(gap >= 0) / 2)


def _fold(points: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Cells across the gap where an outer line of nodes faces itself, as on a tripolar grid."""
    edge, none = side[0], np.empty((0, 4), np.int64)
    step = _apart(points, edge, side[1])
    known = np.flatnonzero(step > 0)
    if len(known) < 4:
        return none
    beyond = 2 * points[edge[known]] - points[side[1, known]]
    miss, facing = cKDTree(points[edge[known]]).query(beyond)
    sums = (known + known[facing])[miss < 0.7 * step[known]]
    if not len(sums) or np.bincount(sums).max() < max(len(known) / 3, 4):
        return none
    period = len(edge) - (edge[0] == edge[-1])
    opposite = edge[(np.bincount(sums).argmax() - np.arange(len(edge))) % period]
    near = ~(_apart(points, edge, opposite) > _TEAR * np.median(step[known]))
    return quadrilaterals(np.stack([edge, opposite]))[near[:-1] & near[1:]]


def _originals(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each node itself, or the inner node that it copies: files often leave a halo blank."""
    row, column = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in shape)
    ring = np.where(np.isfinite(points[:, 0]), np.minimum.outer(row, column).ravel(), -1)
    outer, inner = np.flatnonzero(ring == 0), np.flatnonzero((ring > 0) & (ring < 4))
    original = np.arange(len(points))
    if len(outer) and len(inner) > 1:
        distance, nearest = cKDTree(points[inner]).query(points[outer], k=3)
        copies = distance[:, 0] < np.minimum(1e-3 * distance[:, 2], 1e-6)
        original[outer[copies]] = inner[nearest[copies, 0]]
    return original


def torn_cells(points: np.ndarray) -> np.ndarray:
    """The cells (J - 1, I - 1) of nodes (J, I, k) that have an edge to a garbage position."""
    from scipy.ndimage import median_filter

    torn = np.zeros((points.shape[0] - 1, points.shape[1] - 1), bool)
    for nodes, cells in ((points, torn), (points.swapaxes(0, 1), torn.T)):
        length = np.linalg.norm(np.diff(nodes, axis=1), axis=-1)
        if not (length > 0).any():
            continue
        typical = np.median(length[length > 0])
        usual = median_filter(np.where(length > 0, length, typical), (1, 7), mode="mirror")
        long = length > _TEAR * np.minimum(usual, _TEAR * typical)
        cells |= long[:-1] | long[1:]
    return torn


def _without_missing(corners: np.ndarray, placed: np.ndarray) -> np.ndarray:
    """Whole cells, and the triangles that are left where one corner has no position."""
    known = placed[corners]
    count = known.sum(axis=1)
    triangles = corners[count == 3][known[count == 3]].reshape(-1, 3)
    return np.concatenate([corners[count == 4], triangles[:, [0, 1, 2, 2]]])
