"""Turning observations with correlated errors into as many with independent ones."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from xda.covariance.correlation import ErrorCorrelation
from xda.engine.observed.innovations import Departures
from xda.engine.step import Step
from xda.grid.blocks import group_indices
from xda.grid.tasks import Result


def whiten(step: Step, found: list[Result]) -> list[Result]:
    """Multiply S and d by C^-1/2 within each block. Pieces that share no block stay apart."""
    correlation, pieces = step.setup.options.error_correlation, step.plan.pieces
    if correlation is None or not pieces:
        return found
    home = np.full(len(step.table), -1)
    for number, piece in enumerate(pieces):
        home[piece.rows] = number
    usable = np.flatnonzero((home >= 0) & (step.table.given_status() == 0))
    blocks = list(correlation.blocks(step.table, usable))
    if not blocks:
        return found
    firsts = np.concatenate([np.full(len(rows), home[rows[0]]) for rows, _ in blocks])
    others = home[np.concatenate([rows for rows, _ in blocks])]
    links = coo_array((np.ones(len(firsts)), (firsts, others)), shape=(len(pieces),) * 2)
    component = connected_components(links, directed=False)[1]
    linked, place = group_indices(component), np.zeros(len(step.table), np.int64)
    for numbers in linked:
        rows = np.concatenate([pieces[number].rows for number in numbers])
        place[rows] = np.arange(len(rows))
    jobs: list[tuple] = [(correlation, [found[n] for n in numbers], []) for numbers in linked]
    for rows, places in blocks:
        jobs[component[home[rows[0]]]][2].append((place[rows], places))
    results = step.tasks.map(whiten_pieces, [(c, each, tuple(own)) for c, each, own in jobs])
    whitened = list(found)
    for numbers, result in zip(linked, results, strict=True):
        for index, number in enumerate(numbers):
            whitened[number] = step.tasks.item([result], index)[0]
    return whitened


def whiten_pieces(
    correlation: ErrorCorrelation, found: list[Departures], blocks: tuple
) -> list[Departures]:
    s = np.concatenate([piece.anomalies for piece in found])
    d = np.concatenate([piece.innovations for piece in found])
    used = np.concatenate([piece.status for piece in found]) == 0
    for rows, places in blocks:
        rows, places = rows[used[rows]], places[used[rows]]
        if len(rows) > 1:
            root = correlation.inverse_root(places)
            s[rows], d[rows] = root @ s[rows], root @ d[rows]
    cuts = np.cumsum([len(piece.status) for piece in found[:-1]], dtype=int)
    parts = zip(found, np.split(s, cuts), np.split(d, cuts), strict=True)
    return [replace(piece, anomalies=a, innovations=b) for piece, a, b in parts]
