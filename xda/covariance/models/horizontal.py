"""Horizontal square roots on any grid, as sparse matrices from a lattice to the columns."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from xda.covariance.models.lengths import Lengths, offsets
from xda.errors import SettingsError, StateError
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.mesh import Mesh
from xda.grid.horizontal.space import Space, Sphere
from xda.kernels.compiling import plain
from xda.kernels.spatial import convolution

_SPACING, _REACH = 0.5, 1.7  # of the Gaussian's lattice and weights, in lengths
_CONE_SPACING, _CONE_POWER = 0.15, 1.25  # in cutoffs; the power fits Gaspari and Cohn's curve
_MOST_PAIRS = 4e8  # of nodes and points, where lengths vary; sorting them takes 20 GB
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


class _Stencils(NamedTuple):
    """Pairs of a lattice node and a point, by node and then by distance."""

    nodes: np.ndarray
    area: np.ndarray  # that each node stands for
    node: np.ndarray
    point: np.ndarray
    distance: np.ndarray


def _lattice(
    space: Space, points: np.ndarray, spacing: float, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, with all that are within `reach` of the points, and their areas."""
    if isinstance(space, Sphere):
        return convolution.sphere_nodes(points, spacing, 2 * np.arcsin(min(reach / 2, 1)))
    if len(space.box) > 3:
        raise SettingsError("A covariance can have at most three horizontal axes.")
    return convolution.cartesian_nodes(points, space.box, spacing, reach)


def _paired(
    space: Space, points: np.ndarray, nodes: np.ndarray, area: np.ndarray, reach: np.ndarray
) -> _Stencils:
    """Each node with the points within its own reach. There are few distinct reaches."""
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    tree, order, found = space.tree(points[placed]), np.argsort(reach, kind="stable"), []
    nodes, area, reach = nodes[order], area[order], reach[order]
    for radius, first, count in zip(*np.unique(reach, True, False, True), strict=True):
        pairs = space.tree(nodes[first : first + count]).sparse_distance_matrix(
            tree, radius, output_type="ndarray"
        )
        order = np.argsort(pairs["i"] + pairs["v"] / (2 * radius))
        found.append((first + pairs["i"][order], placed[pairs["j"][order]], pairs["v"][order]))
    return _Stencils(nodes, area, *map(np.concatenate, zip(*found, strict=True)))


def _even_stencils(space: Space, points: np.ndarray, spacing: float, reach: float) -> _Stencils:
    nodes, area = _lattice(space, points[np.isfinite(points).all(axis=1)], spacing, reach)
    return _paired(space, points, nodes, area, np.full(len(nodes), reach))


def _graded_stencils(
    space: Space, points: np.ndarray, short: np.ndarray, long: np.ndarray
) -> _Stencils:
    """For points whose lengths lie between `short` and `long`, or are NaN.

    One lattice fine enough for the shortest length would cost the square of the lengths' ratio.
    So each factor of sqrt(2) has its own, and each place is shared among them: it goes to the
    lattice of the shortest length nearby, and fades to the coarser ones with distance.
    """
    known = np.isfinite(short) & np.isfinite(points).all(axis=1)
    own, short, long = points[known], short[known], long[known]
    grade = np.floor(2 * np.log2(short / short.min())).astype(int)
    lattices, finer = [], None
    for step in range(grade.max() + 1):
        length, chosen = short.min() * 2 ** (step / 2), grade <= step
        margin = length / 2 + (long - short)[chosen].max()
        last = step == grade.max()
        reach = _REACH * long.max() if last else margin + 2 * length
        nodes, area = _lattice(space, own[chosen], _SPACING * length, reach)
        fading = space.tree(own[chosen]), margin, 2 * length
        share = (1.0 if last else _share(nodes, *fading)) - (_share(nodes, *finer) if finer else 0)
        lattices.append((nodes, area * share))
        finer = fading
    nodes, area = map(np.concatenate, zip(*lattices, strict=True))
    nodes, area = nodes[area > 0], area[area > 0]
    # A node takes a whole disc of points, or those that reach it might seem parted by land.
    reaches, grade = np.zeros(len(nodes)), np.floor(4 * np.log2(long / long.min()))
    for step in np.unique(grade):
        radius = _REACH * long[grade == step].max()
        gap = space.tree(own[grade == step]).query(nodes, distance_upper_bound=radius)[0]
        reaches[np.isfinite(gap)] = radius
    nodes, area, reaches = nodes[reaches > 0], area[reaches > 0], reaches[reaches > 0]
    every = len(nodes) // 200 + 1
    counts = space.tree(own).query_ball_point(nodes[::every], reaches[::every], return_length=True)
    if counts.sum() * every > _MOST_PAIRS:
        raise SettingsError(
            f"SpatialCovariance would need {counts.sum() * every:,} weights for one level, as "
            f"lengths differ by a factor of up to {long.max() / short.min():,.0f}. Bring closer "
            "together those of neighbouring points, of the levels, and of the two directions."
        )
    return _paired(space, points, nodes, area, reaches)


