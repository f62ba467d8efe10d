"""Optimal interpolation column by column, from nearby observations and the nominal covariance."""

from dataclasses import replace
from typing import NamedTuple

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
from xda.methods.kalman.local_oi_modes import mode_count

MOST_LOCAL = 3000  # observations for one column


class _StackedTerm(NamedTuple):
    """One term of the covariance, for the observations near a block."""

    term: Term
    members: slice  # those of the factor ensemble that hold its factors
    observed: np.ndarray  # (p, factors, modes) of S


def local_oi_kernels(
    terms: list[Term], step: Step, departures: list[Result], reach: Reach | None
) -> Kernels:
    """The kernel of each block of the factor ensemble."""
    assert reach is not None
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
                reach.selector_of(step, grid, block),
            )
            for block, near in enumerate(reach.near(grid))
        ]

    return kernels


def interpolate_locally(
    block: Block,
    terms: tuple[Term, ...],
    pieces: list[Departures],
    selector: Selector,
) -> None:
    """Add B H' (H B H' + R / taper)^-1 d to the first member; the others hold x + f."""
    if not pieces:
        return
    local, parts, first = Stacked.of(pieces), [], 1
    d, observed_points = local.d, stacked_points(local.locations)
    edges = np.cumsum([1, *(term.count * mode_count(term) for term in terms)])
    for term, s in zip(terms, np.split(local.s, edges, axis=1)[1:-1], strict=True):
        members = slice(first, first + term.count)
        parts.append(_StackedTerm(term, members, s.reshape(len(s), term.count, -1)))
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
        for term, _, s in parts:
            flat = s[rows].reshape(len(rows), -1)
            part = flat @ flat.T
            between += part if term.horizontal is None else part * term.horizontal(near, near)
        z, points = local_weights(between, d[rows], taper), block.points[columns]
        zs = [z if t.horizontal is None else z * t.horizontal(points, near) for t in terms]
        for variable, first, last in targets:
            values = variable.values[:, first:last, columns]
            change = np.zeros(values.shape[1:])
            for (term, members, s), weights in zip(parts, zs, strict=True):
                if term.root is None or term.rows is None:
                    observed = s[rows, :, 0][None]
                elif variable.name in term.rows:
                    observed = np.tensordot(term.rows[variable.name][first:last], s[rows], (1, 2))
                else:
                    continue
                w = np.moveaxis(weights @ observed, -1, 0)
                change += ((values[members] - values[0]) * w).sum(axis=0)
            variable.values[0][first:last, columns] += change
            variable.reached[first:last, columns] = True
