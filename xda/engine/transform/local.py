"""The local analysis: in each block, select the observations, weigh, and apply the weights."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from xda.covariance.inflation import Inflation, anomalies
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.select import Selector
from xda.engine.blocks.update import BlockKernel, block_kernel
from xda.engine.blocks.variable import OBSERVED, Block, BlockVariable, VariableSettings
from xda.engine.observed.innovations import Departures, Stacked
from xda.engine.step import Step
from xda.engine.transform.stride import (
    NodeRuns,
    nodes_of_blocks,
    nodes_of_piece,
    transform_coarsely,
)
from xda.grid.blocks import block_slices
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.space import Space
from xda.grid.tasks import Result
from xda.kernels.ensemble.apply import apply_weights
from xda.kernels.ensemble.etkf import shorten
from xda.kernels.threads import single_threaded_blas
from xda.obs.interpolation import Sample

# (S (p, N), d (p,), taper (c, p)) -> W (c, N, N); posterior = mean + anomalies @ W
Weigh: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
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
    """Apply one matrix (N, N) to all of each variable, and to its companions."""
    names = dict.fromkeys(variable.name for variable in block.variables)
    by_name = dict(zip(names, weights, strict=True))
    for variable in block.variables:
        if (matrix := by_name[variable.name]) is not None:
            values = variable.values.reshape(len(matrix), -1)
            centred = anomalies(values)
            values += matrix.T @ centred - centred
            variable.reached[:] = True


class LocalAnalysis:
    """Gives each block its kernel: with local weights where possible, else with global ones."""

    def __init__(
        self, step: Step, weigh: Weigh, departures: list[Result], reach: Reach | None
    ) -> None:
        self.step, self.weigh, self.departures, self.reach = step, weigh, departures, reach
        self._weights: dict[tuple[int, ...], Result] = {}

    def kernels(self, grid: Grid) -> list[Result]:
        step, reach = self.step, self.reach
        if reach is None or not grid.positions:
            kernel = self.global_kernel([field.name for field in step.setup.groups[grid]])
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

    def at_observations(
        self, index: int, sample: Result, inflations: tuple[Inflation, ...]
    ) -> Result:
        """A piece's posterior H(x), found by analysing its prior H(x) like any other variable."""
        step, reach = self.step, self.reach
        if reach is None or (points := reach.locations[index].points) is None:
            kernel = self.global_kernel([OBSERVED])
        elif nodes := nodes_of_piece(reach, index):
            kernel = self._coarse_kernel(nodes, reach.selector)
        else:
            kernel = self.local_kernel(reach.reaching(points), reach.selector)
        after = tuple(inflation for inflation in inflations if not inflation.acts_on_prior)
        settings = VariableSettings(OBSERVED, inflations=after, cycling=step.cycle is not None)
        own, space = self.departures[index], step.setup.layout.space
        return step.tasks.call(analyse_sample, sample, own, space, settings, kernel)

    def _coarse_kernel(self, nodes: NodeRuns, selector: Selector) -> Result:
        pieces = [self.departures[index] for index in nodes.pieces]
        return block_kernel(self.step, transform_coarsely, self.weigh, pieces, selector, nodes.runs)


def analyse_sample(
    sample: Sample, own: Departures, space: Space, settings: VariableSettings, kernel: BlockKernel
) -> Sample:
    """Run a kernel on a block whose columns are a piece's observations."""
    where, levels = own.locations, None
    if where is not None and where.levels:
        measure = max(where.levels, key=lambda name: np.isfinite(where.levels[name]).sum())
        settings, levels = replace(settings, measure=measure), where.levels[measure][None]
    variable = BlockVariable(settings, sample.values.T, levels=levels)
    points = () if where is None or where.points is None else where.points
    with single_threaded_blas():
        kernel(Block(space, points, [variable]))
    return Sample(np.ascontiguousarray(variable.close()[0].T), sample.status)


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
