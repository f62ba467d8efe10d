"""Mapping a kernel over the blocks of a state. Every update of a field goes through here."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xda.covariance.inflation import Inflation
from xda.covariance.varying_inflation import Pointwise
from xda.engine.blocks.values import COUNTS, Slab, Treatment, measure_of
from xda.engine.step import Step
from xda.grid.blocks import Chunks, block_slices
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.space import Space
from xda.grid.layout import Array, Arrays, Field, Layout
from xda.grid.tasks import Result, Tasks
from xda.kernels.threads import single_threaded_blas


@dataclass(eq=False)
class Block:
    """The variables that share some columns."""

    space: Space
    where: tuple[np.ndarray, ...] | np.ndarray  # positions, or points already embedded
    slabs: list[Slab]

    @cached_property
    def points(self) -> np.ndarray:
        """The embedded position (C, k) of each column."""
        return self.space.embed(self.where) if isinstance(self.where, tuple) else self.where


Kernel: TypeAlias = Callable[..., None]
# For a grid: a kernel, called as kernel(block, *inputs), and the inputs of each block.
Work: TypeAlias = Callable[[Grid], tuple[Kernel, list[tuple]]]


@dataclass(frozen=True, eq=False)
class Companion:
    """Another ensemble on the state's grid, which gets the state's weights in the same tasks.

    Each variable is weighted as the analysed one of its name, and may have further rows.
    """

    arrays: Arrays
    inflations: tuple[Inflation, ...] = ()
    bounded: bool = True
    rotated: bool = True


@dataclass(frozen=True)
class Identity:
    """The companion whose members are the identity matrix, which the analysis turns into weights.

    There is one for each of `groups`, variables that share their weights. It comes back under the
    first one's name as (N, levels or 1, N before, *grid), NaN where none of them is valid.
    """

    groups: tuple[tuple[str, ...], ...]
    inflations: tuple[Inflation, ...] = ()


def map_blocks(
    step: Step,
    arrays: Arrays,
    work: Work,
    inflations: tuple[Inflation, ...] = (),
    *,
    levels: bool = False,
    only: Collection[str] | None = None,
    bounded: bool = True,
    rotation: tuple | None = None,
) -> tuple[Arrays, Array]:
    """Update the analysed variables, or `only` some of them, and count what happened to each.

    Around the kernel come masks, transforms, inflation and bounds. `levels` gives slabs theirs.
    """
    state = Companion(arrays, inflations, bounded)
    (updated,), counts = map_together(step, state, (), work, levels, rotation, only)
    return arrays.replace(updated), counts


def map_together(
    step: Step,
    state: Companion,
    companions: Sequence[Companion | Identity],
    work: Work,
    levels: bool,
    rotation: tuple | None,
    only: Collection[str] | None = None,
) -> tuple[list[dict[str, Array]], Array]:
    """As `map_blocks`: new arrays for the state and each companion, and the state's counts."""
    setup, tasks, ensembles = step.setup, step.tasks, (state, *companions)
    updated: list[dict[str, Array]] = [{} for _ in ensembles]
    counts = []
    for grid, fields in setup.groups.items():
        fields = [field for field in fields if only is None or field.name in only]
        if not fields:
            continue
        chunks = setup.blocks(grid)
        kernel, inputs = work(grid)
        lanes = [
            (new, lane)
            for new, each in zip(updated, ensembles, strict=True)
            for lane in (
                _identity_lanes(step, each, fields, chunks, levels, rotation)
                if isinstance(each, Identity)
                else _lanes(step, each, fields, chunks, levels and each is state, rotation)
            )
        ]
        treatments = tuple(lane.treatment for _, lane in lanes)
        parts = [lane.parts for _, lane in lanes]
        results = tasks.map(
            update_block,
            [
                (kernel, grid.space, grid.block_positions(block), treatments, each, *given)
                for block, given, *each in zip(block_slices(chunks), inputs, *parts, strict=True)
            ],
        )
        for index, (new, lane) in enumerate(lanes):
            whole = tuple((size,) for size in lane.leading)
            blocks = tasks.item(results, index)
            new[lane.treatment.name] = tasks.join(blocks, whole + chunks, lane.dtype)
        counts.append(tasks.reduce(sum, tasks.item(results, len(lanes))))
    total = tasks.call(_stack_counts, counts)
    return updated, tasks.join([total], ((len(updated[0]),), (len(COUNTS),)), int)


