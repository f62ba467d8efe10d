"""Localised covariances: one task in observation space, then a regression on it in each block."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from xda.covariance.localization import Localization
from xda.engine.blocks.mapping import Block
from xda.engine.blocks.pairs import Pairs
from xda.engine.blocks.reach import Reach, Rules
from xda.engine.blocks.select import select, stacked
from xda.engine.observed.innovations import Departures
from xda.engine.step import Step
from xda.engine.transform.method import Transform, Weigh
from xda.errors import SettingsError
from xda.grid.tasks import Result
from xda.kernels.compiling import plain
from xda.kernels.ensemble.serial import regress
from xda.kernels.threads import single_threaded_blas

# (pairs, S (p, N), innovations), in the table's order -> the S and U (p, N) to regress on
Solve: TypeAlias = Callable[[Pairs, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Regression(Transform):
    """Placed variables regress on the outcome of `solve`. The rest get the global weights."""

    in_turn = False

    def __init__(
        self, step: Step, weigh: Weigh, found: list[Result], reach: Reach | None, solve: Solve
    ) -> None:
        super().__init__(step, weigh, found, reach)
        self._solved: dict[int, Result] = {}
        if reach is not None and reach.placed:
            pairs, tasks = Pairs.of(reach), step.tasks
            whole = tasks.call(solve_pieces, solve, pairs, [found[i] for i in pairs.pieces])
            self._solved = {i: tasks.item([whole], k)[0] for k, i in enumerate(pairs.pieces)}

    @property
    def local_kernel(self) -> Callable[..., None]:
        return regress_locally

    def local_inputs(self, near: list[int]) -> tuple:
        return self.in_turn, [self._solved[i] for i in near]


def refuse_max_observations(localization: Localization | None, method: str) -> None:
    if localization is not None and localization.max_observations is not None:
        raise SettingsError(
            f"{method} cannot honour max_observations, as each observation's increment allows "
            "for all its neighbours. Thin the observations, or use a local analysis such as LETKF."
        )


def solve_pieces(solve: Solve, pairs: Pairs, found: list[Departures]) -> list[Departures]:
    """The pieces with their final S for anomalies, and U (n, N) for innovations."""
    s = np.concatenate([piece.anomalies for piece in found])[pairs.order]
    d = np.concatenate([piece.innovations for piece in found])[pairs.order]
    with single_threaded_blas():
        s, u = solve(pairs, s, d)
    numbers = np.split(np.argsort(pairs.order), np.cumsum(pairs.sizes[:-1], dtype=int))
    return [
        replace(piece, anomalies=s[own], innovations=u[own])
        for piece, own in zip(found, numbers, strict=True)
    ]


def regress_locally(
    block: Block, in_turn: bool, found: list[Departures], rules: Rules, memory: list | None
) -> None:
    for columns, s, u, taper, targets in select_in_order(block, found, rules, memory):
        for slab, first, last in targets:
            regress(slab.values, columns, first, last, plain(s), plain(u), taper, in_turn)
            slab.reached[first:last, columns] = True


def select_in_order(
    block: Block, found: list[Departures], rules: Rules, memory: list | None
) -> Iterator[tuple]:
    """Each selection's columns, solved rows of S and U in the table's order, taper and targets."""
    if not found:
        return
    s, u, used, places = stacked(found)
    turn = np.concatenate([place.rows for place in places])
    for columns, rows, taper, targets in select(block, places, used, rules, memory):
        order = np.argsort(turn[rows])
        rows = rows[order]
        yield plain(columns, np.int64), s[rows], u[rows], plain(taper.take(order, axis=1)), targets
