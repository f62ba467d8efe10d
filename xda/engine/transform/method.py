"""Ensemble methods that select observations, weigh the members, and apply the weights."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from xda.covariance.inflation import Inflation, Inflations, anomalies, as_inflations
from xda.covariance.localization import Localization, Taper, as_localization
from xda.engine.blocks.mapping import Block, Companion, Identity, Kernel, map_together
from xda.engine.blocks.reach import Reach, Rules
from xda.engine.blocks.select import select, stacked
from xda.engine.blocks.values import OBSERVED, Slab, Treatment
from xda.engine.inflation.resolved import Inflating
from xda.engine.method import Method, Outcome
from xda.engine.observed.innovations import Departures, compare, report
from xda.engine.observed.whitening import whiten
from xda.engine.step import Step
from xda.engine.transform.stride import transform_coarsely
from xda.engine.transform.weights import Weighing
from xda.errors import SettingsError
from xda.grid.blocks import block_slices
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.space import Space
from xda.grid.layout import Arrays
from xda.grid.tasks import Result
from xda.kernels.ensemble.apply import apply_weights
from xda.kernels.ensemble.etkf import shorten
from xda.kernels.threads import single_threaded_blas
from xda.obs.interpolation import Sample

# (S (p, N), d (p,), taper (c, p)) -> W (c, N, N); posterior = mean + anomalies @ W
Weigh: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
System: TypeAlias = tuple[np.ndarray, np.ndarray]  # S and d


class TransformMethod(Method):
    """A method that is a weight function. Subclasses are dataclasses that define `weigh`."""

    localization: Taper | Localization | None = None
    inflation: Inflations = None
    rotate: bool = False
    seed: int = 0
    weights: bool = False
    stride: int = 1

    def __post_init__(self) -> None:
        _ = self.locality, self.inflations  # refuses what is neither
        self._check_choice("rotate", False, True)
        self._check_choice("weights", False, True)
        self._check_integer("seed", 0)
        self._check_integer("stride")
        if self.stride > 1 and (self.locality is None or self.locality.horizontal is None):
            raise self._refuse("stride", "1 unless there is horizontal localisation")

    @cached_property
    def locality(self) -> Localization | None:
        return as_localization(self.localization)

    @cached_property
    def inflations(self) -> tuple[Inflation, ...]:
        return as_inflations(self.inflation)

    def weigh(self, s: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def prepare(self, step: Step, found: list[Result], reach: Reach | None) -> list[Result]:
        """The Departures that `weigh` gets rows of. Their innovations may gain columns."""
        return found

    def work(self, step: Step, found: list[Result], reach: Reach | None) -> "Transform":
        return Transform(step, self.weigh, self.prepare(step, found, reach), reach)

    def assimilate(self, step: Step) -> Outcome:
        return self.assimilate_with(step, ())[0]

    def assimilate_with(
        self, step: Step, companions: Sequence[Companion]
    ) -> tuple[Outcome, list[Arrays]]:
        """The analysis, and what its weights make of other ensembles."""
        step.require_ensemble(self)
        reach = None if self.locality is None else Reach.of(step, self.locality, self.stride)
        inflating = Inflating(step, self.inflations, self.seed, reach)
        samples = inflating.observe()
        found = compare(step, samples, reach)
        work = self.work(step, whiten(step, found), reach)
        vertical = reach is not None and bool(reach.rules.vertical)
        rotation, state = self._rotation(step), Companion(step.prior, inflating.on_state)
        weighing = Weighing(step, reach, self.inflations, rotation) if self.weights else None
        riders: list[Companion | Identity] = [*companions, *(weighing.riders if weighing else ())]
        (updated, *others), counts = map_together(step, state, riders, work, vertical, rotation)
        posterior = step.prior.replace(updated)
        series = {"weights": weighing.labelled(others, work)} if weighing else {}
        after = (
            list(samples) if step.trajectory else step.plan.run(step.tasks, posterior, step.table)
        )
        for index, piece in enumerate(step.plan.pieces):
            if step.trajectory or not piece.source.follows_state:
                after[index] = work.at_observations(index, samples[index], inflating.on_samples)
        outcome = Outcome(posterior, report(step, found, after), counts, series=series)
        moved = [each.arrays.replace(new) for each, new in zip(companions, others, strict=False)]
        return inflating.learn(outcome, found), moved

    def _rotation(self, step: Step) -> tuple | None:
        """What keys this analysis's rotation, if it has one."""
        if not self.rotate or not len(step.table):
            return None
        setup = step.setup
        if setup.options.variables is not None:
            left = set(setup.layout.state_variables()) - {field.name for field in setup.fields}
            if left:
                raise SettingsError(
                    f"rotate=True mixes the members, which would no longer match {min(left)!r}, "
                    "as that is not analysed. Analyse it too, or do not rotate."
                )
        return self.seed, step.cycle