class _Lane(NamedTuple):
    """One variable of one ensemble, on its way to becoming a slab in each block."""

    treatment: Treatment
    parts: list[list[Result]]
    leading: tuple[int, ...]  # the result's sizes before those of the grid
    dtype: Any


def _lanes(
    step: Step,
    ensemble: Companion,
    fields: list[Field],
    chunks: Chunks,
    levels: bool,
    rotation: tuple | None,
) -> Iterator[_Lane]:
    setup, arrays, inflations = step.setup, ensemble.arrays, ensemble.inflations
    varying = [each for each in inflations if isinstance(each, Pointwise)]
    if varying:
        inflations = tuple(i.within(None) if isinstance(i, Pointwise) else i for i in inflations)
    for field in fields:
        if arrays.layout is not setup.layout:
            field = arrays.layout.field(field.name)
        treatment = Treatment(
            field.name,
            math.prod(field.row_shape),
            inflations,
            step.cycle is not None,
            field.name in setup.log,
            setup.bounds.get(field.name) if ensemble.bounded else None,
            measure_of(field.vertical) if levels and field.vertical else None,
            rotation if ensemble.rotated else None,
        )
        parts, array = (
            _parts(step.tasks, arrays, field, chunks, levels, varying),
            arrays[field.name],
        )
        yield _Lane(treatment, parts, array.shape[: 1 + len(field.rows)], array.dtype)


def _identity_lanes(
    step: Step,
    identity: Identity,
    fields: list[Field],
    chunks: Chunks,
    levels: bool,
    rotation: tuple | None,
) -> Iterator[_Lane]:
    members, here = step.setup.layout.members, {field.name: field for field in fields}
    for group in identity.groups:
        if field := here.get(group[0]):
            layers = field.shape[0] if levels and field.vertical else 1
            cycling, rows = step.cycle is not None, layers * members
            treatment = Treatment(field.name, rows, identity.inflations, cycling, rotation=rotation)
            parts = [[None, group, None]] * math.prod(map(len, chunks))
            yield _Lane(treatment, parts, (members, layers, members), float)


def update_block(
    kernel: Kernel,
    space: Space,
    positions: tuple[np.ndarray, ...],
    treatments: tuple[Treatment, ...],
    parts: list[list[Any]],
    *inputs: Any,
) -> list[np.ndarray]:
    """Each slab's new values, followed by the counts (variables, COUNTS).

    The first slab of each name is the state's. Later ones are companions, and take its levels.
    """
    slabs: list[Slab] = []
    own: dict[str, Slab] = {}
    for treatment, (values, mask, levels, *varying) in zip(treatments, parts, strict=True):
        if values is None:  # an Identity, with its group in place of a mask
            shape = np.broadcast_shapes(*(position.shape for position in positions))
            values, mask = _identity([own[name] for name in mask], treatment.rows, shape), None
        if varying:
            treatment = _with_parts(treatment, varying, values.shape)
        if leader := own.get(treatment.name):
            treatment, levels = replace(treatment, measure=leader.treatment.measure), leader.levels
        else:
            levels = mean_levels(levels, values, treatment.rows)
        slabs.append(Slab(treatment, values, mask, levels))
        own.setdefault(treatment.name, slabs[-1])
    with single_threaded_blas():
        kernel(Block(space, positions, slabs), *inputs)
        closed = [slab.close() for slab in slabs]
    counts = np.array([counts for _, counts in closed[: len(own)]])
    return [*(values for values, _ in closed), counts]


