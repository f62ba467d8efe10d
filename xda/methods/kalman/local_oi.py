"""Optimal interpolation column by column, from nearby observations and the nominal covariance."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xda.covariance.models.base import Term
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.select import Selector, stacked_points
from xda.engine.blocks.update import Kernels, block_kernel
from xda.engine.blocks.variable import Block
from xda.engine.observed.innovations import Departures, Stacked
from xda.engine.step import Step
from xda.errors import SettingsError
from xda.grid.horizontal.base import Grid
from xda.grid.tasks import Result
from xda.kernels.gaussian.optimal import local_weights
from xda.obs.plan import Piece
from xda.obs.position import levels_along

MOST_LOCAL = 3000  # observations for one column


@dataclass(frozen=True, eq=False)
class Loadings:
    """For each term, the vertical loadings r (n, R) of a piece's observations, or None."""

    by_term: tuple[np.ndarray | None, ...]


class _StackedTerm(NamedTuple):
    """One term of the covariance, for the observations near a block."""

    term: Term
    members: slice  # those of the factor ensemble that hold its factors
    loadings: np.ndarray | None  # (p, R)


def local_oi_kernels(
    terms: list[Term], step: Step, departures: list[Result], reach: Reach | None
) -> Kernels:
    """The kernel of each block of the factor ensemble."""
    assert reach is not None
    layout = step.setup.layout
    levels = [levels_along(step.table, t.vertical, layout) if t.vertical else None for t in terms]
    loadings = [
        Loadings(tuple(_loadings(t, z, piece) for t, z in zip(terms, levels, strict=True)))
        for piece in step.plan.pieces
    ]
    # Without their Vertical, which need not survive pickling.
    portable = tuple(replace(term, vertical=None) for term in terms)

    def kernels(grid: Grid) -> list[Result]:
        if not grid.positions:
            raise SettingsError(
                f"{step.setup.groups[grid][0].name!r} has no position, so local OI cannot "
                "update it. Leave it out with variables=[...], or use no localization."
            )
        return [
            block_kernel(
                step,
                interpolate_locally,
                portable,
                [departures[index] for index in near],
                [loadings[index] for index in near],
                reach.selector_of(step, grid, block),
            )
            for block, near in enumerate(reach.near(grid))
        ]

    return kernels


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
    pieces: list[Departures],
    loadings: list[Loadings],
    selector: Selector,
) -> None:
    """Add B H' (H B H' + R / taper)^-1 d to the first member; the others hold x + f."""
    if not pieces:
        return
    local, parts, first = Stacked.of(pieces), [], 1
    s, d, observed_points = local.s, local.d, stacked_points(local.locations)
    for index, term in enumerate(terms):
        each: list[Any] = [piece.by_term[index] for piece in loadings]
        stacked = None if each[0] is None else np.concatenate(each)
        parts.append(_StackedTerm(term, slice(first, first + term.count), stacked))
        first += term.count

    for (columns, rows, taper), targets in selector.select(block, local.locations, local.used):
        seen = taper.any(axis=0)
        rows, taper = rows[seen], taper[:, seen]
        if (most := np.count_nonzero(taper, axis=1).max()) > MOST_LOCAL:
            raise SettingsError(
                f"{most:,} observations reach one column, and local OI takes {MOST_LOCAL:,}. "
                "Shorten the cutoff, or set Localization(max_observations=...)."
            )
        near, between = observed_points[rows], np.zeros((len(rows), len(rows)))
        for term, members, r in parts:
            part = s[rows, members] @ s[rows, members].T
            if term.horizontal is not None:
                part *= term.horizontal(near, near)
            between += part if r is None else part * (r[rows] @ r[rows].T)
        z, points = local_weights(between, d[rows], taper), block.points[columns]
        zs = [z if t.horizontal is None else z * t.horizontal(points, near) for t in terms]
        for variable, first, last in targets:
            values = variable.values[:, first:last, columns]
            change = np.zeros(values.shape[1:])
            for (term, members, r), weights in zip(parts, zs, strict=True):
                observed = s[None, rows, members]
                if r is not None and term.rows is not None:
                    if variable.name not in term.rows:
                        continue
                    vertical = term.rows[variable.name][first:last] @ r[rows].T
                    observed = vertical[..., None] * observed
                w = np.moveaxis(weights @ observed, -1, 0)
                change += ((values[members] - values[0]) * w).sum(axis=0)
            variable.values[0][first:last, columns] += change
            variable.reached[first:last, columns] = True
