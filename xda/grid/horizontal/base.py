"""Horizontal grids. A new kind of grid is a subclass of `Grid` that can `locate`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xda.grid.horizontal.space import Space, Sphere
from xda.grid.stencil import Stencil, axis_stencil, goes_round, longitude_stencil


@dataclass(frozen=True, eq=False)
class Grid:
    """The columns of a variable. This base has one column and no position: a global parameter.

    `positions` holds a float64 array for each axis of `space`, with one dimension for each of
    `dims`, of full size or of size 1. A column whose position is NaN is never analysed.
    """

    kind: ClassVar[str] = "no position"

    space: Space
    dims: tuple[str, ...] = ()
    positions: tuple[np.ndarray, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(position.shape for position in self.positions))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def block_positions(self, block: Sequence[slice]) -> tuple[np.ndarray, ...]:
        """The part of `positions` that one block needs."""
        return tuple(
            p[tuple(s if n > 1 else slice(None) for s, n in zip(block, p.shape, strict=True))]
            for p in self.positions
        )

    def points_at(self, columns: np.ndarray) -> np.ndarray:
        """Embedded points of the columns with these flat indices."""
        shape = self.shape or (1,)
        index = np.unravel_index(columns, shape)
        return self.space.embed([np.broadcast_to(p, shape)[index] for p in self.positions])

    def locate(self, targets: Sequence[np.ndarray]) -> Stencil:
        """Stencils for finite positions, given as an array (n,) for each axis of the space."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Rectilinear(Grid):
    """Each position varies along a dimension of its own, or is a single value."""

    kind: ClassVar[str] = "rectilinear"

    def locate(self, targets: Sequence[np.ndarray]) -> Stencil:
        nodes = [position.ravel() for position in self.positions]
        if isinstance(self.space, Sphere):
            stencils = locate_on_parallels(nodes[0], nodes[1], targets[0], targets[1])
        else:
            each_axis = zip(nodes, targets, self.space.periods, strict=True)
            stencils = [axis_stencil(*axis) for axis in each_axis]
        result = Stencil.single(len(targets[0]))
        slowest_first = sorted(range(len(nodes)), key=lambda a: self.positions[a].shape[::-1])
        for axis in slowest_first:
            result = result.times(stencils[axis], nodes[axis].size)
        return result


def locate_on_parallels(
    lons: np.ndarray, lats: np.ndarray, lon: np.ndarray, lat: np.ndarray
) -> list[Stencil]:
    """Stencils along longitude and latitude. A global grid's last row covers its polar cap."""
    rows = np.unique(lats[np.isfinite(lats)])
    if len(rows) > 1 and goes_round(lons):
        if 90 - rows[-1] <= 1.001 * (rows[-1] - rows[-2]):
            lat = np.minimum(lat, rows[-1])
        if rows[0] + 90 <= 1.001 * (rows[1] - rows[0]):
            lat = np.maximum(lat, rows[0])
    return [longitude_stencil(lons, lon), axis_stencil(lats, lat)]
