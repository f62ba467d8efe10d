"""Adding one increment to every member, and H of the members' mean before and after."""

from collections.abc import Mapping

import numpy as np

from xda.engine.blocks.mapping import split_columns
from xda.engine.blocks.update import block_kernel, update_state
from xda.engine.blocks.variable import Block
from xda.engine.observed.innovations import member_values, moments
from xda.engine.step import Companion, Step
from xda.grid.horizontal.base import Grid
from xda.grid.layout import Array, Arrays
from xda.grid.tasks import Result, Tasks
from xda.obs.sample import Sample


def add_increments(step: Step, increments: Mapping[str, Array]) -> tuple[Arrays, Array]:
    """Add (1, *field.shape) to every member, within masks and bounds, and count what happened."""

    def kernels(grid: Grid) -> list[Result]:
        chunks, fields = step.setup.blocks(grid), step.setup.groups[grid]
        parts = [split_columns(step.tasks, increments[field.name], chunks) for field in fields]
        return [block_kernel(step, _add, *own) for own in zip(*parts, strict=True)]

    updated = update_state(step, Companion(step.prior), kernels)
    return updated.state, updated.counts


def _add(block: Block, *increments: np.ndarray) -> None:
    for variable, increment in zip(block.variables, increments, strict=True):
        increment = increment.reshape(variable.valid.shape)
        variable.reached[:] = np.abs(increment) > 0
        variable.values += increment


def observed_mean(step: Step, arrays: Arrays | None = None) -> Array:
    """H (n,) of a step's prior, or of other arrays on its layout, averaged over the members."""
    plan, tasks = step.setup.plan(step.table) if step.trajectory else step.plan, step.tasks
    samples = plan.run(tasks, step.prior if arrays is None else arrays, step.table)
    return plan.collect(tasks, tasks.map(_member_mean, zip(samples)), 1)[:, 0]


def observed_moments(step: Step, arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """The mean and spread (n,) of H of members in memory, on the layout of a step's prior."""
    plan, tasks = step.setup.plan(step.table) if step.trajectory else step.plan, Tasks()
    return moments(member_values(plan, tasks, plan.run(tasks, arrays, step.table)))[:2]


def _member_mean(sample: Sample) -> np.ndarray:
    return sample.values.sum(axis=1, keepdims=True) / sample.values.shape[1]


def posterior_mean(step: Step, posterior: Arrays, prior_mean: Array) -> Array:
    """H of the analysis. Along a trajectory, the increment is taken to hold through the window."""
    after = observed_mean(step, posterior)
    return after if step.trajectory is None else prior_mean + after - observed_mean(step)
