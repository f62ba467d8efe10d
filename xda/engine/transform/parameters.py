"""Variables without a horizontal position, such as a model's parameters, in a local analysis.

All the observations together would exhaust a small ensemble, and freeze a parameter at once. So it
is estimated at each observation's place, as a field would be, and gets a mean of those weights.

A place counts by what its observations say of the parameter, or the places that say nothing would
dilute the rest. With c the parameter's anomalies at unit length, and s an observation's row of S:

    share = sum over observations of taper (s c)² / (1 + s s)

Chance correlations take some spread at every place. Over many places their shifts of the mean
cancel, but that loss does not, so it is given back. With A a place's weights on the anomalies,
n = N - 1 and B = sum of taper s's / (1 + s s), a parameter unrelated to the observations would keep

    chance = (tr A + 2 tr BA / tr B) / (n + 2)

of its anomalies. They are divided by 1 - variety (1 - chance), but never made wider than the
prior's. With D = A - I tr A / n, the variety 1 - |mean D|² / mean |D|² is 0 for a single place,
whose update is then the Kalman filter's, and nears 1 for many that differ.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xda.covariance.inflation import anomalies
from xda.covariance.localization import EVERYWHERE
from xda.engine.blocks.select import Selector, Target, stacked_rows
from xda.engine.blocks.variable import Block, BlockVariable, VariableSettings, measure_of
from xda.engine.observed.innovations import Departures, Stacked
from xda.engine.step import Step
from xda.grid.horizontal.space import Space
from xda.grid.layout import Field
from xda.grid.tasks import Result
from xda.kernels.ensemble.apply import apply_weights
from xda.kernels.threads import single_threaded_blas

# (S (p, N), d (p,), taper (c, p)) -> W (c, N, N); posterior = mean + anomalies @ W
Weigh = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_ONE_PLACE = Space(("place",), ("",), (0.0,))


_LEAST_SHARE = 1e-20  # so that places count alike if none says anything


class Parameter(NamedTuple):
    """A parameter's prior, and what decides which observations it sees."""

    values: np.ndarray  # (N, *rows)
    settings: VariableSettings
    levels: np.ndarray | None  # (K, 1), if it is localised in the vertical

    def patterns(self) -> np.ndarray:
        """c (N, K, rows in each level); zero where it has no spread."""
        values = BlockVariable(self.settings, self.values).values
        values = np.nan_to_num(values.reshape(len(values), self.layers, -1))
        size = np.linalg.norm(anomalies(values), axis=0)
        # From the first member, which also serves the factors of a static covariance.
        return (values - values[0]) / np.where(size > 0, size, np.inf)

    @property
    def layers(self) -> int:
        return 1 if self.levels is None else len(self.levels)


def parameter_of(step: Step, field: Field, by_level: bool) -> Result:
    prior, vertical = step.prior[field.name], field.vertical if by_level else None
    (values,) = step.tasks.split(prior, tuple((size,) for size in prior.shape))
    settings = VariableSettings(field.name, field.row_shape, log=field.name in step.setup.log)
    if vertical is None or vertical.levels is None:
        return step.tasks.call(Parameter, values, settings, None)
    settings = replace(settings, measure=measure_of(vertical))
    return step.tasks.call(Parameter, values, settings, vertical.levels[:, None])


def summed_weights(
    weigh: Weigh,
    parameters: list[Parameter],
    own: Departures,
    pieces: list[Departures],
    space: Space,
    selector: Selector,
) -> np.ndarray:
    """The local weights at the places of a piece's used observations, times their shares, summed.

    The P parameters see the same observations. For each, and each level, there are the
    `_Weighed.terms`: (P, K, N * N + 3).
    """
    assert own.locations is not None
    first, patterns = parameters[0], [each.patterns() for each in parameters]
    places = np.asarray(own.locations.points)[own.status == 0]
    places, counts = np.unique(places, axis=0, return_counts=True)
    total = np.zeros((len(parameters), first.layers, len(first.values) ** 2 + 3))
    if not len(places):
        return total
    settings = replace(first.settings, row_shape=(first.layers,), log=False)
    blank = BlockVariable(settings, np.zeros((1, first.layers, len(places))), levels=first.levels)
    with single_threaded_blas():
        for local in _weighed(Block(space, places, [blank]), weigh, pieces, selector):
            level, terms = local.targets[0].first, local.terms()
            for sums, pattern in zip(total[:, level], patterns, strict=True):
                shares = counts[local.columns] * (local.shares(pattern[:, level]) + _LEAST_SHARE)
                sums += shares @ terms
    return total


def place_shares(
    variable: BlockVariable, places: Block, pieces: list[Departures], selector: Selector
) -> np.ndarray:
    """The share (C,) of each column of `places`, which sum to 1, for a method without weights."""
    centred = np.nan_to_num(anomalies(variable.values.reshape(len(variable.values), -1)))
    size = np.linalg.norm(centred, axis=0)
    local, shares = Stacked.of(pieces), np.full(len(places.points), _LEAST_SHARE)
    removed = _removed(local.s, centred / np.where(size > 0, size, np.inf))
    for tile, _ in selector.select(places, local.locations, local.used):
        shares[tile.columns] += tile.taper @ removed[tile.observations]
    return shares / shares.sum()


