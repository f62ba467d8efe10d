"""Variables without a horizontal position, such as a model's parameters, in a local analysis.

All the observations together would exhaust a small ensemble, and freeze a parameter at once. So it
is estimated at each observation's place, as a field would be, and gets the mean of those weights.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xda.covariance.localization import EVERYWHERE
from xda.engine.blocks.select import Selector, Target, stacked_rows
from xda.engine.blocks.variable import Block, BlockVariable, VariableSettings, measure_of
from xda.engine.observed.innovations import Departures, Stacked
from xda.grid.horizontal.space import Space
from xda.grid.layout import Field
from xda.kernels.ensemble.apply import apply_weights
from xda.kernels.threads import single_threaded_blas

Weigh = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_ONE_PLACE = Space(("place",), ("",), (0.0,))


class Parameter(NamedTuple):
    """What decides a parameter's weights."""

    settings: VariableSettings
    levels: np.ndarray | None  # (K, 1), if it is localised in the vertical

    @classmethod
    def of(cls, field: Field, by_level: bool) -> "Parameter":
        vertical = field.vertical if by_level else None
        if vertical is None or vertical.levels is None:
            return cls(VariableSettings(field.name), None)
        settings = VariableSettings(field.name, field.shape[:1], measure=measure_of(vertical))
        return cls(settings, vertical.levels[:, None])


def summed_weights(
    weigh: Weigh,
    parameter: Parameter,
    own: Departures,
    pieces: list[Departures],
    space: Space,
    selector: Selector,
) -> np.ndarray:
    """The local weights at the places of a piece's used observations, summed.

    For each level there are the N * N weights, followed by the number of places: (K, N * N + 1).
    """
    assert own.locations is not None
    places = np.asarray(own.locations.points)[own.status == 0]
    places, counts = np.unique(places, axis=0, return_counts=True)
    layers, members = (
        1 if parameter.levels is None else len(parameter.levels),
        own.anomalies.shape[1],
    )
    total = np.zeros((layers, members**2 + 1))
    if len(places):
        blank = np.zeros((1, layers, len(places)))
        block = Block(
            space, places, [BlockVariable(parameter.settings, blank, levels=parameter.levels)]
        )
        with single_threaded_blas():
            for columns, weights, (target,) in _weighed(block, weigh, pieces, selector):
                total[target.first, :-1] += counts[columns] @ weights.reshape(len(columns), -1)
                total[target.first, -1] += counts[columns].sum()
    return total


def transform_parameters(
    block: Block, weigh: Weigh, sums: list[Any], pieces: list[Departures], selector: Selector
) -> None:
    """Apply the mean of each variable's `summed_weights`. One that has none sees `pieces` alone."""
    names = dict.fromkeys(variable.name for variable in block.variables)
    by_name, rest = dict(zip(names, sums, strict=True)), []
    for variable in block.variables:
        if not np.any(total := by_name[variable.name]):
            rest.append(variable)
            continue
        columns, rows = np.arange(variable.valid.shape[1]), len(variable.valid) // len(total)
        for level, layer in enumerate(total):
            if count := layer[-1]:
                mean = (layer[:-1] / count).reshape(1, len(variable.values), -1)
                weights = mean.repeat(len(columns), axis=0)
                apply_weights(variable.values, columns, weights, level * rows, (level + 1) * rows)
                variable.reached[level * rows : (level + 1) * rows] = True
    if rest and pieces:
        column = Block(_ONE_PLACE, np.zeros((rest[0].valid.shape[1], 1)), rest)
        pieces = [_everywhere(piece, column) for piece in pieces]
        for columns, weights, targets in _weighed(column, weigh, pieces, selector):
            for target in targets:
                apply_weights(target.variable.values, columns, weights, target.first, target.last)
                target.mark_reached(columns)


def _weighed(
    block: Block, weigh: Weigh, pieces: Sequence[Departures], selector: Selector
) -> Iterator[tuple[np.ndarray, np.ndarray, list[Target]]]:
    """Columns, their weights and their targets. An observation of a parameter reaches them all."""
    local = Stacked.of([p if _is_placed(p) else _everywhere(p, block) for p in pieces])
    turn = stacked_rows(local.locations)
    for (columns, seen, taper), targets in selector.select(block, local.locations, local.used):
        order = np.argsort(turn[seen])  # the serial filters take them in the table's order
        yield columns, weigh(local.s[seen[order]], local.d[seen[order]], taper[:, order]), targets


def _is_placed(piece: Departures) -> bool:
    return piece.locations is not None and piece.locations.points is not None


def _everywhere(piece: Departures, block: Block) -> Departures:
    assert piece.locations is not None
    points = np.zeros((len(piece.status), block.points.shape[1]))
    return replace(piece, locations=replace(piece.locations, points=points, profile=EVERYWHERE))
