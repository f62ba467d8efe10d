"""The tangent of H about a state, as a sparse matrix. Its transpose is the adjoint."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from xda.errors import ObservationError, SettingsError
from xda.grid.layout import Arrays, Field
from xda.grid.unchecked import is_chunked
from xda.grid.vector import StateVector, difference_steps
from xda.grid.vertical.coordinate import Vertical
from xda.obs.level_tangent import level_tangent
from xda.obs.plan import Plan
from xda.obs.sample import Sample, level_step
from xda.obs.sources import BoundOperator, Interpolated, Supplied, apply_operator, members_by_obs
from xda.obs.table import Table

_LARGEST_DIFFERENCED = 4000  # values in a state; the ensemble of differences then takes 256 MB
_LONGER_STEPS = (1e-17, 1e-13, 1e-9, 1e-5)
_ROUGH_STEP = 1000  # times the usual one, which makes it 0.6% of a value


class Entries(NamedTuple):
    """What one piece adds to the matrix."""

    piece: int
    columns: np.ndarray  # (n, w) positions in the vector
    weights: np.ndarray  # (n, w) derivatives
    levels: tuple[Field, Vertical] | None = None  # if `columns` are points of these instead


def tangent_matrix(plan: Plan, arrays: Arrays, table: Table, vector: StateVector) -> csr_array:
    """dH/dx (rows of the table, vector.size) in the observations' units, about the members' mean.

    Interpolation is exact. Operators, and levels that move with the state, are differenced. A row
    is zero where H is undefined, and so is a column at a masked point. A lazy state is read.
    """
    if any(map(is_chunked, arrays.dataset.variables.values())):
        arrays = Arrays(arrays.layout, arrays.dataset.compute())
    found: dict[tuple[Field, Vertical] | None, list] = defaultdict(list)
    found[None].append((np.zeros(0, int), np.zeros(0, int), np.zeros(0)))
    for rows, source, conversions in plan.quantities:
        if not source.pieces:
            continue
        part = table if len(rows) == len(table) else table.take(rows)
        if isinstance(source, Interpolated):
            entries = _interpolated(source, arrays, part, vector)
        else:
            assert isinstance(source, Supplied)
            entries = _supplied(source, arrays, part, vector)
        for piece, columns, weights, levels in entries:
            if conversions is not None:
                weights = weights * conversions[piece][:, :1]
            kept = np.nonzero(weights)
            own = rows[source.pieces[piece]][kept[0]]
            found[levels].append((own, columns[kept], weights[kept]))
    matrices = []
    for levels, parts in found.items():
        row, column, weight = map(np.concatenate, zip(*parts, strict=True))
        size = vector.size if levels is None else math.prod(levels[0].shape)
        matrices.append(csr_array((weight, (row, column)), shape=(len(table), size)))
        if levels is not None:
            moves = level_tangent(arrays, *levels, vector, np.unique(column))
            matrices[-1] = csr_array((matrices[-1] @ moves).multiply(vector.valid(arrays)))
    return sum(matrices[1:], matrices[0])


def is_interpolation(plan: Plan, vector: StateVector) -> bool:
    """Whether the tangent depends on nothing but which points of the vector are valid."""
    for _, source, _ in plan.quantities:
        if not isinstance(source, Interpolated) or source.operator is not None:
            return False
        field = source.parts[0].field
        moving = field.vertical and (field.vertical.levels is None or field.vertical.others)
        if moving or field.name not in vector.slices:
            return False
    return True


def _interpolated(
    source: Interpolated, arrays: Arrays, table: Table, vector: StateVector
) -> Iterator[Entries]:
    by_input = [part.linearize(arrays, vector.slices) for part in source.parts]
    for piece, linear in enumerate(zip(*by_input, strict=True)):
        samples, slopes = [each.sample for each in linear], [np.ones(())]
        if source.operator is not None:
            bound = source.bind(arrays.layout, table, source.pieces[piece])
            slopes = _slopes(bound, samples, table)
        for number, (part, each) in enumerate(zip(source.parts, linear, strict=True)):
            field, count = part.field, len(each.points)
            points, missing = each.points.reshape(count, -1), np.isnan(each.sample.values)
            if field.name in vector.slices:
                weights = np.where(missing, 0.0, each.weights) * slopes[number]
                columns = vector.positions(field).ravel()[points]
                yield Entries(piece, columns, weights.reshape(count, -1))
            for vertical, weights in each.by_levels.items():
                whole = each.sample.levels is not None  # the operator gets the levels themselves
                slope = _level_slopes(bound, samples, number) if whole else slopes[number]
                weights = np.where(missing, 0.0, weights) * slope
                yield Entries(piece, points, weights.reshape(count, -1), (field, vertical))


def _level_slopes(bound: BoundOperator, samples: list[Sample], number: int) -> np.ndarray:
    """The operator's derivatives (n, K, 1) by the levels of one input."""
    levels = samples[number].levels
    assert levels is not None
    step, size = level_step(levels[..., 0])[:, None], levels.shape[1]
    moved = [
        replace(each, values=np.broadcast_to(each.values, (*each.values.shape[:-1], 2 * size)))
        for each in samples
    ]
    signs = np.hstack([np.eye(size), -np.eye(size)])
    moved[number] = replace(moved[number], levels=levels + step[..., None] * signs)
    up, down = np.hsplit(apply_operator(bound, moved).values, 2)
    return np.nan_to_num((up - down) / (2 * step))[..., None]