def _removed(s: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """The share (p,) of the variance that each observation alone would remove."""
    return ((s @ pattern) ** 2).sum(axis=1) / (1 + (s**2).sum(axis=1))


def mean_weights(parameter: Parameter, total: np.ndarray) -> dict[int, np.ndarray]:
    """W (N, N) for each level that observations reach, from all its `summed_weights`."""
    members, patterns, found = len(parameter.values), parameter.patterns(), {}
    for level in np.flatnonzero(total[:, -1]):
        *flat, chance, own_squares, _ = total[level] / total[level, -1]
        weights = np.reshape(flat, (members, members))
        anomalous = weights - weights.mean(axis=1, keepdims=True)
        variety = 1 - _traceless_squares(anomalous) / own_squares if own_squares > 1e-12 else 0.0
        before, after = anomalies(patterns[:, level]), anomalous.T @ patterns[:, level]
        most = np.linalg.norm(before) / np.linalg.norm(after) if after.any() else 1.0
        factor = np.clip(1 / (1 - variety * (1 - chance)), 1, max(most, 1))
        found[int(level)] = weights + (factor - 1) * anomalous
    return found


def transform_parameters(
    block: Block, weigh: Weigh, means: list[list], pieces: list[Departures], selector: Selector
) -> None:
    """`means` has each Parameter with its `mean_weights`. One without any sees `pieces` alone."""
    rest = []
    for variable, (parameter, by_level) in block.paired(means):
        if not by_level:
            rest.append(variable)
        columns, rows = np.arange(variable.valid.shape[1]), len(variable.valid) // parameter.layers
        for level, mean in by_level.items():
            weights = mean[None].repeat(len(columns), axis=0)
            apply_weights(variable.values, columns, weights, level * rows, (level + 1) * rows)
            variable.reached[level * rows : (level + 1) * rows] = True
    if rest and pieces:
        column = Block(_ONE_PLACE, np.zeros((rest[0].valid.shape[1], 1)), rest)
        pieces = [_everywhere(piece, column) for piece in pieces]
        for local in _weighed(column, weigh, pieces, selector):
            for variable, first, last in local.targets:
                apply_weights(variable.values, local.columns, local.weights, first, last)
                variable.reached[first:last] = True


class _Weighed(NamedTuple):
    columns: np.ndarray  # (c,)
    weights: np.ndarray  # (c, N, N)
    targets: list[Target]
    s: np.ndarray  # (p, N)
    taper: np.ndarray  # (c, p), zero for what every place sees alike

    def shares(self, pattern: np.ndarray) -> np.ndarray:
        """(c,), from c (N, rows)."""
        return self.taper @ _removed(self.s, pattern)

    def terms(self) -> np.ndarray:
        """(c, N * N + 3): the weights, then `chance`, |D|² and 1."""
        members = self.weights.shape[1]
        anomalous = self.weights - self.weights.mean(axis=2, keepdims=True)
        trace = np.einsum("cnn->c", anomalous)
        scaled = self.s / np.sqrt(1 + (self.s**2).sum(axis=1, keepdims=True))
        kept = np.einsum("cp,cpn,pn->c", self.taper, scaled @ anomalous, scaled)
        whole = self.taper @ (scaled**2).sum(axis=1)
        along = np.divide(kept, whole, out=trace / (members - 1), where=whole > 0)  # tr BA / tr B
        chance, flat = (trace + 2 * along) / (members + 1), self.weights.reshape(len(trace), -1)
        return np.column_stack([flat, chance, _traceless_squares(anomalous), np.ones(len(trace))])


def _traceless_squares(anomalous: np.ndarray) -> np.ndarray:
    """|D|² of each A (..., N, N)."""
    trace = np.trace(anomalous, axis1=-2, axis2=-1)
    return (anomalous**2).sum(axis=(-2, -1)) - trace**2 / (anomalous.shape[-1] - 1)


def _weighed(
    block: Block, weigh: Weigh, pieces: Sequence[Departures], selector: Selector
) -> Iterator[_Weighed]:
    """The weights of each tile and layer. An observation of a parameter reaches them all."""
    local = Stacked.of(
        [p if _is_placed(p) else _everywhere(p, block, uncounted=True) for p in pieces]
    )
    placed = np.repeat([_is_placed(p) for p in pieces], [len(p.status) for p in pieces])
    turn = stacked_rows(local.locations)
    for (columns, seen, taper), targets in selector.select(block, local.locations, local.used):
        order = np.argsort(turn[seen])  # the serial filters take them in the table's order
        seen, taper = seen[order], taper[:, order]
        s = local.s[seen]
        weights = weigh(s, local.d[seen], taper)
        if s.shape[1] > len(weights[0]):  # sigma points: the state lacks H(x)'s further modes
            s = anomalies(s[:, : len(weights[0])].T).T
        yield _Weighed(columns, weights, targets, s, taper * placed[seen])


def _is_placed(piece: Departures) -> bool:
    return piece.locations is not None and piece.locations.points is not None


def _everywhere(piece: Departures, block: Block, uncounted: bool = False) -> Departures:
    assert piece.locations is not None
    points = np.zeros((len(piece.status), block.points.shape[1]))
    moved = replace(piece.locations, points=points, profile=EVERYWHERE, uncounted=uncounted)
    return replace(piece, locations=moved)
