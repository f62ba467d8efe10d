"""The one mapping of a function over the blocks of a grid, at once or as dask tasks."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, update_wrapper
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.inflation import Pointwise, inflations_for
from xda.engine.blocks.variable import Block, BlockVariable, VariableSettings, measure_of
from xda.engine.step import Step
from xda.grid.blocks import Chunks, block_slices
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.space import Space
from xda.grid.layout import Array, Arrays, Field, Layout
from xda.grid.tasks import Result, Tasks


def map_blocks(
    step: Step,
    grid: Grid,
    function: Callable[..., Any],
    variables: Sequence[Sequence[Result]],
    arguments: Iterable[tuple],
) -> list[Result]:
    """`function(block, *its arguments)` for each Block. `variables` come from `block_inputs`."""
    slices, jobs = block_slices(step.setup.blocks(grid)), []
    for index, (block, own) in enumerate(zip(slices, arguments, strict=True)):
        shape = tuple(each.stop - each.start for each in block)
        inputs = [variable[index] for variable in variables]
        where = grid.space, grid.block_positions(block), shape
        jobs.append((step.tasks.bundle(partial, open_block, *where, inputs), *own))
    task = update_wrapper(partial(_on_block, function), function, assigned=["__name__"])
    return step.tasks.map(task, jobs)


def _on_block(function: Callable[..., Any], opener: Callable[[], Block], *arguments: Any) -> Any:
    """A block is opened within its task, so that only running tasks hold working copies."""
    return function(opener(), *arguments)


def join_blocks(
    step: Step, grid: Grid, results: list[Result], index: int, leading: tuple, dtype: Any = float
) -> Array:
    """One array (*leading, *grid) from item `index` of each block's result."""
    chunks = tuple((size,) for size in leading) + step.setup.blocks(grid)
    return step.tasks.join(step.tasks.item(results, index), chunks, dtype)


@dataclass(frozen=True, eq=False)
class BlockInput:
    """One variable's arrays in one block, as a task gets them."""

    settings: VariableSettings
    values: np.ndarray  # (N, *rows, *columns); an axis of size 1 is broadcast
    mask: np.ndarray | None = None
    levels: np.ndarray | None = None  # (K,), or an array like the values
    inflation_fields: Sequence[np.ndarray] = ()  # one for each Pointwise inflation

    def open(self, shape: tuple[int, ...], earlier: dict[str, BlockVariable]) -> BlockVariable:
        """A variable whose name is among the `earlier` is a companion, and takes their levels."""
        settings, values = self.settings, self.values
        if values.shape[1:] != (whole := settings.row_shape + shape):
            values = np.broadcast_to(values, (len(values), *whole))
        if self.inflation_fields:
            settings = replace(settings, inflations=tuple(self._inflations(whole)))
        if leader := earlier.get(settings.name):
            settings, levels = replace(settings, measure=leader.settings.measure), leader.levels
        else:
            levels = _mean_levels(self.levels, math.prod(shape))
        return BlockVariable(settings, values, self.mask, levels)

    def _inflations(self, shape: tuple[int, ...]) -> Iterable[Any]:
        fields, rows = iter(self.inflation_fields), math.prod(self.settings.row_shape)
        for inflation in self.settings.inflations:
            if not isinstance(inflation, Pointwise):
                yield inflation
            else:
                part = next(fields)
                part = np.broadcast_to(part, (len(part), *shape))
                yield inflation.within(part.reshape(len(part), rows, -1))


def open_block(
    space: Space, positions: tuple, shape: tuple[int, ...], inputs: Sequence[BlockInput]
) -> Block:
    variables, first_of_name = [], dict[str, BlockVariable]()
    for each in inputs:
        variables.append(each.open(shape, first_of_name))
        first_of_name.setdefault(variables[-1].name, variables[-1])
    return Block(space, positions, variables)


def block_inputs(
    step: Step,
    field: Field,
    *,
    arrays: Arrays | None = None,
    values: list[Result] | None = None,
    masked: bool = True,
    levels: bool = False,
    **settings: Any,
) -> list[Result]:
    """A BlockInput for each block of a field.

    Args:
        step: Gives the blocks and the tasks.
        field: The variable.
        arrays: The state that has it; by default the prior.
        values: Blocks to take in place of the state's own.
        masked: Whether the state's mask applies.
        levels: Whether to give it its levels, for vertical localisation.
        **settings: Those of its VariableSettings.
    """
    tasks, chunks, arrays = step.tasks, step.setup.blocks(field.grid), arrays or step.prior
    field = arrays.layout.field(field.name)  # a companion's may have further rows
    nothing, vertical = [None] * len(block_slices(chunks)), field.vertical if levels else None
    values = split_columns(tasks, arrays[field.name], chunks) if values is None else values
    mask = arrays.mask(field) if masked else None
    masks = nothing if mask is None else split_columns(tasks, mask, chunks)
    if vertical is not None and vertical.levels is None:
        heights = split_columns(tasks, arrays.levels(field)[0], chunks)
    else:
        heights = [vertical and vertical.levels] * len(nothing)

    inflations = list(inflations_for(settings.pop("inflations", ()), field.name, step.component))
    varying = []
    for index, each in enumerate(inflations):
        if isinstance(each, Pointwise):
            inflations[index] = each.within(None)  # a task gets only its own block of the field
            whole = on_field(arrays.layout, each.fields[field.name], field)
            varying.append(split_pointwise(tasks, whole, chunks))
    measure = measure_of(vertical) if vertical else None
    shared = VariableSettings(
        field.name, field.row_shape, tuple(inflations), measure=measure, **settings
    )
    return [
        tasks.bundle(BlockInput, shared, values[b], masks[b], heights[b], [v[b] for v in varying])
        for b in range(len(nothing))
    ]


def on_field(layout: Layout, variable: xr.Variable, field: Field) -> Array:
    """`layout.arrange`, and quick for a factor that lacks only members, or is one number."""
    if variable.dims in (field.dims, ()):
        return variable.data[(None,) * (1 + len(field.dims) - variable.ndim)]
    return layout.arrange(variable, field)


def split_columns(tasks: Tasks, array: Array, chunks: Chunks) -> list[Result]:
    """Blocks of whole columns. A horizontal axis of size 1 is broadcast."""
    lead = array.shape[: array.ndim - len(chunks)]
    shape = (*lead, *(sum(sizes) for sizes in chunks))
    if array.shape != shape:
        array = np.broadcast_to(array, shape)
    return tasks.split(array, tuple((size,) for size in lead) + chunks)


def split_pointwise(tasks: Tasks, array: Array, chunks: Chunks) -> list[Result]:
    """As `split_columns`, but all blocks share an array that is the same in every column."""
    if math.prod(array.shape[array.ndim - len(chunks) :]) > 1:
        return split_columns(tasks, array, chunks)
    return tasks.split(array, tuple((size,) for size in array.shape)) * math.prod(map(len, chunks))


def _mean_levels(levels: np.ndarray | None, columns: int) -> np.ndarray | None:
    """Levels as (K, 1 or C); those that move are averaged over members and times."""
    if levels is None or levels.ndim == 1:
        return None if levels is None else levels[:, None]
    return levels.reshape(*levels.shape[:2], -1, columns).mean(axis=(0, 2), dtype=float)
