"""Triangles and quadrilaterals between nodes, searchable by position."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from xda.grid.horizontal.space import Space, Sphere
from xda.grid.stencil import Stencil
from xda.kernels.compiling import plain
from xda.kernels.spatial.locate import FLAT, LEAF, TANGENT, find_cells


class Cells:
    """Cells with `corners` (C, 4) among nodes at `positions`; a triangle repeats its last corner.

    Where cells overlap the smallest is used, and one counts as half as large again
    for each time that it is marked `spare`.
    """

    def __init__(
        self,
        space: Space,
        positions: Sequence[np.ndarray],
        corners: np.ndarray,
        spare: np.ndarray | None = None,
    ) -> None:
        self._space = space
        self._nodes = plain(np.stack([position.ravel() for position in positions], axis=1))
        self._points = plain(space.embed(positions) if isinstance(space, Sphere) else self._nodes)
        self._order = np.flatnonzero(np.isfinite(self._points).all(axis=1)[corners].all(axis=1))
        if not len(self._order):
            self.corners = np.empty((0, 4), np.int64)
            return
        tree = cKDTree(self._points[corners[self._order, 0]], leafsize=LEAF, compact_nodes=False)
        self._order = self._order[tree.indices]
        self.corners = plain(corners[self._order], np.int64)
        around = self._points[self.corners.T]
        low, high = around.min(axis=0), around.max(axis=0)
        self._sizes = np.linalg.norm(high - low, axis=1)
        # Positions are often stored in single precision.
        largest = 2 * np.pi if isinstance(space, Sphere) else np.nanmax(np.abs(self._nodes))
        self._slack = 2 * float(np.finfo(np.float32).eps) * float(largest)
        margin = np.minimum(self._slack, 0.02 * self._sizes)
        self._planes = np.full(len(low), FLAT, np.int8)
        if isinstance(space, Sphere):
            margin += self._sizes**2 / 2 + self._choose_planes()
        self._boxes = _heap(low - margin[:, None], high + margin[:, None])
        if spare is not None:
            self._sizes *= 1.5 ** spare[self._order]

    def _choose_planes(self) -> np.ndarray:
        """Use longitude and latitude except near a pole. Returns how far each cell then bulges."""
        lon, lat = (self._nodes[:, axis][self.corners.T] for axis in range(2))
        width = np.ptp(wrapped(lon - lon[0]), axis=0)
        polar = (width > 60) | ((width > 2) & (np.abs(lat).max(axis=0) > 80))
        touched = np.zeros(len(self._nodes), bool)
        touched[self.corners[polar]] = True
        # The two planes draw a shared edge differently, so a polar cell's neighbours allow both.
        self._planes[touched[self.corners].any(axis=1)] = FLAT | TANGENT
        self._planes[polar] = TANGENT
        width, height = np.radians(width), np.radians(np.ptp(lat, axis=0))
        parallel = np.cos(np.radians(np.abs(lat).min(axis=0)))
        return np.where(polar, 0.0, width * (width * parallel + 2 * height) / 4)

    def find(self, targets: Sequence[np.ndarray]) -> tuple[np.ndarray, Stencil]:
        """The cell that holds each target (any, where it is outside), and its stencil."""
        n = len(targets[0])
        if not len(self._order):
            nothing = Stencil(np.zeros((n, 4), np.int64), np.full((n, 4), 0.25), np.zeros(n, bool))
            return np.zeros(n, np.int64), nothing
        on_sphere = isinstance(self._space, Sphere)
        flat = plain(np.stack(list(targets), axis=1))
        points = plain(self._space.embed(targets)) if on_sphere else flat
        # Neighbours in turn find their boxes in the cache.
        order = cKDTree(points, leafsize=64, balanced_tree=False, compact_nodes=False).indices
        cell, weight = np.empty(n, np.int64), np.empty((n, 4))
        cell[order], weight[order] = find_cells(
            self._boxes,
            self.corners,
            self._planes,
            self._sizes,
            self._nodes,
            self._points,
            targets=flat[order],
            points=points[order],
            period=360.0 if on_sphere else 0.0,
            slack=self._slack,
        )
        weight[cell < 0, 0] = 1.0
        return self._order[cell], Stencil(self.corners[cell], weight, cell >= 0)


def wrapped(degrees: np.ndarray) -> np.ndarray:
    """Differences of longitude, the short way round."""
    return degrees - 360.0 * np.round(degrees / 360.0)


def lon_lat(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Degrees of longitude and latitude of vectors (..., 3) of any length."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def east_north(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (..., 3) that point east and north."""
    lon, lat = np.radians(lon), np.radians(lat)
    east = [-np.sin(lon), np.cos(lon), np.zeros_like(lon)]
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return np.stack(east, axis=-1), np.stack(north, axis=-1)


def combine(
    space: Space, positions: Sequence[np.ndarray], index: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The positions sum_j weight[..., j] * node[index[..., j]], for weights that sum to 1."""
    around = [position.ravel()[index] for position in positions]
    if not isinstance(space, Sphere):
        return tuple((each * weight).sum(axis=-1) for each in around)
    first = around[0][..., 0]
    offsets = wrapped(around[0] - first[..., None])
    lon, lat = first + (offsets * weight).sum(axis=-1), (around[1] * weight).sum(axis=-1)
    polar = (np.abs(around[1]).max(axis=-1) > 80) | (np.ptp(offsets, axis=-1) > 60)
    points = space.embed([each[polar] for each in around]).reshape(-1, index.shape[-1], 3)
    shares = np.broadcast_to(weight, index.shape)[polar]
    lon[polar], lat[polar] = lon_lat((points * shares[..., None]).sum(axis=1))
    return lon, lat


def _heap(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A binary heap of boxes over runs of LEAF cells. Unused boxes are empty."""
    starts = np.arange(0, len(low), LEAF)
    level = 1 << (len(starts) - 1).bit_length()
    boxes = np.empty((2 * level, 2, low.shape[1]))
    boxes[:, 0], boxes[:, 1] = np.inf, -np.inf
    boxes[level : level + len(starts), 0] = np.minimum.reduceat(low, starts)
    boxes[level : level + len(starts), 1] = np.maximum.reduceat(high, starts)
    while level > 1:
        left, right = boxes[level : 2 * level : 2], boxes[level + 1 : 2 * level : 2]
        boxes[level // 2 : level, 0] = np.minimum(left[:, 0], right[:, 0])
        boxes[level // 2 : level, 1] = np.maximum(left[:, 1], right[:, 1])
        level //= 2
    return boxes