def _slopes(bound: BoundOperator, samples: list[Sample], table: Table) -> list[np.ndarray]:
    """For each input, the operator's derivatives in the shape of that input's values."""
    sizes = [sample.values[0].size for sample in samples]
    starts, total = np.cumsum([0, *sizes[:-1]]), sum(sizes)
    steps = [difference_steps(sample.values) for sample in samples]
    flat = np.hstack([step.reshape(len(step), -1) for step in steps])
    centre = apply_operator(bound, samples)

    def differenced(step: np.ndarray) -> list[np.ndarray]:
        """H - H(x) (n, total), where every input value goes up by its step, and where down."""
        moved = []
        for sample, start, size in zip(samples, starts, sizes, strict=True):
            up = np.eye(size, total, start).reshape(*sample.values.shape[1:-1], total)
            own = step[:, start : start + size].reshape(sample.values.shape)
            values = sample.values + own * np.concatenate([up, -up], axis=-1)
            moved.append(Sample(values, sample.status, sample.levels))
        return np.hsplit(apply_operator(bound, moved).values - centre.values, 2)

    change, defined = np.subtract(*differenced(flat)), centre.status == 0
    if np.isnan(change[defined]).any():  # a step may have crossed the edge of the operator's domain
        flat = np.where(np.isnan(change), 1e-4 * flat, flat)
        change = np.subtract(*differenced(flat))
    _require_slopes(change[defined], table)
    # Values that are all but zero give steps that vanish in H's rounding. Longer ones serve
    # wherever H is straight over them.
    for longer in _LONGER_STEPS:
        lost = (np.abs(change) < 1e-10 * np.abs(centre.values)) & (1e3 * flat < longer)
        if lost.any():
            with np.errstate(over="ignore", invalid="ignore"):
                up, down = differenced(np.where(lost, longer, flat))
                lost &= np.abs(up + down) < 0.01 * np.abs(up - down)
                change, flat = np.where(lost, up - down, change), np.where(lost, longer, flat)
    # H may round its results, as a table does. Its slope then varies with the step, or is 0.
    slope, other = change / flat, np.subtract(*differenced(math.e * flat)) / (math.e * flat)
    largest = np.abs(change).max(axis=1, keepdims=True)
    rough = (np.abs(slope - other) * flat > 1e-3 * largest) | (largest == 0)
    if rough.any():
        with np.errstate(over="ignore", invalid="ignore"):
            up, down = differenced(_ROUGH_STEP * flat)
            rough &= np.abs(up + down) < 0.02 * np.abs(up - down)
        change = np.where(rough, (up - down) / _ROUGH_STEP, change)
    parts = np.split(np.where(defined[:, None], change / (2 * flat), 0.0), starts[1:], axis=1)
    return [part.reshape(step.shape) for part, step in zip(parts, steps, strict=True)]


def _supplied(
    source: Supplied, arrays: Arrays, table: Table, vector: StateVector
) -> Iterator[Entries]:
    quantity = str(table["quantity"][0])
    if isinstance(source.what, xr.DataArray):
        raise SettingsError(
            f"H(x) for {quantity!r} was computed elsewhere, so it has no tangent. Give an "
            "operator, or use an ensemble method such as LETKF."
        )
    if vector.size > _LARGEST_DIFFERENCED:
        raise SettingsError(
            f"The operator for {quantity!r} is a function of the whole state, whose "
            f"{vector.size:,} values are too many to difference (the limit is "
            f"{_LARGEST_DIFFERENCED:,}). Write it as an xda.PointOperator."
        )
    mean, valid = vector.pack(arrays).mean(axis=0), vector.valid(arrays)
    steps, variables = np.zeros(vector.size), arrays.dataset.variables
    for name, part in vector.slices.items():
        steps[part] = difference_steps((mean * valid)[part], variables[name].dtype)
    moves = np.diag(steps)[valid]
    ensemble = vector.ensemble(arrays.dataset, np.vstack([mean, mean + moves, mean - moves]))
    given = source.what(ensemble, table.dataset())
    hx = np.asarray(members_by_obs(given, quantity, 2 * len(moves) + 1, len(table)), float)
    up, down = np.split(hx[1:], 2)
    slopes = np.where(np.isfinite(hx[0]), (up - down) / (2 * steps[valid, None]), 0.0).T
    _require_slopes(slopes, table)
    for piece, rows in enumerate(source.pieces):
        columns = np.broadcast_to(np.flatnonzero(valid), slopes[rows].shape)
        yield Entries(piece, columns, slopes[rows])


def _require_slopes(slopes: np.ndarray, table: Table) -> None:
    if count := np.count_nonzero(~np.isfinite(slopes).all(axis=1)):
        raise ObservationError(
            f"The operator for {str(table['quantity'][0])!r} has no derivative at {count} "
            "observations, where the state is at the edge of its domain. Make it smooth there, "
            "or use an ensemble method."
        )
