"""The local analysis: in each block, select the observations, weigh, and apply the weights."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from xda.covariance.inflation import anomalies
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.select import Locations, Selector
from xda.engine.blocks.update import BlockKernel, block_kernel
from xda.engine.blocks.variable import Block, BlockVariable, VariableSettings
from xda.engine.observed.innovations import Departures, Stacked
from xda.engine.observed.samples import SampleVariable
from xda.engine.step import Step
from xda.engine.transform.parameters import (
    Weigh,
    mean_weights,
    parameter_of,
    summed_weights,
    transform_parameters,
)
from xda.engine.transform.stride import (
    NodeRuns,
    nodes_of_blocks,
    nodes_of_piece,
    transform_coarsely,
)
from xda.grid.blocks import TILE_COLUMNS, block_slices
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.space import Space
from xda.grid.layout import Field
from xda.grid.tasks import Result
from xda.kernels.ensemble.apply import apply_weights
from xda.kernels.ensemble.etkf import shorten
from xda.kernels.threads import single_threaded_blas
from xda.memory import require_memory
from xda.obs.sample import Sample

System: TypeAlias = tuple[np.ndarray, np.ndarray]  # S and d


def transform_locally(
    block: Block, weigh: Weigh, pieces: list[Departures], selector: Selector
) -> None:
    """The LETKF's loop, for any weight function."""
    if not pieces:
        return
    local = Stacked.of(pieces)
    for (columns, seen, taper), targets in selector.select(block, local.locations, local.used):
        weights = weigh(local.s.take(seen, axis=0), local.d[seen], taper)
        for target in targets:
            apply_weights(target.variable.values, columns, weights, target.first, target.last)
            target.mark_reached(columns)


def transform_globally(block: Block, weights: list[np.ndarray | None]) -> None:
    """Apply one matrix (N, N) to all of each variable and its companions."""
    for variable, matrix in block.paired(weights):
        if matrix is not None:
            values = variable.values.reshape(len(matrix), -1)
            centred = anomalies(values)
            values += matrix.T @ centred - centred
            variable.reached[:] = True


def require_room(members: int, columns: int) -> None:
    """Refuse so many members that the weights (N, N) of a tile's columns could not be held."""
    matrices = min(columns, TILE_COLUMNS) + 3  # the rest are the solver's
    require_memory(
        8.0 * members**2 * matrices,
        f"The weights of {members:,} members",
        "Use fewer, or a method without such weights: a localised EAKF, or a particle filter.",
    )


