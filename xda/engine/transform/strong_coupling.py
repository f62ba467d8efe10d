"""Strong coupling: one component's observations, with their H(x), enter another's analysis.

H(x) is evaluated piece by piece on the observed component's grid, so units, statuses and locality
are its own.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xda.covariance.inflation import AdaptiveInflation
from xda.engine.inflation.resolved import ResolvedInflation
from xda.engine.method import Method, unchanged
from xda.engine.observed.forms import forms_of, reads_logarithm, with_forms
from xda.engine.observed.innovations import Departures, compare
from xda.engine.step import Outcome, Outcomes, Step, Steps
from xda.engine.transform.method import TransformMethod
from xda.errors import ObservationError
from xda.grid.components import naming_component, require_same_members
from xda.grid.layout import Arrays, Layout
from xda.grid.tasks import Result, Tasks
from xda.kernels.spatial.taper import taper as taper_at
from xda.obs.plan import Piece, Plan
from xda.obs.position import horizontal_position, levels_along
from xda.obs.sample import Sample
from xda.obs.sources import Source
from xda.obs.status import Status
from xda.obs.table import VERTICAL_COLUMNS, Table


def assimilate_coupled(
    steps: Steps, methods: Mapping[str, Method | None], sources: Mapping[str, Sequence[str]]
) -> Outcomes:
    """Analyse each component with its own observations, and those of its `sources`."""
    for name, linked in sources.items():  # a forecast may have dropped members of only some
        require_same_members(
            {n: steps[n].prior.dataset for n in (name, *linked)}, "Strong coupling"
        )
    observed = {name for others in sources.values() for name in others}
    steps = _with_one_graph(steps, observed | {name for name in sources if sources[name]})
    shared = {}
    for name, step in steps.items():
        if name in observed and step.plan.pieces:
            with naming_component(name):
                shared[name] = _share(step, methods[name])

    outcomes, widened = {}, {}
    for name, step in steps.items():
        with naming_component(name):
            method = None if step.idle else methods[name]
            if others := [shared[other] for other in sources[name] if other in shared]:
                assert isinstance(method, TransformMethod)
                step = widened[name] = _also_seeing(step, method, others)
            outcomes[name] = unchanged(step) if method is None else method.assimilate(step)
    return {name: _own_report(steps[name], outcomes, widened) for name in steps}


def _with_one_graph(steps: Steps, linked: set[str]) -> Steps:
    """If any component is lazy, those whose tasks refer to each other's join its graph."""
    lazy = next((step.tasks for step in steps.values() if step.tasks.lazy), None)
    if lazy is None:
        return steps
    return steps | {
        name: replace(
            step, tasks=lazy, trajectory=step.trajectory and replace(step.trajectory, tasks=lazy)
        )
        for name, step in steps.items()
        if name in linked
    }


def _own_report(step: Step, outcomes: Outcomes, widened: Steps) -> Outcome:
    """An observation is reported by its own component, and is used if any component used it."""
    outcome, rows = outcomes[step.component], step.table.rows
    results = dict(outcome.results)
    if step.component in widened:
        own = np.searchsorted(widened[step.component].table.rows, rows)
        results = {key: column[own] for key, column in results.items()}
    for name, other in widened.items():
        if name != step.component and len(rows) and rows[0] in other.table.rows:
            elsewhere = outcomes[name].results["status"][np.searchsorted(other.table.rows, rows)]
            results["status"] = np.where(elsewhere == 0, np.int8(0), results["status"])
    return replace(outcome, results=results)


@dataclass(frozen=True, eq=False)
class _Shared:
    """A component's observations, as the others see them."""

    step: Step
    samples: list[Result]  # of each piece, after its own prior inflation and background check
    taper: np.ndarray  # (n,) what is left of each one's vertical taper at the interface
    inflated: bool  # by a filter of its own. If not, it is inflated like what it updates


def _share(step: Step, method: Method | None) -> _Shared:
    if isinstance(method, TransformMethod):
        adaptive = any(isinstance(each, AdaptiveInflation) for each in method.inflations)
        reach = method.reach(step) if adaptive else None
        samples = ResolvedInflation(step, method.inflations, method.seed, reach).observe()
        taper = _taper_to_interface(step, method)
    else:
        samples, taper = with_forms(step, step.observe(), forms_of(step)), np.ones(len(step.table))
    reached = [taper[piece.rows] > 0 for piece in step.plan.pieces]
    jobs = zip(samples, compare(step, samples), reached, strict=True)
    return _Shared(
        step, step.tasks.map(shared_sample, jobs), taper, isinstance(method, TransformMethod)
    )