def _identity(slabs: list[Slab], rows: int, shape: tuple[int, ...]) -> np.ndarray:
    """(N, K, N, *shape): identity matrices where some slab is valid in that layer, else NaN."""
    members, _, columns = slabs[0].values.shape
    layers = rows // members
    wet = np.logical_or.reduce([s.valid.reshape(layers, -1, columns).any(axis=1) for s in slabs])
    values = np.where(wet[None, :, None], np.eye(members)[:, None, :, None], np.nan)
    return values.reshape(members, layers, members, *shape)


def _with_parts(treatment: Treatment, parts: list[Any], shape: tuple[int, ...]) -> Treatment:
    """The treatment with this block of each Pointwise inflation, as (N or 1, L, C)."""
    inflations, remaining = [], iter(parts)
    for inflation in treatment.inflations:
        if isinstance(inflation, Pointwise):
            part = next(remaining)
            if part is None:
                continue
            if part.shape[1:] != shape[1:]:
                part = np.broadcast_to(part, (len(part), *shape[1:]))
            inflation = inflation.within(part.reshape(len(part), treatment.rows, -1))
        inflations.append(inflation)
    return replace(treatment, inflations=tuple(inflations))


def _stack_counts(counts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty((0, len(COUNTS)), int), *counts])


def _parts(
    tasks: Tasks,
    arrays: Arrays,
    field: Field,
    chunks: Chunks,
    with_levels: bool,
    varying: Collection[Pointwise] = (),
) -> list[list[Result]]:
    """For each block, a field's values, mask and levels, and its part of each of `varying`."""
    count, mask = len(block_slices(chunks)), arrays.mask(field)
    masks = [None] * count if mask is None else split_columns(tasks, mask, chunks)
    levels = split_levels(tasks, arrays, field, chunks, with_levels)
    values = split_columns(tasks, arrays[field.name], chunks)
    more = [
        split_pointwise(tasks, on_field(arrays.layout, each.fields[field.name], field), chunks)
        if field.name in each.fields
        else [None] * count
        for each in varying
    ]
    return [list(each) for each in zip(values, masks, levels, *more, strict=True)]


def on_field(layout: Layout, variable: xr.Variable, field: Field) -> Array:
    """`layout.arrange`, and quick for a factor that lacks only members, or is one number."""
    if variable.dims in (field.dims, ()):
        return variable.data[(None,) * (1 + len(field.dims) - variable.ndim)]
    return layout.arrange(variable, field)


def split_levels(
    tasks: Tasks, arrays: Arrays, field: Field, chunks: Chunks, wanted: bool
) -> list[Result]:
    """A field's levels in each block; None if it has none, or they are not `wanted`."""
    vertical = field.vertical if wanted else None
    if vertical is not None and vertical.levels is None:
        return split_columns(tasks, arrays.levels(field)[0], chunks)
    return [None if vertical is None else vertical.levels] * math.prod(map(len, chunks))


def split_pointwise(tasks: Tasks, array: Array, chunks: Chunks) -> list[Result]:
    """As `split_columns`, but all blocks share an array that is the same in every column."""
    if math.prod(array.shape[array.ndim - len(chunks) :]) > 1:
        return split_columns(tasks, array, chunks)
    return tasks.split(array, tuple((size,) for size in array.shape)) * math.prod(map(len, chunks))


def split_columns(tasks: Tasks, array: Array, chunks: Chunks) -> list[Result]:
    """Blocks of whole columns. A horizontal axis of size 1 is broadcast."""
    lead = array.shape[: array.ndim - len(chunks)]
    shape = (*lead, *(sum(sizes) for sizes in chunks))
    if array.shape != shape:
        array = np.broadcast_to(array, shape)
    return tasks.split(array, tuple((size,) for size in lead) + chunks)


def mean_levels(levels: np.ndarray | None, values: np.ndarray, rows: int) -> np.ndarray | None:
    """Levels as (K, 1 or C); those that move are averaged over members and times."""
    if levels is None or levels.ndim == 1:
        return None if levels is None else levels[:, None]
    columns = values[0].size // rows
    return levels.reshape(*levels.shape[:2], -1, columns).mean(axis=(0, 2), dtype=float)
