"""The horizontal gradient of a field at any positions, on any kind of grid.

It is the slope of a plane fitted to the nodes that interpolation uses around each position. That is
the centred difference at a regular grid's own nodes, and the usual mean of four at a C grid's
faces. Nodes can be left out, as on land, and a linear field stays exact.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.cells import east_north, lon_lat
from xda.grid.horizontal.space import EARTH_RADIUS, Sphere

_STEP = 0.25  # of the spacing: how far to each side the nodes are looked for
_LEAST_SHARE = 1e-3  # of the largest; a smaller one comes from the rounding of positions
_LEAST_EXTENT = 0.02  # of the nodes' second moment in a direction; with less, they lie in a line


class Gradient:
    """Eastward and northward, per metre; in a plane, along the two axes, in the first's units.

    Attributes:
        nodes: (n, s) the grid's columns around each position.
        shares: (n, s) their weights in the fit, which are 0 for padding and outside the grid.
    """

    def __init__(self, grid: Grid, positions: Sequence[np.ndarray]) -> None:
        space, placed = grid.space, np.isfinite(positions).all(axis=0)
        positions = [np.where(placed, axis, 0.0) for axis in positions]
        here, nodes = space.embed(positions), space.embed(grid.positions)
        on_sphere = isinstance(space, Sphere)
        axes = np.stack(east_north(*positions), 1) if on_sphere else np.eye(2)[None]
        step = _STEP * _spacing(nodes, here, space.box)
        stencils = []
        for move in (axes[:, 0], -axes[:, 0], axes[:, 1], -axes[:, 1]):
            moved = here + step[:, None] * move
            stencils.append(grid.locate(lon_lat(moved) if on_sphere else (moved / space.scales).T))
        self.nodes, self.shares = _merged(
            np.hstack([each.index for each in stencils]),
            np.hstack([each.weight * (each.inside & placed)[:, None] for each in stencils]),
        )
        apart = np.nan_to_num(nodes[self.nodes] - here[:, None])
        for axis in np.flatnonzero(space.box):
            apart[..., axis] -= space.box[axis] * np.round(apart[..., axis] / space.box[axis])
        offsets = apart @ axes.swapaxes(1, 2) * (EARTH_RADIUS if on_sphere else 1.0)
        # In these coordinates all the nodes extend alike in each direction, however long the cells.
        size, turn = np.linalg.eigh(_moments(offsets, self.shares)[1])
        size = np.where(size > 1e-10 * size[:, 1:], size, np.inf)
        self._scaling = turn / np.sqrt(np.where(size > 0, size, np.inf))[:, None]
        self._offsets = offsets @ self._scaling
        self._whole = self._fitted(np.arange(len(here)), self.shares)

    def weights(self, usable: np.ndarray) -> np.ndarray:
        """(n, s, 2), from the values at the `usable` (n, s) nodes to the gradient.

        It is 0 along any direction in which those nodes do not extend.
        """
        weights = self._whole * np.any(usable, axis=1, keepdims=True)[..., None]
        cut = np.flatnonzero((~usable & (self.shares > 0)).any(axis=1) & usable.any(axis=1))
        weights[cut] = self._fitted(cut, self.shares[cut] * usable[cut])
        return weights

    def _fitted(self, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        weighted, moments = _moments(self._offsets[rows], shares)
        size, turn = np.linalg.eigh(moments)
        known = size > _LEAST_EXTENT
        scaling = self._scaling[rows]
        inverse = scaling @ (turn / np.where(known, size, np.inf)[:, None]) @ turn.swapaxes(1, 2)
        # Nodes in a line give only the slope along that line.
        line = np.linalg.pinv(scaling.swapaxes(1, 2)) @ turn[..., 1:]
        length = (line**2).sum(axis=1, keepdims=True)
        along = line @ line.swapaxes(1, 2) / np.where(length > 0, length, 1.0)
        inverse = np.where(known[:, :1, None], inverse, along @ inverse)
        return weighted @ inverse.swapaxes(1, 2)


def _moments(offsets: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Offsets (n, s, 2) from their mean, times their shares; and the moments (n, 2, 2)."""
    total = shares.sum(axis=1)[:, None, None]
    mean = (shares[..., None] * offsets).sum(axis=1, keepdims=True) / np.where(total > 0, total, 1)
    weighted = shares[..., None] * (offsets - mean)
    return weighted, weighted.swapaxes(1, 2) @ (offsets - mean)


def _spacing(nodes: np.ndarray, points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """(n,) from the node nearest each point to the next, where copies and a pole's row are one."""
    nodes = nodes[np.isfinite(nodes).all(axis=1)]
    grain = 1e-6 * np.ptp(nodes, axis=0).max() or 1.0
    nodes = nodes[np.unique(np.round(nodes / grain) + 0.0, axis=0, return_index=True)[1]]
    tree = cKDTree(nodes, boxsize=box if box.any() else None)
    apart = tree.query(nodes, k=4)[0]
    apart = np.where(apart > 2 * grain, apart, np.inf).min(axis=1)
    return np.nan_to_num(apart, posinf=0.0)[tree.query(points)[1]]


def _merged(index: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same stencils (n, s) with each node once, and as few columns as that leaves."""
    order = np.argsort(index, axis=1)
    index, weight = (np.take_along_axis(each, order, 1) for each in (index, weight))
    for column in range(index.shape[1] - 1, 0, -1):
        repeated = index[:, column] == index[:, column - 1]
        weight[repeated, column - 1] += weight[repeated, column]
        weight[repeated, column] = 0.0
    weight[weight < _LEAST_SHARE * weight.max(axis=1, keepdims=True)] = 0.0
    order = np.argsort(-weight, axis=1, kind="stable")[:, : max((weight > 0).sum(axis=1).max(), 1)]
    return np.take_along_axis(index, order, 1), np.take_along_axis(weight, order, 1)
