"""Turning observations with correlated errors into as many with independent ones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from xda.covariance.correlation import ErrorCorrelation
from xda.engine.observed.innovations import Departures, Stacked
from xda.engine.step import Step
from xda.grid.blocks import group_indices
from xda.grid.tasks import Result
from xda.obs.table import Table


class _Correlated(NamedTuple):
    """Observations whose errors are correlated with each other's."""

    rows: np.ndarray  # in the stacked pieces
    places: np.ndarray  # what the correlation knows them by


class Decorrelation:
    """C^-1/2 for some rows of a table, which may be of several components. It is symmetric."""

    def __init__(
        self, correlation: ErrorCorrelation | None, table: Table, rows: np.ndarray
    ) -> None:
        self._blocks = []
        if correlation is not None:
            position = np.zeros(len(table), np.int64)
            position[rows] = np.arange(len(rows))
            for block, places in correlation.blocks(table, np.sort(rows)):
                self._blocks.append((position[block], correlation.inverse_root(places)))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Multiply values (rows, ...) in place, and return them."""
        for block, root in self._blocks:
            values[block] = root @ values[block]
        return values


def whiten(step: Step, departures: list[Result]) -> list[Result]:
    """Multiply S and d by C^-1/2. Pieces whose errors are independent stay in separate tasks."""
    correlation, pieces = step.setup.options.error_correlation, step.plan.pieces
    if correlation is None or not pieces:
        return departures
    piece_of = np.full(len(step.table), -1)
    for number, piece in enumerate(pieces):
        piece_of[piece.rows] = number
    usable = np.flatnonzero((piece_of >= 0) & (step.table.given_status() == 0))
    blocks = list(correlation.blocks(step.table, usable))
    if not blocks:
        return departures

    task_of = _linked([piece_of[rows] for rows, _ in blocks], len(pieces))
    by_task, stacked_row = group_indices(task_of), np.zeros(len(step.table), np.int64)
    for numbers in by_task:
        rows = np.concatenate([pieces[number].rows for number in numbers])
        stacked_row[rows] = np.arange(len(rows))
    correlated: list[list[_Correlated]] = [[] for _ in by_task]
    for rows, places in blocks:
        correlated[task_of[piece_of[rows[0]]]].append(_Correlated(stacked_row[rows], places))
    jobs = [
        (correlation, [departures[number] for number in numbers], tuple(own))
        for numbers, own in zip(by_task, correlated, strict=True)
    ]

    whitened = list(departures)
    for numbers, result in zip(by_task, step.tasks.map(whiten_pieces, jobs), strict=True):
        for index, number in enumerate(numbers):
            whitened[number] = step.tasks.item([result], index)[0]
    return whitened


def _linked(sets: list[np.ndarray], count: int) -> np.ndarray:
    """A label for each of `count` pieces, shared by those that some chain of `sets` joins."""
    firsts = np.concatenate([np.full(len(each), each[0]) for each in sets])
    links = coo_array((np.ones(len(firsts)), (firsts, np.concatenate(sets))), shape=(count, count))
    return connected_components(links, directed=False)[1]


def whiten_pieces(
    correlation: ErrorCorrelation, pieces: list[Departures], correlated: tuple[_Correlated, ...]
) -> list[Departures]:
    local = Stacked.of(pieces)
    for rows, places in correlated:
        rows, places = rows[local.used[rows]], places[local.used[rows]]
        if len(rows) > 1:
            root = correlation.inverse_root(places)
            local.s[rows], local.d[rows] = root @ local.s[rows], root @ local.d[rows]
    cuts = np.cumsum([len(piece.status) for piece in pieces[:-1]], dtype=int)
    parts = zip(pieces, np.split(local.s, cuts), np.split(local.d, cuts), strict=True)
    return [replace(piece, anomalies=s, innovations=d) for piece, s, d in parts]
