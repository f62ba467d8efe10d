"""Strong coupling: one component's observations, with their H(x), lent to another's analysis.

H(x) is evaluated piece by piece on the lender's grid, so units, statuses and locality are its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xda.covariance.varying_inflation import AdaptiveInflation
from xda.engine.blocks.reach import Reach
from xda.engine.inflation.resolved import Inflating
from xda.engine.method import Method
from xda.engine.observed.innovations import Departures, compare
from xda.engine.step import Step
from xda.engine.transform.method import TransformMethod
from xda.errors import ObservationError
from xda.grid.layout import Arrays, Layout
from xda.grid.tasks import Result, Tasks
from xda.kernels.spatial.taper import taper as taper_at
from xda.obs.interpolation import Sample
from xda.obs.plan import Piece, Plan
from xda.obs.position import horizontal_position, vertical_position
from xda.obs.sources import Source
from xda.obs.status import Status
from xda.obs.table import VERTICAL_COLUMNS, Table


class Borrowed(Source):
    """Marks the pieces that another component evaluates and checks."""

    borrowed = True


@dataclass(frozen=True, eq=False)
class Loan:
    """What a component offers the others."""

    lender: str
    plan: Plan
    rows: np.ndarray  # (n,) of its observations, in the whole table
    samples: list[Result]  # of each piece, after the lender's prior inflation and background check
    weights: np.ndarray  # (n,) what is left of each one's vertical taper at the interface


def lend(name: str, step: Step, method: Method, rows: np.ndarray) -> Loan:
    weights = np.ones(len(rows))
    if isinstance(method, TransformMethod):
        reach = None
        if method.locality and any(isinstance(i, AdaptiveInflation) for i in method.inflations):
            reach = Reach.of(step, method.locality, method.stride)
        samples = Inflating(step, method.inflations, method.seed, reach).observe()
        taper = method.locality and method.locality.vertical
        for piece in step.plan.pieces if taper else ():
            field = piece.source.field
            # H(x) from elsewhere has no field, and is placed along the component's own levels.
            fields = [field] if field else step.setup.fields
            vertical = next((f.vertical for f in fields if f.vertical), None)
            levels = vertical_position(step.table.take(piece.rows), vertical) if vertical else None
            if taper and vertical and levels is not None:
                distance = np.nan_to_num(np.abs(levels - vertical.interface))
                weights[piece.rows] = taper_at(distance, *taper.profile(vertical.length))
    else:
        samples = step.plan.run(step.tasks, (step.trajectory or step).prior, step.table)
    found = compare(step, samples, None)
    reached = [weights[piece.rows] > 0 for piece in step.plan.pieces]
    checked = step.tasks.map(lent_sample, zip(samples, found, reached, strict=True))
    return Loan(name, step.plan, rows, checked, weights)


def lent_sample(sample: Sample, found: Departures, reached: np.ndarray) -> Sample:
    status = np.where((found.status == 0) & ~reached, np.int8(Status.OUT_OF_REACH), found.status)
    return Sample(sample.values, status)


class JointPlan(Plan):
    """A component's own pieces, then those that it borrows. Rows keep the whole table's order."""

    def __init__(
        self, own: Plan, table: Table, places: Sequence[np.ndarray], loans: Sequence[Loan]
    ) -> None:
        self.layout, self.table, self._own, self._rows = own.layout, table, own, places[0]
        self.origin = _origin(own, table, places, loans)
        self.quantities = [(places[0][rows], *rest) for rows, *rest in own.quantities]  # type: ignore[misc]
        self.pieces = [replace(piece, rows=places[0][piece.rows]) for piece in own.pieces]
        self.status = np.zeros(len(table), np.int8)
        self.status[places[0]] = own.status
        self.lent: list[Result] = []
        for loan, place in zip(loans, places[1:], strict=True):
            self.status[place] = loan.plan.status
            for piece in loan.plan.pieces:
                rows = place[piece.rows]
                points = None if piece.points is None else _points(own.layout, table.take(rows))
                self.pieces.append(Piece(piece.quantity, Borrowed(), rows, piece.within, points))

    def run(self, tasks: Tasks, arrays: Arrays, table: Table) -> list[Result]:
        return self._own.run(tasks, arrays, table.take(self._rows)) + self.lent


def borrowing(
    step: Step, method: TransformMethod, whole: Table, own: np.ndarray, loans: Sequence[Loan]
) -> tuple[Step, np.ndarray]:
    """A step that also sees the observations of `loans`, and its rows in the whole table."""
    rows = np.sort(np.concatenate([own, *(loan.rows for loan in loans)]))
    places = [np.searchsorted(rows, each) for each in (own, *(loan.rows for loan in loans))]
    table = whole.take(rows)
    for loan, place in zip(loans, places[1:], strict=True):
        table["error"][place] /= np.sqrt(np.where(loan.weights > 0, loan.weights, 1.0))
        for name in table.columns.keys() & VERTICAL_COLUMNS:  # they lie at the interface
            table[name][place] = np.nan
    plan = step.setup.kept.get(JointPlan)
    if plan is None or plan.origin != _origin(step.plan, table, places, loans):
        plan = step.setup.kept[JointPlan] = JointPlan(step.plan, table, places, loans)
        if method.locality is not None:
            _require_positions(plan, loans, len(step.plan.pieces))
    plan.lent = [sample for loan in loans for sample in loan.samples]
    path = step.trajectory and replace(step.trajectory, table=table, plan=plan)
    return replace(step, table=table, plan=plan, trajectory=path), rows


def _origin(own: Plan, table: Table, places: Sequence[np.ndarray], loans: Sequence[Loan]) -> list:
    """All that decides a JointPlan, which is kept for as long as this stays the same."""
    axes = [table[axis] for axis in own.layout.space.axes if axis in table]
    return [own, *(loan.plan for loan in loans), *(each.tobytes() for each in (*places, *axes))]


def _points(layout: Layout, table: Table) -> np.ndarray | None:
    position = horizontal_position(table, layout.space)
    points = None if position is None else layout.space.embed(position)
    return points if points is not None and np.isfinite(points).all() else None


def _require_positions(plan: JointPlan, loans: Sequence[Loan], first: int) -> None:
    originals = [(loan.lender, piece) for loan in loans for piece in loan.plan.pieces]
    for (lender, original), piece in zip(originals, plan.pieces[first:], strict=True):
        if original.points is not None and piece.points is None and plan.layout.space.axes:
            raise ObservationError(
                f"To be localised here, observations of {piece.quantity!r} in {lender!r} need "
                f"{' and '.join(plan.layout.space.axes)} too. Add that, or leave this pair out "
                "of `strong`."
            )
