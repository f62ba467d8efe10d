"""Localised covariances: one task in observation space, then a regression on it in each block."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from xda.covariance.localization import Localization
from xda.engine.blocks.pairs import Pairs
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.select import Selector, Target, stacked_rows
from xda.engine.blocks.update import block_kernel
from xda.engine.blocks.variable import Block
from xda.engine.observed.innovations import Departures, Stacked
from xda.engine.step import Step
from xda.engine.transform.local import LocalAnalysis, System, Weigh
from xda.errors import SettingsError
from xda.grid.tasks import Result
from xda.kernels.compiling import plain
from xda.kernels.ensemble.serial import regress
from xda.kernels.threads import single_threaded_blas

# (pairs, S (p, N), innovations), in the table's order -> the S and U (p, N) to regress on
Solve: TypeAlias = Callable[[Pairs, np.ndarray, np.ndarray], System]


class Regression(LocalAnalysis):
    """Placed variables regress on the outcome of `solve`. The rest get weights from `weigh`."""

    serial = False
    tracks = False  # each observation also acts through those near it

    def __init__(
        self, step: Step, weigh: Weigh, departures: list[Result], reach: Reach | None, solve: Solve
    ) -> None:
        super().__init__(step, weigh, departures, reach)
        self.solved: dict[int, Result] = {}
        if reach is not None and reach.placed:
            pairs, tasks = Pairs.of(reach), step.tasks
            whole = tasks.call(solve_pieces, solve, pairs, [departures[i] for i in pairs.pieces])
            self.solved = {i: tasks.item([whole], k)[0] for k, i in enumerate(pairs.pieces)}

    def local_kernel(self, near: list[int], selector: Selector) -> Result:
        pieces = [self.solved[index] for index in near]
        return block_kernel(self.step, regress_locally, self.serial, pieces, selector)


class SerialRegression(Regression):
    """Observations take turns in the table's order, and each sees what the one before left."""

    serial = True

    def system(self, seen: tuple[int, ...]) -> Result:
        """Never shortened: other rows, or another order, would give other members."""
        rows = tuple(self.step.plan.pieces[index].rows for index in seen)
        return self.step.tasks.call(ordered_system, [self.departures[i] for i in seen], rows)


def refuse_max_observations(localization: Localization | None, method: str) -> None:
    if localization is not None and localization.max_observations is not None:
        raise SettingsError(
            f"{method} cannot honour max_observations, as each observation's increment allows "
            "for all its neighbours. Thin the observations, or use a local analysis such as LETKF."
        )


def ordered_system(pieces: list[Departures], rows: tuple[np.ndarray, ...]) -> System:
    """The used rows of S and d, in the table's order."""
    if not pieces:
        return np.empty((0, 0)), np.empty(0)
    whole, order = Stacked.of(pieces), np.argsort(np.concatenate(rows))
    order = order[whole.used[order]]
    return whole.s[order], whole.d[order]


def solve_pieces(solve: Solve, pairs: Pairs, pieces: list[Departures]) -> list[Departures]:
    """The pieces with their final S for anomalies, and U (n, N) for innovations."""
    whole = Stacked.of(pieces)
    with single_threaded_blas():
        s, u = solve(pairs, whole.s[pairs.order], whole.d[pairs.order])
    numbers = np.split(np.argsort(pairs.order), np.cumsum(pairs.sizes[:-1], dtype=int))
    return [
        replace(piece, anomalies=s[own], innovations=u[own])
        for piece, own in zip(pieces, numbers, strict=True)
    ]


class SolvedTile(NamedTuple):
    """Some columns, and the solved observations that reach them, in the table's order."""

    columns: np.ndarray  # (c,)
    s: np.ndarray  # (p, N)
    u: np.ndarray  # (p, N)
    taper: np.ndarray  # (c, p)


def select_in_order(
    block: Block, pieces: list[Departures], selector: Selector
) -> Iterator[tuple[SolvedTile, Target]]:
    if not pieces:
        return
    local = Stacked.of(pieces)
    turn = stacked_rows(local.locations)
    for (columns, seen, taper), targets in selector.select(block, local.locations, local.used):
        order = np.argsort(turn[seen])
        seen, taper = seen[order], plain(taper.take(order, axis=1))
        tile = SolvedTile(plain(columns, np.int64), local.s[seen], local.d[seen], taper)
        for target in targets:
            yield tile, target


def regress_locally(
    block: Block, serial: bool, pieces: list[Departures], selector: Selector
) -> None:
    for (columns, s, u, taper), target in select_in_order(block, pieces, selector):
        values = target.variable.values
        regress(values, columns, target.first, target.last, plain(s), plain(u), taper, serial)
        target.mark_reached(columns)
