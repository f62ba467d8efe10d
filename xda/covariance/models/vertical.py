"""Roots of one variable's correlation: a horizontal one, times exp(-|dz|) with z in lengths.

Both map a control (size, m) to values (rows, columns, m), and are zero where `wet` is false.
"""

from typing import NamedTuple

import numpy as np

from xda.covariance.models.horizontal import GaussianRoots
from xda.kernels.compiling import plain
from xda.kernels.spatial import chains

_KNOTS = 20  # in a vertical length; interpolating between them adds at most 0.025 to a correlation


class ColumnChains:
    """A horizontal field for each row, chained down each column.

    This correlates along the levels, so they must be flat and share their lengths. With `z` None
    the rows are independent, and may have lengths of their own.
    """

    def __init__(self, horizontal: GaussianRoots, wet: np.ndarray, z: np.ndarray | None) -> None:
        self.roots = [horizontal(own, row) for row, own in enumerate(wet)]
        self.edges = np.cumsum([0, *(root.shape[1] for root in self.roots)])
        self.size = int(self.edges[-1])
        # x[row] = kept x[above] + fresh e[row], which leaves the variance at 1.
        self.chain: list[tuple[int, int, np.ndarray, np.ndarray]] = []
        if z is not None:
            rows = _by_level(wet, len(z))
            for above, row in zip(rows[:-1].ravel(), rows[1:].ravel(), strict=True):
                kept = np.exp(-np.abs(z[row // rows.shape[1]] - z[above // rows.shape[1]]))
                kept = (kept * wet[row] * wet[above])[:, None]
                self.chain.append((int(above), int(row), kept, np.sqrt(1 - kept**2)))

    def apply(self, v: np.ndarray) -> np.ndarray:
        parts = np.split(v, self.edges[1:-1])
        x = np.stack([root @ part for root, part in zip(self.roots, parts, strict=True)])
        for above, row, kept, fresh in self.chain:
            x[row] = kept * x[above] + fresh * x[row]
        return x

    def adjoint(self, x: np.ndarray) -> np.ndarray:
        """It overwrites x."""
        for above, row, kept, fresh in reversed(self.chain):
            x[above] += kept * x[row]
            x[row] *= fresh
        return np.concatenate([root.T @ row for root, row in zip(self.roots, x, strict=True)])


class _Entries(NamedTuple):
    """What one row reads: the `point` of each entry takes `weight` times its `line`."""

    point: np.ndarray
    line: np.ndarray
    weight: np.ndarray


class NodeChains:
    """A chain up each node of the lattice, which each point reads at its own height.

    A line is a node's copy for one body of water. It has a control only at the knots next to a
    point that reads it, so the cost does not grow as the vertical length shrinks. Where a body
    divides further down, the new line branches off the old one.
    """

    def __init__(self, horizontal: GaussianRoots, wet: np.ndarray, z: np.ndarray) -> None:
        rows = _by_level(wet, len(z))
        ends = z[rows[[0, -1], 0] // rows.shape[1]].mean(axis=1)
        knots, lower, shares = _knots(z if ends[0] <= ends[1] else -z)
        lower = np.broadcast_to(lower, (len(z), wet.shape[1]))
        shares = np.broadcast_to(shares, (*lower.shape, 2))
        entries: dict[int, _Entries] = {}
        trunks: list[int] = []
        for column in rows.T:
            entries |= _lines(horizontal, wet, column, trunks)

        def keys(row: int) -> np.ndarray:
            point, line, _ = entries[row]
            return line * len(knots) + lower[row // rows.shape[1]][point]

        used = _distinct(np.concatenate([_distinct(keys(row)) for row in entries]))
        if z.shape[1] > 1:
            used = _distinct(np.concatenate([used, used + 1]))
        self.size, self.shape = len(used), wet.shape
        self.parent, self.kept = _links(used, knots, np.array(trunks))
        self.rows = {
            row: (
                own.point,
                np.searchsorted(used, keys(row)).astype(np.int32),
                own.weight,
                plain(shares[row // rows.shape[1]]),
            )
            for row, own in entries.items()
        }

    def apply(self, v: np.ndarray) -> np.ndarray:
        values, x = np.zeros((self.size + 1, v.shape[1])), np.zeros((*self.shape, v.shape[1]))
        values[:-1] = v
        chains.chain(values, self.parent, self.kept, False)
        for row, arguments in self.rows.items():
            chains.gather(x[row], values, *arguments, False)
        return x

    def adjoint(self, x: np.ndarray) -> np.ndarray:
        values = np.zeros((self.size + 1, x.shape[-1]))
        for row, arguments in self.rows.items():
            chains.gather(plain(x[row]), values, *arguments, True)
        chains.chain(values, self.parent, self.kept, True)
        return values[:-1]


def _by_level(wet: np.ndarray, levels: int) -> np.ndarray:
    """The rows (levels, others), starting from the end that has more water."""
    rows, counts = np.arange(len(wet)).reshape(levels, -1), wet.sum(axis=1)
    return rows[::-1] if counts[rows[-1]].sum() > counts[rows[0]].sum() else rows


def _knots(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rising heights, the one below each point, and its shares of that and of the next."""
    if z.shape[1] == 1:
        knots = np.unique(z)
        return knots, np.searchsorted(knots, z), np.array([1.0, 0.0])
    below = np.floor(z * _KNOTS)
    knots = _distinct(below.ravel())
    knots, b = np.union1d(knots, knots + 1), z * _KNOTS - below
    std = np.sqrt(1 + 2 * b * (1 - b) * np.expm1(-1 / _KNOTS))
    return knots / _KNOTS, np.searchsorted(knots, below), np.stack([1 - b, b], -1) / std[..., None]


def _lines(
    horizontal: GaussianRoots, wet: np.ndarray, rows: np.ndarray, trunks: list[int]
) -> dict[int, _Entries]:
    """The entries of these rows. New lines join `trunks`, which holds what each branches off."""
    found: dict[int, _Entries] = {}
    previous, own = wet[rows].any(axis=0), None
    anchor, detour = horizontal.bodies(previous)
    bodies, line = np.unique(anchor, return_inverse=True)
    line += len(trunks)
    trunks += [-1] * len(bodies)
    for row in map(int, rows):
        if not np.array_equal(wet[row], previous):
            previous, own, (anchor, detour) = wet[row], None, horizontal.bodies(wet[row])
            # Of the bodies that one line reaches, the nearest to the node continues it.
            bodies, body = np.unique(anchor[anchor >= 0], return_inverse=True)
            lines, branches = line[bodies], np.ones(len(bodies), bool)
            branches[np.unique(lines, return_index=True)[1]] = False
            trunks += lines[branches].tolist()
            lines[branches] = np.arange(len(trunks) - branches.sum(), len(trunks))
            line[anchor >= 0] = lines[body]
        if own is None or horizontal.by_row:
            kept, point, weight = horizontal.weights(anchor, detour, row)
            own = _Entries(point.astype(np.int32), line[kept], weight)
        found[row] = own
    return found


def _links(
    used: np.ndarray, knots: np.ndarray, trunks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each control's parent, and its correlation with it, from their sorted keys."""
    line, knot = np.divmod(used, len(knots))
    parent, wanted = np.maximum(np.arange(len(used)) - 1, 0), line.copy()
    first = np.flatnonzero(np.diff(line, prepend=-1))
    wanted[first] = trunks[line[first]]
    above = np.searchsorted(used, wanted[first] * len(knots) + knot[first], side="right") - 1
    parent[first] = np.maximum(above, 0)
    return parent, np.exp(-np.abs(knots[knot] - knots[knot[parent]])) * (line[parent] == wanted)


def _distinct(values: np.ndarray) -> np.ndarray:
    """Quicker than numpy.unique, which hashes."""
    values = np.sort(values)
    return values[np.concatenate([[True], values[1:] != values[:-1]])[: len(values)]]
