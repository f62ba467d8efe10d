"""Grids of several logically rectangular tiles, such as the six faces of a cubed sphere."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.cells import Cells
from xda.grid.horizontal.curvilinear import quadrilaterals
from xda.grid.horizontal.mesh import Mesh
from xda.grid.stencil import Stencil


@dataclass(frozen=True, eq=False)
class Tiles(Grid):
    """Quadrilaterals within each tile, and triangles across the seams. `dims` begin with the tile.

    Positions alone say which tiles meet, so they may come in any order and orientation.
    """

    kind: ClassVar[str] = "tiled"

    def locate(self, targets: Sequence[np.ndarray]) -> Stencil:
        return self._cells.find(targets)[1]

    @cached_property
    def _cells(self) -> Cells:
        index = np.arange(self.size).reshape(self.shape)
        corners = [quadrilaterals(tile) for tile in index]
        # Points on cells' faces hold a wind along the tile's own axis, which turns at a seam.
        if abs(self.shape[1] - self.shape[2]) != 1:
            corners.append(self._seams(index))
        return Cells(self.space, self.positions, np.concatenate(corners))

    def _seams(self, index: np.ndarray) -> np.ndarray:
        rim = np.setdiff1d(index, index[:, 1:-1, 1:-1])
        around = Mesh(self.space, ("rim",), tuple(each.ravel()[rim] for each in self.positions))
        corners = rim[around.corners]
        return corners[np.ptp(corners // index[0].size, axis=1) > 0]