class LocalAnalysis:
    """Gives each block its kernel: with local weights where possible, else with global ones."""

    def __init__(
        self, step: Step, weigh: Weigh, departures: list[Result], reach: Reach | None
    ) -> None:
        self.step, self.weigh, self.departures, self.reach = step, weigh, departures, reach
        self._weights: dict[tuple[int, ...], Result] = {}

    @property
    def tracks(self) -> bool:
        """Whether only the blocks can tell which observations were used."""
        return tracks_observations(self.step, self.reach)

    def figures(self) -> dict[str, Result]:
        """The method's diagnostics, once the kernels have been made."""
        return {}

    def kernels(self, grid: Grid) -> list[Result]:
        step, reach = self.step, self.reach
        if reach is None or not grid.positions:
            kernel = self.unplaced_kernel(step.setup.groups[grid])
            return [kernel] * len(block_slices(step.setup.blocks(grid)))
        if reach.stride > 1:
            return [
                self._coarse_kernel(nodes, reach.selector_of(step, grid, ("nodes", block)))
                for block, nodes in enumerate(nodes_of_blocks(reach, grid))
            ]
        return [
            self.local_kernel(near, reach.selector_of(step, grid, block))
            for block, near in enumerate(reach.near(grid))
        ]

    def local_kernel(self, near: list[int], selector: Selector) -> Result:
        """The kernel of a block that these pieces may reach."""
        pieces = [self.departures[index] for index in near]
        return block_kernel(self.step, transform_locally, self.weigh, pieces, selector)

    def unplaced_kernel(self, fields: Sequence[Field], by_level: bool = True) -> Result:
        """The kernel of variables that have no positions, or of any if nothing is localised."""
        reach, names = self.reach, [field.name for field in fields]
        if reach is None:
            return self.global_kernel(names)
        by_level = by_level and reach.is_vertical and any(field.vertical for field in fields)
        horizontal = reach.differs_by_place
        if not (by_level or horizontal):
            return self.global_kernel(names)
        return self.parameter_kernel(fields, by_level, reach.placed if horizontal else [])

    def parameter_kernel(
        self, fields: Sequence[Field], by_level: bool, placed: list[int]
    ) -> Result:
        """That of parameters, which are estimated at the observations of the `placed` pieces."""
        assert self.reach is not None
        reach, step, means = self.reach, self.step, dict[Field, list]()
        direct = sorted(set(range(len(self.departures))) - set(placed))
        alike: dict[tuple, list[Field]] = {}  # these share their solves
        for field in fields:
            key = frozenset(reach.updating(field.name)), by_level and field.vertical
            alike.setdefault(key, []).append(field)
        for (seen, _), group in alike.items():
            parameters, jobs = [parameter_of(step, field, by_level) for field in group], []
            for index in sorted(seen.intersection(placed)):
                near = reach.reaching(reach.locations[index].points) + direct
                own, pieces = self.departures[index], [self.departures[other] for other in near]
                jobs.append(
                    (self.weigh, parameters, own, pieces, step.setup.layout.space, reach.selector)
                )
            total = step.tasks.reduce(sum, step.tasks.map(summed_weights, jobs))
            for number, (field, parameter) in enumerate(zip(group, parameters, strict=True)):
                means[field] = [parameter, {}]
                if jobs:
                    (own_total,) = step.tasks.item([total], number)
                    means[field][1] = step.tasks.call(mean_weights, parameter, own_total)
        pieces = [self.departures[index] for index in direct]
        ordered = [means[field] for field in fields]
        return block_kernel(step, transform_parameters, self.weigh, ordered, pieces, reach.selector)

    def global_kernel(self, names: Sequence[str]) -> Result:
        """The kernel of variables that are not localised."""
        weights = [self.global_weights(name) for name in names]
        return block_kernel(self.step, transform_globally, weights)

    def global_weights(self, name: str) -> Result:
        """Weights from all the observations that may update a variable."""
        seen = tuple(self.reach.updating(name) if self.reach else range(len(self.departures)))
        if seen not in self._weights:
            system = self.system(seen)
            self._weights[seen] = self.step.tasks.call(global_weights, self.weigh, system)
        return self._weights[seen]

    def system(self, seen: tuple[int, ...]) -> Result:
        """The S and d of some pieces, for global weights."""
        tasks = self.step.tasks
        systems = tasks.map(as_system, [(self.departures[index], tasks.lazy) for index in seen])
        return tasks.reduce(merge_systems, systems)

    def at_observations(self, index: int, sample: Result, settings: VariableSettings) -> Result:
        """A piece's H(x), analysed as a variable with these settings would be at its places."""
        nodes = self.reach and nodes_of_piece(self.reach, index)
        if self.reach and nodes:
            kernel = self._coarse_kernel(nodes, self.reach.selector)
        else:
            kernel = self.kernel_at(index, settings.name)
        own, space = self.departures[index], self.step.setup.layout.space
        return self.step.tasks.call(analyse_sample, sample, own, space, settings, kernel)

    def kernel_at(self, index: int, name: str) -> Result:
        """The kernel of a variable whose columns are a piece's observations, without any stride."""
        reach = self.reach
        if reach is not None and (points := reach.locations[index].points) is not None:
            return self.local_kernel(reach.reaching(points), reach.selector)
        own = [field for field in self.step.setup.fields if field.name == name]
        return self.unplaced_kernel(own, by_level=False) if own else self.global_kernel([name])

    def _coarse_kernel(self, nodes: NodeRuns, selector: Selector) -> Result:
        pieces = [self.departures[index] for index in nodes.pieces]
        return block_kernel(self.step, transform_coarsely, self.weigh, pieces, selector, nodes.runs)


def tracks_observations(step: Step, reach: Reach | None) -> bool:
    """Whether some may get no weight. They all act on a parameter, or on correlated neighbours."""
    if reach is None or not reach.selector.may_drop or not len(step.table):
        return False
    placed = all(grid.positions for grid in step.setup.groups)
    return placed and step.setup.options.error_correlation is None


def analyse_sample(
    sample: Sample, own: Departures, space: Space, settings: VariableSettings, kernel: BlockKernel
) -> Sample:
    """Run a kernel on a block whose columns are a piece's observations."""
    observed = SampleVariable(sample, settings)
    (done,) = analyse_at(own.locations, slice(None), space, lambda *z: [observed.open(*z)], kernel)
    return Sample(observed.close(done), sample.status)


def analyse_at(
    where: Locations | None,
    rows: np.ndarray | slice,
    space: Space,
    variables: Callable[[str | None, np.ndarray | None], list[BlockVariable]],
    kernel: BlockKernel,
) -> list[BlockVariable]:
    """Run a kernel at some observations, on the `variables` made with their measure and levels."""
    measure = levels = None
    if where is not None and where.levels:
        measure = max(where.levels, key=lambda name: np.isfinite(where.levels[name]).sum())
        levels = where.levels[measure][None, rows]
    points = () if where is None or where.points is None else where.points[rows]
    block = Block(space, points, variables(measure, levels))
    with single_threaded_blas():
        kernel(block)
    return block.variables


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
