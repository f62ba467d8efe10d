"""The factors of adaptive inflation: where they come from, and their update block by block."""

import math
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from xda.covariance.varying_inflation import AdaptiveInflation
from xda.engine.blocks.mapping import Block, mean_levels, on_field, split_levels, split_pointwise
from xda.engine.blocks.reach import Place, Reach, Rules
from xda.engine.blocks.select import select
from xda.engine.blocks.values import Slab, Treatment, measure_of
from xda.engine.inflation.additive import require_same_grid
from xda.engine.observed.innovations import Departures, moments
from xda.engine.step import Setup, Step
from xda.errors import SettingsError
from xda.grid.blocks import block_slices
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.space import Space
from xda.grid.labels import is_time
from xda.grid.layout import Array, Field
from xda.grid.tasks import Result
from xda.grid.unchecked import is_chunked, with_values
from xda.kernels.ensemble.adaptive_inflation import updated_factor
from xda.kernels.threads import single_threaded_blas
from xda.obs.interpolation import Sample

CARRIED = "latest_inflation"

_templates: WeakKeyDictionary[Setup, dict[bool, xr.Dataset]] = WeakKeyDictionary()


class Evidence(NamedTuple):
    """What a piece of observations says of the spread."""

    terms: np.ndarray  # (n, 3): see kernels.innovations; zero for unused observations
    place: Place | None


def current_factors(
    step: Step, settings: AdaptiveInflation, reach: Reach | None
) -> dict[str, xr.Variable]:
    """By variable, the factors that this analysis applies."""
    fields, given = step.setup.fields, settings.initial
    if CARRIED in step.carry:
        return {field.name: step.carry[CARRIED].variables[field.name] for field in fields}
    if not isinstance(given, xr.Dataset | xr.DataArray):
        return {field.name: xr.Variable((), float(given)) for field in fields}
    if isinstance(given, xr.DataArray):
        given = xr.Dataset({field.name: given for field in fields})
    given = given.squeeze([d for d, n in given.sizes.items() if n == 1 and is_time(given, d)])
    factors = {}
    for field in fields:
        if field.name not in given.data_vars:
            raise SettingsError(f"AdaptiveInflation: initial has no {field.name!r}. Add it.")
        factor, what = given.variables[field.name], "AdaptiveInflation: initial"
        require_same_grid(given, set(factor.dims), step.prior.dataset, field, what)
        if factor.ndim and not _is_local(field, reach):
            raise SettingsError(
                f"{what} must be one number for {field.name!r}: it is not localised."
            )
        if not is_chunked(factor) and (
            ((factor < settings.minimum) | (factor > settings.maximum)).any()
        ):
            raise SettingsError(f"{what} of {field.name!r} must lie between minimum and maximum.")
        factors[field.name] = (
            factor.astype(float).fillna(1).clip(settings.minimum, settings.maximum)
        )
    return factors


def next_factors(
    step: Step,
    settings: AdaptiveInflation,
    factors: dict[str, xr.Variable],
    samples: list[Result],
    found: list[Result],
    reach: Reach | None,
) -> xr.Dataset:
    """The factors for the next analysis. `samples` are H(x) without this inflation."""
    table, tasks, layout = step.table, step.tasks, step.setup.layout
    weights = reach.time_weights(step) if reach else None
    weights = np.ones(len(table)) if weights is None else weights
    jobs = [
        (sample, own, table["value"][piece.rows], table["error"][piece.rows], weights[piece.rows])
        for piece, sample, own in zip(step.plan.pieces, samples, found, strict=True)
    ]
    evidence = tasks.map(weigh_evidence, jobs)
    if isinstance(settings.initial, xr.Dataset | xr.DataArray):
        settings = replace(settings, initial=settings.minimum)  # no task should hold a field
    template, values = _template(step, reach), {}
    for grid, fields in step.setup.groups.items():
        arrays = [on_field(layout, factors[field.name], field) for field in fields]
        if reach is not None and grid.positions:
            new = _locally(step, settings, grid, arrays, evidence, reach)
            for field, array in zip(fields, new, strict=True):
                dims = template.variables[field.name].dims
                array = array[tuple(slice(None) if d in dims else 0 for d in field.dims)]
                kept = [dim for dim in field.dims if dim in dims]
                values[field.name] = array.transpose([kept.index(str(dim)) for dim in dims])
            continue
        for field, array in zip(fields, arrays, strict=True):
            seen = [
                (each,)
                for index, each in enumerate(evidence)
                if reach is None or reach.places[index].may_update(field.name)
            ]
            sums = tasks.reduce(sum, tasks.map(total_evidence, seen))
            (old,) = tasks.split(array.reshape(1), ((1,),))
            result = tasks.call(update_globally, settings, old, sums)
            values[field.name] = tasks.join([result], ((1,),), float).reshape(())
    return with_values(template, values)