class Transform:
    """The kernel and inputs of each block: local weights where possible, else global ones."""

    def __init__(self, step: Step, weigh: Weigh, found: list[Result], reach: Reach | None) -> None:
        self.step, self.weigh, self.found, self.reach = step, weigh, found, reach
        self._weights: dict[tuple[int, ...], Result] = {}

    def __call__(self, grid: Grid) -> tuple[Kernel, list[tuple]]:
        step, reach = self.step, self.reach
        if reach is not None and grid.positions and reach.stride > 1:
            return transform_coarsely, [
                (*self.local_inputs(near), reach.rules, reach.memory(step, grid, b, True), runs)
                for b, (runs, near) in enumerate(reach.nodes(grid))
            ]
        if reach is not None and grid.positions:
            return self.local_kernel, [
                (*self.local_inputs(near), reach.rules, reach.memory(step, grid, b))
                for b, near in enumerate(reach.near(grid))
            ]
        weights = [self._global_weights(field.name) for field in step.setup.groups[grid]]
        return self.global_kernel, [(weights,)] * len(block_slices(step.setup.blocks(grid)))

    @property
    def local_kernel(self) -> Kernel:
        return transform_locally

    @property
    def global_kernel(self) -> Kernel:
        return transform_globally

    def local_inputs(self, near: list[int]) -> tuple:
        """What the local kernel needs of some pieces."""
        return self.weigh, [self.found[i] for i in near]

    def system(self, seen: tuple[int, ...]) -> Result:
        """The S and d of some pieces, for global weights."""
        tasks = self.step.tasks
        systems = tasks.map(as_system, [(self.found[i], tasks.lazy) for i in seen])
        return tasks.reduce(merge_systems, systems)

    def _global_weights(self, name: str) -> Result:
        """Weights from all the observations that may update a variable."""
        tasks, seen = self.step.tasks, tuple(range(len(self.found)))
        if self.reach is not None:
            seen = tuple(i for i in seen if self.reach.places[i].may_update(name))
        if seen not in self._weights:
            self._weights[seen] = tasks.call(global_weights, self.weigh, self.system(seen))
        return self._weights[seen]

    def at_observations(self, index: int, sample: Result, inflations: tuple) -> Result:
        """A piece's posterior H(x), found by analysing its prior H(x) like any other variable."""
        step, reach = self.step, self.reach
        after = tuple(inflation for inflation in inflations if not inflation.acts_on_prior)
        treatment = Treatment(OBSERVED, 1, after, step.cycle is not None)
        if reach is None or reach.places[index].points is None:
            inputs: tuple = (self.global_kernel, [self._global_weights(OBSERVED)])
        elif coarse := reach.nodes_of_piece(index):
            near = self.local_inputs(coarse[1])
            inputs = (transform_coarsely, *near, reach.rules, None, coarse[0])
        else:
            near = self.local_inputs(reach.near_piece(index))
            inputs = (self.local_kernel, *near, reach.rules, None)
        space = step.setup.layout.space
        return step.tasks.call(analyse_sample, sample, self.found[index], space, treatment, *inputs)


def analyse_sample(
    sample: Sample,
    own: Departures,
    space: Space,
    treatment: Treatment,
    kernel: Kernel,
    *inputs: Any,
) -> Sample:
    place, levels = own.place, None
    if place is not None and place.levels:
        measure = max(place.levels, key=lambda name: np.isfinite(place.levels[name]).sum())
        treatment, levels = replace(treatment, measure=measure), place.levels[measure][None]
    slab = Slab(treatment, sample.values.T, levels=levels)
    with single_threaded_blas():
        kernel(
            Block(space, () if place is None or place.points is None else place.points, [slab]),
            *inputs,
        )
    return Sample(np.ascontiguousarray(slab.close()[0].T), sample.status)


def transform_locally(
    block: Block, weigh: Weigh, found: list[Departures], rules: Rules, memory: list | None
) -> None:
    if not found:
        return
    s, d, used, places = stacked(found)
    for columns, rows, taper, targets in select(block, places, used, rules, memory):
        weights = weigh(s.take(rows, axis=0), d[rows], taper)
        for slab, first, last in targets:
            apply_weights(slab.values, columns, weights, first, last)
            slab.reached[first:last, columns] = True


def transform_globally(block: Block, weights: list[np.ndarray | None]) -> None:
    by_name = dict(zip(dict.fromkeys(slab.name for slab in block.slabs), weights, strict=True))
    for slab in block.slabs:
        if (matrix := by_name[slab.name]) is not None:
            values = slab.values.reshape(len(matrix), -1)
            centred = anomalies(values)
            values += matrix.T @ centred - centred
            slab.reached[:] = True


def as_system(piece: Departures, lazy: bool) -> System:
    """The used rows of S and d."""
    used = piece.status == 0
    system = piece.anomalies[used], piece.innovations[used]
    return merge_systems([system]) if lazy else system


def merge_systems(systems: list[System]) -> System:
    """Stack systems, and shorten a long one without changing S'S or S'd."""
    if not systems:
        return np.empty((0, 0)), np.empty(0)
    s, d = systems[0] if len(systems) == 1 else map(np.concatenate, zip(*systems, strict=True))
    if len(s) <= 8 * s.shape[1]:
        return s, d
    with single_threaded_blas():
        return shorten(s, d)


def global_weights(weigh: Weigh, system: System) -> np.ndarray | None:
    """W (N, N), or None if no observation is used."""
    s, d = system
    if not len(s):
        return None
    with single_threaded_blas():
        return weigh(s, d, np.ones((1, len(s))))[0]
