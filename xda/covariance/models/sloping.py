"""An ensemble's covariance on levels that differ between columns, tapered by true height.

The taper's root is a lattice of flat sheets, each with the horizontal taper's nodes. A point reads
the few sheets within half a cutoff of its own height.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from xda.covariance.models.base import Root, top_level
from xda.grid.layout import Field
from xda.grid.vector import StateVector

_SHEETS = 5  # in a cutoff
_POWER = 1.5  # weights (1 - d^p)^p then give Gaspari and Cohn's curve to within 0.015


class _Reading(NamedTuple):
    """The points of one variable that read one sheet."""

    level: np.ndarray
    column: np.ndarray
    weight: np.ndarray


class SlopingTaper:
    """Which points read each sheet, and which of its nodes they need."""

    def __init__(
        self,
        vector: StateVector,
        horizontal: dict[Any, Any],
        heights: dict[str, np.ndarray],
        cutoff: float,
    ) -> None:
        self.horizontal = {field.name: horizontal[field.grid] for field in vector.fields}
        self.readings: dict[int, dict[str, _Reading]] = {}
        for field in vector.fields:
            z = heights[field.name] if field.vertical else _surface(vector, heights, field)
            z = np.broadcast_to(z, (len(z), field.grid.size))
            for sheet, reading in _readings(z * _SHEETS / cutoff).items():
                self.readings.setdefault(sheet, {})[field.name] = reading
        self.nodes = {}
        for sheet, by_name in sorted(self.readings.items()):
            used = [self.horizontal[n][np.unique(r.column)].indices for n, r in by_name.items()]
            self.nodes[sheet] = np.flatnonzero(np.bincount(np.concatenate(used)))


def _readings(z: np.ndarray) -> dict[int, _Reading]:
    """By sheet, for heights (levels, columns) in units of the sheets' spacing."""
    sheet = np.rint(z)[..., None] + np.arange(_SHEETS) - _SHEETS // 2
    weight = np.maximum(1 - np.abs(2 * (z[..., None] - sheet) / _SHEETS) ** _POWER, 0) ** _POWER
    weight = (weight / np.linalg.norm(weight, axis=-1, keepdims=True)).ravel()
    sheet, found = sheet.ravel(), {}
    order = np.argsort(sheet, kind="stable")
    for chosen in np.split(order, np.flatnonzero(np.diff(sheet[order])) + 1):
        level, column = np.divmod(chosen // _SHEETS, z.shape[1])
        found[int(sheet[chosen[0]])] = _Reading(level, column, weight[chosen])
    return found


def _surface(vector: StateVector, heights: dict[str, np.ndarray], field: Field) -> np.ndarray:
    """(1, columns): for a variable without levels, the top level of the nearest column."""
    layered = [f for f in vector.fields if f.vertical]
    layered = [f for f in layered if f.grid is field.grid] or layered
    layered.sort(key=lambda f: f.name)
    levels = [(f, z) for f in layered for z in heights[f.name]]
    assert layered[0].vertical is not None
    other, z = levels[top_level(layered[0].vertical, np.array([z.mean() for _, z in levels]))]
    if other.grid is field.grid or len(z) == 1:
        return z[None]
    if not (field.grid.positions and other.grid.positions):
        return np.full((1, 1), z.mean())
    space = vector.layout.space
    source, target = (np.nan_to_num(space.embed(f.grid.positions)) for f in (other, field))
    return z[None, space.tree(source).query(target)[1]]


class SlopingRoot(Root):
    """x[l, c] = sum over n, sheets r and j of X[l, c, n] V[l, c, r] H[c, j] v[r, j, n]."""

    def __init__(
        self, vector: StateVector, taper: SlopingTaper, factors: dict[str, np.ndarray]
    ) -> None:
        self.vector, self.taper, self.factors = vector, taper, {}
        for field in vector.fields:
            x = factors.pop(field.name)
            x = x.reshape(len(x), field.shape[0] if field.vertical else 1, -1, field.grid.size)
            self.factors[field.name] = x.transpose(1, 3, 2, 0).copy()  # level, column, row, member
        self.members = len(x)
        self.edges = self.members * np.cumsum([len(nodes) for nodes in taper.nodes.values()])
        self.size, self.state_size = int(self.edges[-1]), vector.size

    def _parts(self, sheet: int) -> Any:
        """For each variable: its reading, H at its columns, and which of those each point has."""
        for name, reading in self.taper.readings[sheet].items():
            if name in self.factors:
                columns, index = np.unique(reading.column, return_inverse=True)
                root = self.taper.horizontal[name][columns][:, self.taper.nodes[sheet]]
                yield name, reading, root, index

    def _apply(self, v: np.ndarray) -> np.ndarray:
        count = v.shape[1]
        x = {name: np.zeros((*f.shape[:-1], count)) for name, f in self.factors.items()}
        for sheet, control in zip(self.taper.nodes, np.split(v, self.edges[:-1]), strict=True):
            for name, (level, column, weight), root, index in self._parts(sheet):
                at_columns = root @ control.reshape(-1, self.members * count)
                at_points = at_columns.reshape(-1, self.members, count)[index]
                own = self.factors[name][level, column]
                x[name][level, column] += weight[:, None, None] * (own @ at_points)
        plain = {
            f.name: x[f.name].transpose(3, 0, 2, 1).reshape(count, *f.shape)
            for f in self.vector.fields
        }
        return self.vector.pack(plain).T

    def _adjoint(self, x: np.ndarray) -> np.ndarray:
        count, values, v = x.shape[1], {}, np.zeros((self.size, x.shape[1]))
        for name, own in self.vector.unpack(x.T).items():
            levels, columns = self.factors[name].shape[:2]
            values[name] = own.reshape(count, levels, -1, columns).transpose(1, 3, 2, 0)
        for sheet, control in zip(self.taper.nodes, np.split(v, self.edges[:-1]), strict=True):
            for name, (level, column, weight), root, index in self._parts(sheet):
                own = self.factors[name][level, column].transpose(0, 2, 1)
                at_points = (own @ values[name][level, column]).reshape(len(index), -1)
                summed = csr_array((weight, (index, np.arange(len(index)))))
                control += (root.T @ (summed @ at_points)).reshape(-1, count)
        return v
