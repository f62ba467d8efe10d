"""Horizontal square roots on any grid, as sparse matrices from a lattice to the columns."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from xda.errors import SettingsError, StateError
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.mesh import Mesh
from xda.grid.horizontal.space import Space, Sphere
from xda.kernels.compiling import plain
from xda.kernels.spatial import convolution

_SPACING, _REACH = 0.5, 1.7  # of the Gaussian's lattice and weights, in lengths
_CONE_SPACING, _CONE_POWER = 0.15, 1.25  # in cutoffs; the power fits Gaspari and Cohn's curve
_EXACT = 500  # columns; up to here the taper's own eigenvectors are used
_WINDING = 1.5  # how much longer than the straight line a way along a mesh's edges may be


def distances(space: Space, points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Straight lines between points (..., k) that broadcast; on the sphere, chords."""
    return space.gap(points, points, others, others)


def gaussian(space: Space, length: float, points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The nominal correlation (len(points), len(others))."""
    square = np.zeros((len(points), len(others)))
    for axis, period in enumerate(space.box):
        gap = points[:, axis, None] - others[:, axis]
        square += (gap - period * np.rint(gap / period) if period else gap) ** 2
    return np.exp(-square / length**2)


def neighbours(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Pairs (2, n) of adjacent columns, across seams, poles and folds too, and their distances."""
    space, points = grid.space, grid.space.embed(grid.positions)
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    if isinstance(grid, Mesh):
        if not len(grid.corners):
            raise StateError(
                f"The points along {grid.dims[0]!r} form no cells, as when they lie in a line, so "
                "SpatialCovariance cannot tell which are neighbours. Give a section one coordinate "
                "of distance along it, or use no length."
            )
        found = [np.stack([grid.corners.ravel(), np.roll(grid.corners, 1, axis=1).ravel()])]
    else:
        found, tree = [np.zeros((2, 0), int)], space.tree(points[placed])
        for axis in np.flatnonzero(np.array(grid.shape) > 1):
            index = np.moveaxis(np.arange(grid.size).reshape(grid.shape), axis, 0)
            found.append(np.stack([index[:-1].ravel(), index[1:].ravel()]))
            edge, inner = index[[0, -1]].ravel(), index[[1, -2]].ravel()
            step = distances(space, points[edge], points[inner])
            edge, inner, step = edge[step > 0], inner[step > 0], step[step > 0]
            # An edge joins whatever lies where one more step outward would land.
            here, behind = points[edge], points[inner]
            cosine = (here * behind).sum(axis=1, keepdims=True) if isinstance(space, Sphere) else 1
            miss, nearest = tree.query(2 * cosine * here - behind)
            found.append(np.stack([edge, placed[nearest]])[:, miss < 0.6 * step])
    low, high = np.sort(np.concatenate(found, axis=1), axis=0).astype(np.int64)
    pairs = np.stack(np.divmod(np.unique((low * grid.size + high)[low != high]), grid.size))
    lengths = distances(space, points[pairs[0]], points[pairs[1]])
    return pairs[:, np.isfinite(lengths)], lengths[np.isfinite(lengths)]


class _Stencils:
    """Every pair of a lattice node and a point within `reach`, by node and then by distance."""

    def __init__(
        self,
        space: Space,
        points: np.ndarray,
        spacing: float,
        reach: float,
        shape: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        placed = np.flatnonzero(np.isfinite(points).all(axis=1))
        if isinstance(space, Sphere):
            arc = 2 * np.arcsin(min(reach / 2, 1))
            nodes, area = convolution.sphere_nodes(points[placed], spacing, arc)
        elif len(space.box) <= 3:
            nodes = convolution.cartesian_nodes(points[placed], space.box, spacing, reach)
            area = np.ones(len(nodes))
        else:
            raise SettingsError("A covariance can have at most three horizontal axes.")
        pairs = space.tree(nodes).sparse_distance_matrix(
            space.tree(points[placed]), reach, output_type="ndarray"
        )
        order = np.argsort(pairs["i"] + pairs["v"] / (2 * reach))
        self.node, self.point = pairs["i"][order], placed[pairs["j"][order]]
        self.weight = shape(pairs["v"][order]) * np.sqrt(area[self.node])


def _unit_rows(size: int, point: np.ndarray, source: np.ndarray, weight: np.ndarray) -> csr_array:
    """Rows of norm 1, and one column for each source that is in use."""
    column = np.cumsum(np.bincount(source, minlength=1) > 0, dtype=np.int32)
    weight = weight / np.sqrt(np.bincount(point, weight**2))[point]
    places = point.astype(np.int32), column[source] - 1
    return csr_array((weight, places), shape=(size, int(column[-1])))


class GaussianRoots:
    """Roots of exp(-(d/L)²) on one grid, for any pattern of land.

    Each body of water near a node gets its own copy of that node, so that each side of a barrier
    has the nominal correlation and the two sides have none. A way round land weakens a weight.
    """

    def __init__(self, grid: Grid, length: float | None) -> None:
        self.grid, self.length = grid, length if grid.positions else None
        self._known: dict[bytes, csr_array] = {}

    def __call__(self, wet: np.ndarray) -> csr_array:
        """(columns, controls), with zero rows where `wet` (columns,) is false."""
        if wet.tobytes() not in self._known:
            self._known[wet.tobytes()] = self._root(wet)
        return self._known[wet.tobytes()]

    def _root(self, wet: np.ndarray) -> csr_array:
        if self.length is None or not wet.any():
            own = np.flatnonzero(wet)
            return _unit_rows(len(wet), own, own, np.ones(len(own)))
        stencils, mesh = self._stencils, isinstance(self.grid, Mesh)
        point = stencils.point
        if wet.all() and not mesh:
            return _unit_rows(len(wet), point, stencils.node, stencils.weight)
        starts = np.searchsorted(stencils.node, np.arange(stencils.node[-1] + 2))
        anchor, (by_water, direct), walked = convolution.divide_by_land(
            starts, point, plain(wet, np.bool_), *self._links, mesh
        )
        if mesh:  # its land is a hole, which no way ignores
            ends = self._points[point[walked]], self._points[point[anchor[walked]]]
            straight = _WINDING * distances(self.grid.space, *ends)
            direct[walked] = np.minimum(direct[walked], straight)
        weight = stencils.weight * np.exp(
            -2 * np.minimum((by_water - direct) / self.length, 5) ** 2
        )
        kept = anchor >= 0
        return _unit_rows(len(wet), point[kept], anchor[kept], weight[kept])

    @cached_property
    def _points(self) -> np.ndarray:
        return self.grid.space.embed(self.grid.positions)

    @cached_property
    def _stencils(self) -> _Stencils:
        length = self.length
        assert length is not None
        sizes = _SPACING * length, _REACH * length
        return _Stencils(
            self.grid.space, self._points, *sizes, lambda d: np.exp(-2 * (d / length) ** 2)
        )

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pairs, lengths = neighbours(self.grid)
        order = np.argsort(pairs.ravel(), kind="stable")
        starts = np.searchsorted(pairs.ravel()[order], np.arange(self.grid.size + 1))
        return starts, pairs[::-1].ravel()[order], np.tile(lengths, 2)[order]


def taper_root(space: Space, points: np.ndarray, profile: tuple[int, float, float]) -> csr_array:
    """A root (points, controls) of the Gaspari-Cohn taper; zero for points without a position."""
    if len(points) <= _EXACT:
        placed = np.isfinite(points).all(axis=1)
        root = convolution.correlation_root(space.taper(points[placed], points[placed], *profile))
        return csr_array(np.eye(len(points))[:, placed] @ root)
    cutoff = profile[1]
    reach = space.reach(cutoff / 2)
    cone = _Stencils(
        space,
        points,
        _CONE_SPACING * cutoff,
        reach,
        lambda d: np.maximum(1 - d / reach, 0) ** _CONE_POWER,
    )
    return _unit_rows(len(points), cone.point, cone.node, cone.weight)
