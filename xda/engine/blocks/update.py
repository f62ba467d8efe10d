"""Updating a state block by block. Every change to a field goes through here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xda.covariance.inflation import Inflation, inflations_for
from xda.engine.blocks.mapping import BlockInput, block_inputs, join_blocks, map_blocks
from xda.engine.blocks.variable import COUNTS, Block, BlockVariable, VariableSettings
from xda.engine.draws import Draws
from xda.engine.step import Companion, Step
from xda.grid.blocks import block_slices
from xda.grid.horizontal.base import Grid
from xda.grid.layout import Array, Arrays, Field
from xda.grid.tasks import Result
from xda.kernels.threads import single_threaded_blas


class BlockKernel:
    """`function(block, *inputs)`, which updates a Block in place."""

    def __init__(self, function: Callable[..., None], *inputs: Any) -> None:
        self._function, self._inputs = function, inputs

    def __call__(self, block: Block) -> None:
        self._function(block, *self._inputs)


Kernels: TypeAlias = Callable[[Grid], list[Result]]  # a BlockKernel for each block of a grid


def block_kernel(step: Step, function: Callable[..., None], *inputs: Any) -> Result:
    """A BlockKernel whose `inputs` may be Results, or lists of them."""
    return step.tasks.bundle(BlockKernel, function, *inputs)


def in_every_block(step: Step, function: Callable[..., None], *inputs: Any) -> Kernels:
    kernel = block_kernel(step, function, *inputs)
    return lambda grid: [kernel] * len(block_slices(step.setup.blocks(grid)))


@dataclass(frozen=True)
class IdentityEnsemble:
    """Members that are the identity matrix, which the analysis turns into its weights.

    There is one for each of `groups`, variables that share their weights. It comes back under the
    first one's name as (N, levels or 1, N before, *grid), NaN where none of them is valid.
    """

    groups: tuple[tuple[str, ...], ...]
    inflations: tuple[Inflation, ...] = ()


class Updated(NamedTuple):
    state: Arrays
    counts: Array  # (variables, COUNTS)
    companions: list[Arrays]
    weights: dict[str, Array]  # what became of the IdentityEnsemble
    seen: Array | None  # (n,) whether each observation had weight anywhere, if that was `tracked`


class _Variable(NamedTuple):
    """One variable of one ensemble, on its way through the blocks."""

    name: str
    inputs: list[Result]  # by block
    leading: tuple[int, ...]  # the result's sizes before those of the grid
    dtype: Any
    destination: dict[str, Array]


def update_state(
    step: Step,
    state: Companion,
    kernels: Kernels,
    *,
    companions: Sequence[Companion] = (),
    identity: IdentityEnsemble | None = None,
    levels: bool = False,
    rotation: Draws | None = None,
    tracked: bool = False,
) -> Updated:
    """Update the analysed variables, or `state.only`, and count what happened to each.

    Around the kernel come masks, logarithms, inflation, rotation and bounds. `levels` gives the
    variables theirs, for vertical localisation.
    """
    tasks, ensembles = step.tasks, (state, *companions)
    new: list[dict[str, Array]] = [{} for _ in ensembles]
    weights: dict[str, Array] = {}
    counts, seen = [], []
    groups = step.setup.groups if state.only is None else step.setup.grouped(state.only)
    for grid, fields in groups.items():
        variables = [
            _variable(step, ensemble, field, levels and ensemble is state, rotation, destination)
            for ensemble, destination in zip(ensembles, new, strict=True)
            for field in fields
            if ensemble.only is None or field.name in ensemble.only
        ]
        if identity is not None:
            variables += _identities(step, identity, fields, levels, rotation, weights)
        inputs = [variable.inputs for variable in variables]
        results = map_blocks(step, grid, update_block, inputs, zip(kernels(grid)))
        for index, (name, _, leading, dtype, destination) in enumerate(variables):
            destination[name] = join_blocks(step, grid, results, index, leading, dtype)
        counts.append(tasks.reduce(sum, tasks.item(results, len(variables))))
        seen += tasks.item(results, len(variables) + 1) if tracked else []
    total = tasks.join([tasks.call(_stack_counts, counts)], ((len(new[0]),), (len(COUNTS),)), int)
    updated = [each.arrays.replace(arrays) for each, arrays in zip(ensembles, new, strict=True)]
    return Updated(updated[0], total, updated[1:], weights, _any(step, seen) if tracked else None)


def update_block(block: Block, kernel: BlockKernel) -> list[np.ndarray]:
    """Each variable's new values, then the state's counts (variables, COUNTS), then `seen`."""
    with single_threaded_blas():
        kernel(block)
        closed = [variable.close() for variable in block.variables]
    own = len({variable.name for variable in block.variables})  # companions repeat the names
    counts = np.array([counts for _, counts in closed[:own]])
    return [*(values for values, _ in closed), counts, block.seen]


def _any(step: Step, seen: list[Result]) -> Array:
    """Whether each row (n,) of the table is among those of any block."""
    tasks, size = step.tasks, len(step.table)
    return tasks.join([tasks.call(_among, tasks.reduce(_union, seen), size)], ((size,),), bool)


def _union(rows: list[np.ndarray]) -> np.ndarray:
    return np.unique(np.concatenate(rows))


def _among(rows: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(rows, minlength=size) > 0


def _variable(
    step: Step,
    ensemble: Companion,
    field: Field,
    levels: bool,
    rotation: Draws | None,
    destination: dict[str, Array],
) -> _Variable:
    inputs = block_inputs(
        step,
        field,
        arrays=ensemble.arrays,
        levels=levels,
        inflations=ensemble.inflations,
        cycling=step.cycle is not None,
        log=field.name in step.setup.log,
        bounds=step.setup.bounds.get(field.name) if ensemble.bounded else None,
        caps=ensemble.bounded,
        rotation=rotation if ensemble.rotated else None,
    )
    array = ensemble.arrays[field.name]
    leading = array.shape[: array.ndim - len(field.grid.dims)]
    return _Variable(field.name, inputs, leading, array.dtype, destination)


def _identities(
    step: Step,
    identity: IdentityEnsemble,
    fields: list[Field],
    levels: bool,
    rotation: Draws | None,
    destination: dict[str, Array],
) -> list[_Variable]:
    members, here, variables = step.setup.layout.members, {f.name: f for f in fields}, []
    for group in identity.groups:
        if field := here.get(group[0]):
            rows = (field.shape[0] if levels and field.vertical else 1, members)
            inflations = inflations_for(identity.inflations, field.name, step.component)
            settings = VariableSettings(
                field.name, rows, inflations, step.cycle is not None, rotation=rotation
            )
            blocks = len(block_slices(step.setup.blocks(field.grid)))
            inputs = [_IdentityInput(settings, group)] * blocks
            variables.append(_Variable(field.name, inputs, (members, *rows), float, destination))
    return variables


@dataclass(frozen=True)
class _IdentityInput:
    """In place of a BlockInput: identity matrices wherever a variable of `group` is valid."""

    settings: VariableSettings
    group: tuple[str, ...]

    def open(self, shape: tuple[int, ...], earlier: dict[str, BlockVariable]) -> BlockVariable:
        layers, members = self.settings.row_shape
        valid = [earlier[name].valid for name in self.group]
        wet = np.logical_or.reduce([v.reshape(layers, -1, v.shape[1]).any(axis=1) for v in valid])
        values = np.where(wet[None, :, None], np.eye(members)[:, None, :, None], np.nan)
        values = values.reshape(members, layers, members, *shape)
        return BlockInput(self.settings, values).open(shape, earlier)


def _stack_counts(counts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty((0, len(COUNTS)), int), *counts])