def _share(nodes: np.ndarray, tree: cKDTree, margin: float, width: float) -> np.ndarray:
    """1 within `margin` of the tree's points, falling smoothly to 0 over `width`."""
    gap = tree.query(nodes, distance_upper_bound=margin + width)[0]
    return (1 + np.cos(np.pi * ((gap - margin) / width).clip(0, 1))) / 2


def _normalised(point: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return weight / np.sqrt(np.bincount(point, weight**2))[point]


def _matrix(size: int, point: np.ndarray, source: np.ndarray, weight: np.ndarray) -> csr_array:
    """One column for each source that is in use."""
    column = np.cumsum(np.bincount(source, minlength=1) > 0, dtype=np.int32)
    places = point.astype(np.int32), column[source] - 1
    return csr_array((weight, places), shape=(size, int(column[-1])))


class GaussianRoots:
    """Roots of exp(-(d/L)²), or of its form for `Lengths`, on one grid, for any pattern of land.

    Each body of water near a node gets its own copy of that node, so that each side of a barrier
    has the nominal correlation and the two sides have none. A way round land weakens a weight.
    """

    def __init__(self, grid: Grid, length: float | Lengths | None) -> None:
        self.grid, self.length = grid, length if grid.positions else None
        self.by_row = isinstance(length, Lengths) and len(length.x) > 1
        self._known: dict[tuple, csr_array] = {}

    def __call__(self, wet: np.ndarray, row: int = 0) -> csr_array:
        """(columns, controls), with zero rows where `wet` (columns,) is false."""
        key = wet.tobytes(), row if self.by_row else 0
        if key not in self._known:
            self._known[key] = self._root(wet, row)
        return self._known[key]

    def _root(self, wet: np.ndarray, row: int) -> csr_array:
        if self.length is None or not wet.any():
            own = np.flatnonzero(wet)
            return _matrix(len(wet), own, own, np.ones(len(own)))
        anchor, detour = self.bodies(wet)
        kept, point, weight = self.weights(anchor, detour, row)
        return _matrix(len(wet), point, anchor[kept], weight)

    def bodies(self, wet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each pair of a node and a point: its body of water, and the detour that land forces.

        A body is known by the pair in it that is nearest the node. Land is -1.
        """
        node, point, mesh = self._stencils.node, self._stencils.point, isinstance(self.grid, Mesh)
        starts = np.searchsorted(node, np.arange(node[-1] + 2))
        if wet.all() and not mesh:
            return starts[node], np.zeros(len(node))
        anchor, (by_water, direct), walked = convolution.divide_by_land(
            starts, point, plain(wet, np.bool_), *self._links, mesh
        )
        if mesh:  # its land is a hole, which no way ignores
            ends = self._points[point[walked]], self._points[point[anchor[walked]]]
            straight = _WINDING * distances(self.grid.space, *ends)
            direct[walked] = np.minimum(direct[walked], straight)
        return anchor, by_water - direct

    def weights(
        self, anchor: np.ndarray, detour: np.ndarray, row: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs that count on one row, their points, and weights of norm 1 for each point."""
        pairs, kept = self._stencils, anchor >= 0
        if isinstance(self.length, Lengths):
            x, y = self.length.ellipses(self.grid.space, self._points, row)[:, pairs.point]
            if self.length.y is None:
                square = (pairs.distance / x) ** 2
            else:
                square = (self._offsets[0] / x) ** 2 + (self._offsets[1] / y) ** 2
            kept &= square <= _REACH**2
            square, detour = square[kept], detour[kept] / np.sqrt(x[kept] * y[kept])
        else:
            square, detour = (pairs.distance[kept] / self.length) ** 2, detour[kept] / self.length
        weight = np.exp(-2 * (square + np.minimum(detour, 5) ** 2))
        point = pairs.point[kept]
        return kept, point, _normalised(point, weight * np.sqrt(pairs.area)[pairs.node[kept]])

    @cached_property
    def _points(self) -> np.ndarray:
        return self.grid.space.embed(self.grid.positions)

    @cached_property
    def _stencils(self) -> _Stencils:
        space, length = self.grid.space, self.length
        assert length is not None
        if not isinstance(length, Lengths):
            return _even_stencils(space, self._points, _SPACING * length, _REACH * length)
        each = np.concatenate(
            [length.ellipses(space, self._points, r) for r in range(len(length.x))]
        )
        return _graded_stencils(space, self._points, np.fmin.reduce(each), np.fmax.reduce(each))

    @cached_property
    def _offsets(self) -> np.ndarray:
        pairs, found = self._stencils, np.empty((2, len(self._stencils.node)))
        for start in range(0, len(pairs.node), 2**18):  # in parts, to spare memory
            part = slice(start, start + 2**18)
            ends = self._points[pairs.point[part]], pairs.nodes[pairs.node[part]]
            found[:, part] = offsets(self.grid.space, *ends)
        return found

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
    cone = _even_stencils(space, points, _CONE_SPACING * cutoff, reach)
    weight = np.maximum(1 - cone.distance / reach, 0) ** _CONE_POWER * np.sqrt(cone.area[cone.node])
    return _matrix(len(points), cone.point, cone.node, _normalised(cone.point, weight))
