"""The tangent of H about a state, as a sparse matrix. Its transpose is the adjoint."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from xda.errors import ObservationError, SettingsError
from xda.grid.layout import Arrays
from xda.grid.unchecked import is_chunked
from xda.grid.vector import StateVector
from xda.obs.plan import Plan
from xda.obs.sample import Sample
from xda.obs.sources import BoundOperator, Interpolated, Supplied, apply_operator, members_by_obs
from xda.obs.table import Table

_LARGEST_DIFFERENCED = 4000  # values in a state; the ensemble of differences then takes 256 MB
_LONGER_STEPS = (1e-17, 1e-13, 1e-9, 1e-5)


class Entries(NamedTuple):
    """What one piece adds to the matrix."""

    piece: int
    columns: np.ndarray  # (n, w) positions in the vector
    weights: np.ndarray  # (n, w) derivatives


def tangent_matrix(plan: Plan, arrays: Arrays, table: Table, vector: StateVector) -> csr_array:
    """dH/dx (rows of the table, vector.size) in the observations' units, about the members' mean.

    Interpolation is exact, with the levels held where they are. Operators are differenced. A row
    is zero where H is undefined, and so is a column at a masked point. A lazy state is read.
    """
    if any(map(is_chunked, arrays.dataset.variables.values())):
        arrays = Arrays(arrays.layout, arrays.dataset.compute())
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for rows, source, conversions in plan.quantities:
        if not source.pieces:
            continue
        part = table if len(rows) == len(table) else table.take(rows)
        if isinstance(source, Interpolated):
            entries = _interpolated(source, arrays, part, vector)
        else:
            assert isinstance(source, Supplied)
            entries = _supplied(source, arrays, part, vector)
        for piece, columns, weights in entries:
            if conversions is not None:
                weights = weights * conversions[piece][:, :1]
            kept = np.nonzero(weights)
            found.append((rows[source.pieces[piece]][kept[0]], columns[kept], weights[kept]))
    row, column, weight = map(np.concatenate, zip(*found, strict=True))
    return csr_array((weight, (row, column)), shape=(len(table), vector.size))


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


def difference_steps(values: np.ndarray, dtype: np.dtype | type = float) -> np.ndarray:
    """Steps for central differences about `values` of one variable, held in `dtype`."""
    size = np.abs(np.nan_to_num(values))
    typical = float(size.mean()) if size.any() else 1.0
    return float(np.finfo(dtype).eps) ** (1 / 3) * np.maximum(size, typical)


def _interpolated(
    source: Interpolated, arrays: Arrays, table: Table, vector: StateVector
) -> Iterator[Entries]:
    by_input = [part.linearize(arrays) for part in source.parts]
    for piece, linear in enumerate(zip(*by_input, strict=True)):
        slopes = None
        if source.operator is not None:
            bound = source.bind(arrays.layout, table, source.pieces[piece])
            slopes = _slopes(bound, [each.sample for each in linear], table)
        for number, (part, each) in enumerate(zip(source.parts, linear, strict=True)):
            if part.field.name not in vector.slices:
                continue
            columns = vector.positions(part.field).ravel()[each.points]
            weights = np.where(np.isnan(each.sample.values), 0.0, each.weights)
            if slopes is not None:
                weights = weights * slopes[number]
            count = len(columns)
            yield Entries(piece, columns.reshape(count, -1), weights.reshape(count, -1))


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
