"""Optimal interpolation column by column, from nearby observations and the nominal covariance."""

from dataclasses import dataclass, replace

import numpy as np

from xda.covariance.models.base import Term
from xda.engine.blocks.mapping import Block, Kernel
from xda.engine.blocks.reach import Reach, Rules
from xda.engine.blocks.select import select
from xda.engine.observed.innovations import Departures
from xda.engine.step import Step
from xda.errors import SettingsError
from xda.grid.horizontal.base import Grid
from xda.grid.tasks import Result
from xda.kernels.gaussian.optimal import local_weights
from xda.obs.plan import Piece
from xda.obs.position import vertical_position

MOST_LOCAL = 3000  # observations for one column


@dataclass(frozen=True, eq=False)
class Loadings:
    """For each term, the vertical loadings r (n, R) of a piece's observations, or None."""

    by_term: tuple[np.ndarray | None, ...]


class LocalOI:
    """The kernel and inputs of each block of the stand-in ensemble."""

    def __init__(
        self, terms: list[Term], step: Step, found: list[Result], reach: Reach | None
    ) -> None:
        assert reach is not None
        self.step, self.found, self.reach = step, found, reach
        # Without their Vertical, which need not survive pickling.
        self.terms = tuple(replace(term, vertical=None) for term in terms)
        levels = [vertical_position(step.table, t.vertical) if t.vertical else None for t in terms]
        self.loadings = [
            Loadings(tuple(_loadings(t, z, piece) for t, z in zip(terms, levels, strict=True)))
            for piece in step.plan.pieces
        ]

    def __call__(self, grid: Grid) -> tuple[Kernel, list[tuple]]:
        if not grid.positions:
            raise SettingsError(
                f"{self.step.setup.groups[grid][0].name!r} has no position, so local OI cannot "
                "update it. Leave it out with variables=[...], or use no localization."
            )
        return interpolate_locally, [
            (
                self.terms,
                [self.found[i] for i in near],
                [self.loadings[i] for i in near],
                self.reach.rules,
                self.reach.memory(self.step, grid, block),
            )
            for block, near in enumerate(self.reach.near(grid))
        ]


def _loadings(term: Term, positions: np.ndarray | None, piece: Piece) -> np.ndarray | None:
    if term.root is None or term.levels is None:
        return None
    top, field = term.levels[term.top], piece.source.field
    z = np.full(len(piece.rows), top)
    if positions is not None and (field is None or field.vertical is not None):
        z = np.where(np.isnan(positions[piece.rows]), top, positions[piece.rows])
    order = np.argsort(term.levels)
    return np.stack([np.interp(z, term.levels[order], mode) for mode in term.root[order].T], 1)


def interpolate_locally(
    block: Block,
    terms: tuple[Term, ...],
    found: list[Departures],
    loadings: list[Loadings],
    rules: Rules,
    memory: list | None,
) -> None:
    """Add B H' (H B H' + R / taper)^-1 d to the first member; the others hold x + f."""
    if not found:
        return
    s = np.concatenate([piece.anomalies for piece in found])
    d = np.concatenate([piece.innovations for piece in found])
    used = np.concatenate([piece.status for piece in found]) == 0
    places = [piece.place for piece in found if piece.place is not None]
    spots = np.concatenate([np.asarray(place.points) for place in places])
    edges = np.cumsum([1, *(term.count for term in terms)])
    parts = [
        (term, slice(*edges[i : i + 2]), None if r[0] is None else np.concatenate(r))
        for i, (term, *r) in enumerate(zip(terms, *(o.by_term for o in loadings), strict=True))
    ]
    for columns, rows, taper, targets in select(block, places, used, rules, memory):
        seen = taper.any(axis=0)
        rows, taper = rows[seen], taper[:, seen]
        if (most := np.count_nonzero(taper, axis=1).max()) > MOST_LOCAL:
            raise SettingsError(
                f"{most:,} observations reach one column, and local OI takes {MOST_LOCAL:,}. "
                "Shorten the cutoff, or set Localization(max_observations=...)."
            )
        near, between = spots[rows], np.zeros((len(rows), len(rows)))
        for term, members, r in parts:
            part = s[rows, members] @ s[rows, members].T
            if term.horizontal is not None:
                part *= term.horizontal(near, near)
            between += part if r is None else part * (r[rows] @ r[rows].T)
        z, points = local_weights(between, d[rows], taper), block.points[columns]
        zs = [z if t.horizontal is None else z * t.horizontal(points, near) for t in terms]
        for slab, first, last in targets:
            values = slab.values[:, first:last, columns]
            change = np.zeros(values.shape[1:])
            for (term, members, r), weights in zip(parts, zs, strict=True):
                observed = s[None, rows, members]
                if r is not None and term.rows is not None:
                    if slab.name not in term.rows:
                        continue
                    observed = (term.rows[slab.name][first:last] @ r[rows].T)[..., None] * observed
                w = np.moveaxis(weights @ observed, -1, 0)
                change += ((values[members] - values[0]) * w).sum(axis=0)
            slab.values[0][first:last, columns] += change
            slab.reached[first:last, columns] = True
