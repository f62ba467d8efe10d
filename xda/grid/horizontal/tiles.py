"""Grids of several logically rectangular tiles, such as the six faces of a cubed sphere."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.cells import Cells, lon_lat
from xda.grid.horizontal.curvilinear import quadrilaterals
from xda.grid.horizontal.mesh import Mesh
from xda.grid.horizontal.space import Sphere
from xda.grid.stencil import Stencil

_BEYOND = 0.7  # of a step: half reaches the seam, and more leaves no gap where steps are uneven


@dataclass(frozen=True, eq=False)
class Tiles(Grid):
    """Quadrilaterals within each tile, and triangles across the seams. `dims` begin with the tile.

    Positions alone say which tiles meet, so they may come in any order and orientation.
    """

    kind: ClassVar[str] = "tiled"

    @property
    def on_faces(self) -> bool:
        """Whether the points lie on cells' faces, and so stop short of two sides of a tile."""
        return abs(self.shape[1] - self.shape[2]) == 1

    def locate(self, targets: Sequence[np.ndarray]) -> Stencil:
        cells, columns = self._cells
        found = cells.find(targets)[1]
        return Stencil(columns[found.index], found.weight, found.inside)

    @cached_property
    def _cells(self) -> tuple[Cells, np.ndarray]:
        """The cells, and the column that each of their nodes reads."""
        index = np.arange(self.size).reshape(self.shape)
        if self.on_faces:
            return self._to_the_edges(
                index if self.shape[1] > self.shape[2] else index.swapaxes(1, 2)
            )
        corners = np.concatenate([*map(quadrilaterals, index), self._seams(index)])
        return Cells(self.space, self.positions, corners), index.ravel()

    def _to_the_edges(self, index: np.ndarray) -> tuple[Cells, np.ndarray]:
        """Each row's last value holds up to the seam, where the wind's axis turns."""
        columns = np.pad(index, ((0, 0), (0, 0), (1, 1)), "edge")
        inner = np.pad(index, ((0, 0), (0, 0), (1, 1)), "reflect")
        ends = self.space.embed(self.positions)[np.stack([columns, inner])]
        points = ends[0] + _BEYOND * (ends[0] - ends[1])
        on_sphere = isinstance(self.space, Sphere)
        positions = lon_lat(points) if on_sphere else tuple(np.moveaxis(points, -1, 0))
        nodes = np.arange(columns.size).reshape(columns.shape)
        corners = np.concatenate([quadrilaterals(tile) for tile in nodes])
        # A neighbour's whole cell is larger, but comes first where the two overlap.
        added = (columns != inner).ravel()[corners].any(axis=1)
        return Cells(self.space, positions, corners, 4 * added), columns.ravel()

    def _seams(self, index: np.ndarray) -> np.ndarray:
        rim = np.setdiff1d(index, index[:, 1:-1, 1:-1])
        around = Mesh(self.space, ("rim",), tuple(each.ravel()[rim] for each in self.positions))
        corners = rim[around.corners]
        return corners[np.ptp(corners // index[0].size, axis=1) > 0]
