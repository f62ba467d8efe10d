"""H of each vertical mode of a nominal covariance, so that an operator may read any levels.

A term's factor f has the modes f r_1, ..., f r_R, where r are its vertical `rows`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from xda.covariance.localization import Localization
from xda.covariance.models.base import Term
from xda.engine.blocks.reach import Reach
from xda.engine.step import Step
from xda.grid.layout import Arrays, Field
from xda.grid.tasks import Result
from xda.methods.kalman.local_oi_places import at_one_place
from xda.obs.plan import Quantity
from xda.obs.sample import Sample
from xda.obs.sources import Interpolated, PieceInputs
from xda.obs.status import Status, flag

_STEP = 1e-4  # of an operator's central differences, as a share of the errors


def mode_count(term: Term) -> int:
    return 1 if term.root is None else term.root.shape[1]


def observe_modes(terms: list[Term], localization: Localization, step: Step) -> list[Result]:
    """For each piece of a factor ensemble: H(x), and then H(x) + H f r by term, factor and mode."""
    plan, tasks = step.plan, step.tasks
    plain = all(isinstance(s, Interpolated) and s.operator is None for _, s, _ in plan.quantities)
    if plain and all(term.root is None for term in terms):
        return step.observe()
    # A whole error away from the state, an operator may be undefined.
    samples = step.observe(None if plain else _scaled(step, lambda field: np.zeros(())))
    shapes = tuple((term.count, mode_count(term)) for term in terms)
    layout, changes = step.setup.layout, []
    weights = {name: _weights(terms, layout.field(name)) for name in layout.state_variables()}
    for quantity in plan.quantities:
        rows, source, conversions = quantity
        if isinstance(source, Interpolated):
            inputs = source.inputs(tasks, step.prior, step.table.take(rows), conversions)
            own = tuple(weights.get(part.field.name) for part in source.parts)
            read = zip(*(part.rows_read() for part in source.parts), strict=True)
            changes += tasks.map(
                _of_inputs, [(*pair, own) for pair in zip(inputs, read, strict=True)]
            )
        elif source.pieces:
            found = _of_function(terms, step, quantity, weights)
            changes += at_one_place(terms, step, quantity, Reach.of(step, localization), found)
    return tasks.map(_widened, [(*pair, shapes) for pair in zip(samples, changes, strict=True)])


def _scaled(step: Step, scale: Callable[[Field], np.ndarray]) -> Arrays:
    """A factor ensemble with its factors multiplied."""
    layout, moved = step.setup.layout, {}
    for name in layout.state_variables():
        x = step.prior[name][:1]
        moved[name] = x + (step.prior[name] - x) * scale(layout.field(name))
    return step.prior.replace(moved)


def _weights(terms: list[Term], field: Field) -> np.ndarray:
    """r (modes, members, rows) for each member of the factor ensemble; 0 where it has no mode."""
    shape = max(map(mode_count, terms)), 1 + sum(term.count for term in terms)
    weights, first = np.zeros((*shape, int(np.prod(field.row_shape)))), 1
    for term in terms:
        own = weights[: mode_count(term), first : first + term.count]
        if term.root is None or term.rows is None:
            own[:] = 1
        elif field.name in term.rows:
            own[:] = term.rows[field.name].T[:, None]
        first += term.count
    return weights


def _of_inputs(
    inputs: PieceInputs, rows: tuple[np.ndarray, ...], weights: tuple[np.ndarray | None, ...]
) -> np.ndarray:
    """H f r (n, members, modes), from the points that a piece reads and the `rows` they lie in."""

    def hx(mode: int, size: float) -> np.ndarray:
        moved = []
        for part, row, r in zip(inputs.parts, rows, weights, strict=True):
            values = part.stencil.screened(part.values, part.mask)
            x = values[:, :1]
            moved.append(values if r is None else x + size * (values - x) * r[mode].T[row])
        return inputs.hx(moved)

    size = 1.0 if inputs.bound is None else _STEP
    modes = range(max(1 if r is None else len(r) for r in weights))
    return np.stack([(hx(k, size) - hx(k, -size)) / (2 * size) for k in modes], axis=-1)


def _of_function(
    terms: list[Term], step: Step, quantity: Quantity, weights: dict[str, np.ndarray]
) -> list[Result]:
    """The same for each piece of a function of the whole state, which must read one place."""
    table = step.table.take(quantity.rows)

    def run(scale: Callable[[Field], np.ndarray]) -> list[Result]:
        return quantity.source.run(step.tasks, _scaled(step, scale), table)

    def of_mode(mode: int, size: float, field: Field) -> np.ndarray:
        flat = (1,) * (len(field.shape) - len(field.row_shape))
        return size * weights[field.name][mode].reshape(-1, *field.row_shape, *flat)

    modes = range(max(map(mode_count, terms)))
    runs = [run(partial(of_mode, k, size)) for k in modes for size in (_STEP, -_STEP)]
    return step.tasks.map(_differenced, [(list(own),) for own in zip(*runs, strict=True)])


def _differenced(runs: list[Sample]) -> np.ndarray:
    pairs = zip(runs[::2], runs[1::2], strict=True)
    return np.stack([(up.values - down.values) / (2 * _STEP) for up, down in pairs], axis=-1)


def _widened(sample: Sample, changes: np.ndarray, shapes: tuple[tuple[int, int], ...]) -> Sample:
    """`shapes` are the factors and modes of each term. `sample` is of the ensemble itself."""
    count, first = len(changes), 1
    size = 1 + sum(factors for factors, _ in shapes), max(modes for _, modes in shapes)
    changes, parts = np.broadcast_to(changes, (count, *size)), [np.zeros((count, 1))]
    for factors, modes in shapes:
        parts.append(changes[:, first : first + factors, :modes].reshape(count, -1))
        first += factors
    values, status = sample.values[:, :1] + np.hstack(parts), sample.status.copy()
    flag(status, ~np.isfinite(values).all(axis=1), Status.OPERATOR_UNDEFINED)
    return Sample(values, status)
