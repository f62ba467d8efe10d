"""Every k-th column of a structured grid as a node, and the nodes that bracket each column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xda.errors import SettingsError
from xda.grid.blocks import flat_indices
from xda.grid.horizontal.base import Grid, Rectilinear
from xda.grid.horizontal.cells import lon_lat
from xda.grid.horizontal.curvilinear import Curvilinear, closes_on_itself, torn_cells
from xda.grid.horizontal.rotated import RotatedPole
from xda.grid.horizontal.space import Sphere
from xda.grid.stencil import Stencil

_JUMP = 3.0  # a step along an axis this many times the one beside it joins unrelated places
_SEAM = 1.5  # an axis closes if the step across its ends is at most this many of those beside it


@dataclass(frozen=True, eq=False)
class Nodes:
    """The nodes of some targets: target i takes sum_j share[i, j] * node[index[i, j]]."""

    points: np.ndarray  # (M, k)
    index: np.ndarray  # (c, s); it names no node that the target has no share of
    share: np.ndarray  # (c, s)


class Coarse:
    """The nodes of a grid at a stride.

    A column is its own node if one around it has no position, or lies across a tear in the grid.
    """

    def __init__(self, grid: Grid, stride: int) -> None:
        self.grid = grid
        own = grid.own if isinstance(grid, RotatedPole) else grid
        if isinstance(own, Rectilinear):
            self._axes = [_along(own, axis, stride) for axis in range(len(grid.shape))]
            self._alone = np.zeros(grid.shape, bool)
        elif isinstance(own, Curvilinear):
            self._axes, self._alone = _across(own, stride)
        else:
            raise SettingsError(
                f"stride needs rows and columns, but the grid along {', '.join(grid.dims)} is "
                f"{grid.kind}. Use stride=1, or leave its variables out with variables=[...]."
            )

    def stencil(self, columns: np.ndarray) -> Stencil:
        """For flat column numbers (c,), the numbers and shares of their nodes."""
        shape = self.grid.shape or (1,)
        found = Stencil.single(len(columns))
        for axis, at in zip(self._axes, np.unravel_index(columns, shape), strict=False):
            found = found.times(axis.take(at), len(axis.inside))
        alone = ~found.inside | self._alone.ravel()[columns]
        found.index[alone] = columns[alone, None]
        found.weight[alone] = np.arange(found.weight.shape[1]) == 0
        return found

    def points(self) -> np.ndarray:
        """All the nodes (M, k) that have a position."""
        regular = np.ones((), bool)
        whole = np.ones((), bool)
        for axis in self._axes:
            regular = np.logical_and.outer(regular, axis.weight[:, 0] == 1)
            whole = np.logical_and.outer(whole, axis.inside)
        points = self.grid.points_at(np.flatnonzero(regular | ~whole | self._alone))
        return points[np.isfinite(points).all(axis=1)]

    def of_block(self, block: Sequence[slice], most: int) -> list[Nodes]:
        """A block's columns in C order, in runs that each need at most about `most` nodes."""
        return self._runs(self.stencil(flat_indices(block, self.grid.shape)), most)

    def of_points(self, points: np.ndarray, most: int) -> list[Nodes]:
        """The same for points (n, k) between columns. One outside the grid is its own node."""
        grid, space = self.grid, self.grid.space
        positions = lon_lat(points) if isinstance(space, Sphere) else (points / space.scales).T
        around = grid.locate(list(positions))
        each = self.stencil(np.where(around.inside[:, None], around.index, 0).ravel())
        index = each.index.reshape(len(points), -1)
        share = (each.weight * around.weight.reshape(-1, 1)).reshape(index.shape)
        outside = np.flatnonzero(~around.inside)
        index[outside] = grid.size + outside[:, None]
        share[outside] = np.arange(share.shape[1]) == 0
        return self._runs(Stencil(index, share, around.inside), most, points)

    def _runs(self, stencil: Stencil, most: int, extra: np.ndarray | None = None) -> list[Nodes]:
        compact, size = stencil.compact(), self.grid.size
        numbers, index = np.unique(compact.index, return_inverse=True)
        if len(numbers) > most:
            halves = np.array_split(np.arange(len(stencil.index)), 2)
            return [run for half in halves for run in self._runs(stencil.take(half), most, extra)]
        points = self.grid.points_at(numbers[numbers < size])
        if extra is not None:
            points = np.concatenate([points, extra[numbers[numbers >= size] - size]])
        return [Nodes(points, index.reshape(compact.index.shape).astype(np.int32), compact.weight)]


def _brackets(steps: np.ndarray, torn: np.ndarray, closed: bool, stride: int) -> Stencil:
    """Along an axis of n columns. `steps` and `torn` (n,) lead from each to the next."""
    size = len(steps)
    at, distance = np.arange(size), np.append(0.0, np.cumsum(steps))
    low = at - at % min(stride, size)
    if not closed:
        low[-1] = size - 1
    high = np.where(low == at, at, np.minimum(low + min(stride, size), size - (not closed)))
    width = distance[high] - distance[low]
    fraction = (distance[at] - distance[low]) / np.where(width > 0, width, 1.0)
    tears = np.append(0, np.cumsum(torn))
    weight = np.stack([1 - fraction, fraction], axis=1)
    return Stencil(np.stack([low, high % size], axis=1), weight, tears[high] == tears[low])


def _along(grid: Rectilinear, axis: int, stride: int) -> Stencil:
    """Linear in the coordinate. Where it jumps, turns back or is missing, the axis is torn."""
    size = grid.shape[axis]
    if size < 3:
        return _brackets(np.ones(size), np.zeros(size, bool), False, stride)
    which = next(i for i, position in enumerate(grid.positions) if position.shape[axis] > 1)
    values, period = grid.positions[which].ravel(), grid.space.periods[which]
    steps = np.diff(values, append=values[0])
    if period:
        steps -= period * np.round(steps / period)
    steps *= 1 if np.sum(steps > 0) >= np.sum(steps < 0) else -1
    closed = bool(period and 0 < steps[-1] <= _SEAM * max(steps[0], steps[-2]))
    beside = np.abs(np.pad(steps, 1, "wrap") if closed else np.r_[np.nan, steps[:-1], [np.nan] * 2])
    torn = ~(steps > 0) | (steps > _JUMP * np.fmin(beside[:-2], beside[2:]))
    return _brackets(np.where(torn, 0.0, steps), torn, closed, stride)


def _across(grid: Curvilinear, stride: int) -> tuple[list[Stencil], np.ndarray]:
    """Linear in the index along both axes, and the columns that must be their own nodes."""
    from scipy.ndimage import maximum_filter

    points, shape = grid.space.embed(grid.positions), grid.shape
    index = np.arange(grid.size).reshape(shape)
    axes = []
    for axis, size in enumerate(shape):
        closed = closes_on_itself(points, np.moveaxis(index, axis, 0))
        axes.append(_brackets(np.ones(size), np.zeros(size, bool), closed, stride))
    missing = ~np.isfinite(points).all(axis=1).reshape(shape)
    alone = missing.copy()
    for rows in axes[0].index.T:
        for columns in axes[1].index.T:
            alone |= missing[np.ix_(rows, columns)]
    if min(shape) > 1:
        torn = np.pad(torn_cells(points[index]), ((0, 1), (0, 1)))
        if torn.any():
            alone |= maximum_filter(torn, 2 * min(stride, max(shape)) + 1, mode="wrap")
    return axes, alone