def _taper_to_interface(step: Step, method: TransformMethod) -> np.ndarray:
    values, taper = np.ones(len(step.table)), method.locality and method.locality.vertical
    if not taper:
        return values
    for piece in step.plan.pieces:
        # H(x) from elsewhere has no field, and is placed along the component's own levels.
        fields = [piece.source.field] if piece.source.field else step.setup.fields
        vertical = next((field.vertical for field in fields if field.vertical), None)
        if vertical:
            levels = levels_along(step.table.take(piece.rows), vertical, step.setup.layout)
            distance = np.nan_to_num(np.abs(levels - vertical.interface))
            values[piece.rows] = taper_at(distance, *taper.profile(vertical.length))
    return values


def shared_sample(sample: Sample, own: Departures, reached: np.ndarray) -> Sample:
    status = np.where((own.status == 0) & ~reached, np.int8(Status.OUT_OF_REACH), own.status)
    return replace(sample, status=status)


def _also_seeing(step: Step, method: TransformMethod, others: Sequence[_Shared]) -> Step:
    """The step with the observations of `others` too, in the order of the whole table."""
    parts = [step, *(other.step for other in others)]
    rows = np.sort(np.concatenate([part.rows for part in parts]))
    places = [np.searchsorted(rows, part.rows) for part in parts]
    table = step.all_observations.take(rows)
    for other, place in zip(others, places[1:], strict=True):
        table["error"][place] /= np.sqrt(np.where(other.taper > 0, other.taper, 1.0))
        for name in table.columns.keys() & VERTICAL_COLUMNS:  # they lie at the interface
            table[name][place] = np.nan

    positions = [table[axis] for axis in step.setup.layout.space.axes if axis in table]
    plan = step.setup.cached(
        _JointPlan,
        lambda: _JointPlan(table, step, others, places, localised=method.locality is not None),
        *(part.plan for part in parts),
        *(array.tobytes() for array in (*places, *positions)),
    )
    plan.foreign_samples = [sample for other in others for sample in other.samples]
    trajectory = step.trajectory and replace(step.trajectory, table=table, plan=plan)
    return replace(step, table=table, plan=plan, trajectory=trajectory, joined=parts)


class _Foreign(Source):
    """Marks the pieces that another component evaluates and checks."""

    from_other_component = True

    def __init__(self, inflated: bool, logarithm: bool) -> None:
        self._inflated, self.reads_logarithm = inflated, logarithm

    @property
    def lacks_inflation(self) -> bool:
        return not self._inflated


class _JointPlan(Plan):
    """The pieces of a step, then those of other components, at `places` in a table."""

    def __init__(
        self,
        table: Table,
        step: Step,
        others: Sequence[_Shared],
        places: Sequence[np.ndarray],
        localised: bool,
    ) -> None:
        own, place = step.plan, places[0]
        self.layout, self.table, self._own, self._rows = own.layout, table, own, place
        self.quantities = own.quantities  # for their sources; their rows are those of `own`
        self.pieces = [replace(piece, rows=place[piece.rows]) for piece in own.pieces]
        self.foreign_samples: list[Result] = []
        self.status = np.zeros(len(table), np.int8)
        self.status[place] = own.status
        for shared, place in zip(others, places[1:], strict=True):
            other = shared.step
            self.status[place] = other.plan.status
            for piece in other.plan.pieces:
                rows, points = place[piece.rows], None
                if piece.points is not None:
                    points = _points(own.layout, table.take(rows))
                    if points is None and localised and own.layout.space.axes:
                        raise _unplaced(piece, other.component, own.layout)
                source = _Foreign(shared.inflated, reads_logarithm(other, piece))
                self.pieces.append(Piece(piece.quantity, source, rows, piece.within, points))

    def run(self, tasks: Tasks, arrays: Arrays, table: Table) -> list[Result]:
        return self._own.run(tasks, arrays, table.take(self._rows)) + self.foreign_samples

    def inputs(
        self, tasks: Tasks, arrays: Arrays, table: Table, variables: Collection[str]
    ) -> dict[int, Result]:
        return self._own.inputs(tasks, arrays, table.take(self._rows), variables)


def _points(layout: Layout, table: Table) -> np.ndarray | None:
    position = horizontal_position(table, layout.space)
    points = None if position is None else layout.space.embed(position)
    return points if points is not None and np.isfinite(points).all() else None


def _unplaced(piece: Piece, component: str, layout: Layout) -> ObservationError:
    return ObservationError(
        f"To be localised here, observations of {piece.quantity!r} in {component!r} need "
        f"{' and '.join(layout.space.axes)} too. Add that, or leave this pair out of `strong`."
    )