def weigh_evidence(
    sample: Sample, own: Departures, value: np.ndarray, error: np.ndarray, weight: np.ndarray
) -> Evidence:
    mean, spread, _ = moments(sample.values)
    terms = np.array([(value - mean) / error, spread / error, np.ones(len(value))]) ** 2 * weight
    terms[:, (own.status != 0) | (sample.status != 0)] = 0.0
    return Evidence(terms.T, own.place)


def total_evidence(piece: Evidence) -> np.ndarray:
    return piece.terms.sum(axis=0)


def update_globally(settings: AdaptiveInflation, factor: np.ndarray, sums: Any) -> np.ndarray:
    return _update(settings, factor, np.zeros(3) + sums)


def update_locally(
    settings: AdaptiveInflation,
    space: Space,
    positions: tuple[np.ndarray, ...],
    fields: tuple[tuple[Treatment, tuple[int, ...]], ...],
    parts: list[list[Any]],
    evidence: list[Evidence],
    rules: Rules,
    memory: list | None,
) -> list[np.ndarray]:
    """One block of each variable's new factors. Its slab is an ensemble of one: the old ones."""
    slabs = []
    for (treatment, shape), (factor, levels) in zip(fields, parts, strict=True):
        whole = np.full((1, *shape), factor)
        slabs.append(Slab(treatment, whole, None, mean_levels(levels, whole, treatment.rows)))
    sums = {slab.name: np.zeros((3, *slab.valid.shape)) for slab in slabs}
    if evidence:
        terms = np.concatenate([piece.terms for piece in evidence])
        places = [piece.place for piece in evidence if piece.place is not None]
        chosen = select(Block(space, positions, slabs), places, terms[:, 2] > 0, rules, memory)
        with single_threaded_blas():
            for columns, rows, taper, targets in chosen:
                local = (taper @ terms[rows]).T[:, None]
                for slab, first, last in targets:
                    sums[slab.name][:, first:last, columns] = local
    return [
        _update(settings, slab.values[0], sums[slab.name]).reshape(shape)
        for slab, (_, shape) in zip(slabs, fields, strict=True)
    ]


def _update(settings: AdaptiveInflation, factor: np.ndarray, sums: np.ndarray) -> np.ndarray:
    new = updated_factor(factor, sums, settings.uncertainty, settings.decay)
    return new.clip(settings.minimum, settings.maximum)


def _locally(
    step: Step,
    settings: AdaptiveInflation,
    grid: Grid,
    arrays: list[Array],
    evidence: list[Result],
    reach: Reach,
) -> list[Array]:
    tasks, fields, chunks = step.tasks, step.setup.groups[grid], step.setup.blocks(grid)
    vertical, treatments, parts = bool(reach.rules.vertical), [], []
    for field, array in zip(fields, arrays, strict=True):
        measure = measure_of(field.vertical) if vertical and field.vertical else None
        treatments.append(Treatment(field.name, math.prod(field.row_shape), measure=measure))
        levels = split_levels(tasks, step.prior, field, chunks, vertical)
        parts.append(list(zip(split_pointwise(tasks, array, chunks), levels, strict=True)))
    jobs = []
    for index, (block, near) in enumerate(zip(block_slices(chunks), reach.near(grid), strict=True)):
        columns = tuple(each.stop - each.start for each in block)
        shapes = [field.row_shape + columns for field in fields]
        jobs.append(
            (
                settings,
                grid.space,
                grid.block_positions(block),
                tuple(zip(treatments, shapes, strict=True)),
                [list(part[index]) for part in parts],
                [evidence[i] for i in near],
                reach.rules,
                reach.memory(step, grid, index),
            )
        )
    results = tasks.map(update_locally, jobs)
    return [
        tasks.join(tasks.item(results, i), tuple((n,) for n in field.row_shape) + chunks, float)
        for i, field in enumerate(fields)
    ]


def _is_local(field: Field, reach: Reach | None) -> bool:
    return reach is not None and bool(field.grid.positions)


def _template(step: Step, reach: Reach | None) -> xr.Dataset:
    """The labels of the factors: each variable's own, without members or a single time."""
    known, state = _templates.setdefault(step.setup, {}), step.prior.dataset
    if (reach is None) not in known:
        blanks = {}
        for field in step.setup.fields:
            sizes = {
                dim: size
                for dim, size in state.variables[field.name].sizes.items()
                if _is_local(field, reach)
                and dim in field.dims
                and not (size == 1 and is_time(state, dim))
            }
            attrs = {"long_name": f"inflation factor of {field.name}", "units": "1"}
            ones = np.broadcast_to(1.0, tuple(sizes.values()))
            blanks[field.name] = xr.Variable(tuple(sizes), ones, attrs)
        dims = {dim for blank in blanks.values() for dim in blank.dims}
        labels = step.setup.layout.template.coords
        coords = {n: c.variable for n, c in labels.items() if c.ndim and set(c.dims) <= dims}
        known[reach is None] = xr.Dataset(blanks, coords)
    return known[reach is None]
