"""The factors of adaptive inflation: where they come from, and their update block by block."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.covariance.inflation import AdaptiveInflation
from xda.engine.blocks.mapping import (
    block_inputs,
    join_blocks,
    map_blocks,
    on_field,
    split_pointwise,
)
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.select import Locations, Selector
from xda.engine.blocks.variable import Block
from xda.engine.inflation.additive import inflated_fields, require_same_grid
from xda.engine.observed.innovations import Departures, Measurements, measurements, moments
from xda.engine.step import Step
from xda.errors import SettingsError
from xda.grid.horizontal.base import Grid
from xda.grid.labels import is_time
from xda.grid.layout import Array, Field
from xda.grid.tasks import Result, Tasks
from xda.grid.unchecked import is_chunked, with_values
from xda.kernels.ensemble.adaptive_inflation import updated_factor
from xda.kernels.threads import single_threaded_blas
from xda.obs.sample import Sample

CARRIED = "latest_inflation"


class InnovationTerms(NamedTuple):
    """What a piece of observations says of the spread."""

    terms: np.ndarray  # (n, 3): see the kernel; zero for unused observations
    locations: Locations | None


def current_factors(
    step: Step, settings: AdaptiveInflation, reach: Reach | None
) -> dict[str, xr.Variable]:
    """By variable, the factors that this analysis applies."""
    carried = step.carry[CARRIED].variables if CARRIED in step.carry else {}
    fields, given = inflated_fields(step, settings), settings.initial
    factors = {field.name: carried[field.name] for field in fields if field.name in carried}
    fields = [field for field in fields if field.name not in carried]
    if not isinstance(given, xr.Dataset | xr.DataArray):
        return factors | {field.name: xr.Variable((), float(given)) for field in fields}
    if isinstance(given, xr.DataArray):
        given = xr.Dataset({field.name: given for field in fields})
    given = given.squeeze([d for d, n in given.sizes.items() if n == 1 and is_time(given, d)])
    low, high = settings.minimum, settings.maximum
    for field in fields:
        if field.name not in given.data_vars and field not in step.setup.fields:
            factors[field.name] = xr.Variable((), np.clip(1.0, low, high))
            continue
        if field.name not in given.data_vars:
            raise SettingsError(f"AdaptiveInflation: initial has no {field.name!r}. Add it.")
        factor, what = given.variables[field.name], "AdaptiveInflation: initial"
        require_same_grid(given, set(factor.dims), step.prior.dataset, field, what)
        if factor.ndim and not _is_local(field, reach):
            raise SettingsError(
                f"{what} must be one number for {field.name!r}: it is not localised."
            )
        if not is_chunked(factor) and ((factor < low) | (factor > high)).any():
            raise SettingsError(f"{what} of {field.name!r} must lie between minimum and maximum.")
        factors[field.name] = factor.astype(float).fillna(1).clip(low, high)
    return factors


def next_factors(
    step: Step,
    settings: AdaptiveInflation,
    factors: dict[str, xr.Variable],
    samples: list[Result],
    departures: list[Result],
    reach: Reach | None,
) -> xr.Dataset:
    """The factors for the next analysis. `samples` are H(x) without this inflation."""
    jobs = zip(samples, departures, measurements(step, reach), strict=True)
    terms = step.tasks.map(innovation_terms, jobs)
    if isinstance(settings.initial, xr.Dataset | xr.DataArray):
        settings = replace(settings, initial=settings.minimum)  # no task should hold a field

    key = AdaptiveInflation, reach is None, frozenset(factors)
    template, values = step.setup.cached(key, lambda: _template(step, factors, reach)), {}
    for grid, fields in step.setup.grouped(factors).items():
        old = {field: on_field(step.setup.layout, factors[field.name], field) for field in fields}
        if reach is None or not grid.positions:
            for field, factor in old.items():
                seen = terms if reach is None else [terms[i] for i in reach.updating(field.name)]
                values[field.name] = _globally(step.tasks, settings, factor, seen)
            continue
        for field, new in _locally(step, settings, grid, old, terms, reach).items():
            dims = template.variables[field.name].dims
            single = {dim: 0 for dim in field.dims if dim not in dims}
            values[field.name] = xr.Variable(field.dims, new).isel(single).transpose(*dims).data
    return with_values(template, values)


def innovation_terms(sample: Sample, own: Departures, piece: Measurements) -> InnovationTerms:
    mean, spread, _ = moments(sample.values)
    terms = np.array([(piece.value - mean) / piece.error, spread / piece.error, np.ones(len(mean))])
    terms = terms**2 * (1.0 if piece.time_taper is None else piece.time_taper)
    terms[:, (own.status != 0) | (sample.status != 0)] = 0.0
    return InnovationTerms(terms.T, own.locations)


def _globally(
    tasks: Tasks, settings: AdaptiveInflation, factor: Array, terms: list[Result]
) -> Array:
    sums = tasks.reduce(sum, tasks.map(summed_terms, zip(terms)))
    (old,) = tasks.split(factor.reshape(1), ((1,),))
    return tasks.join([tasks.call(next_factor, settings, old, sums)], ((1,),), float).reshape(())


def _locally(
    step: Step,
    settings: AdaptiveInflation,
    grid: Grid,
    factors: dict[Field, Array],
    terms: list[Result],
    reach: Reach,
) -> dict[Field, Array]:
    variables = []
    for field, factor in factors.items():
        old = split_pointwise(step.tasks, factor, step.setup.blocks(grid))
        variables.append(
            block_inputs(step, field, values=old, masked=False, levels=reach.is_vertical)
        )
    arguments = [
        (settings, [terms[index] for index in near], reach.selector_of(step, grid, block))
        for block, near in enumerate(reach.near(grid))
    ]
    results = map_blocks(step, grid, next_block_factors, variables, arguments)
    return {
        field: join_blocks(step, grid, results, index, field.row_shape)
        for index, field in enumerate(factors)
    }


def summed_terms(piece: InnovationTerms) -> np.ndarray:
    return piece.terms.sum(axis=0)


def next_block_factors(
    block: Block, settings: AdaptiveInflation, pieces: list[InnovationTerms], selector: Selector
) -> list[np.ndarray]:
    """Each variable's new factors. It comes as an ensemble of one member: the old ones."""
    sums = {variable: np.zeros((3, *variable.valid.shape)) for variable in block.variables}
    if pieces:
        terms = np.concatenate([piece.terms for piece in pieces])
        locations = [piece.locations for piece in pieces if piece.locations is not None]
        with single_threaded_blas():
            for tile, targets in selector.select(block, locations, terms[:, 2] > 0):
                local = (tile.taper @ terms[tile.observations]).T[:, None]
                for variable, first, last in targets:
                    sums[variable][:, first:last, tile.columns] = local
    return [next_factor(settings, v.values[0], sums[v]).reshape(v.shape) for v in block.variables]


def next_factor(settings: AdaptiveInflation, factor: np.ndarray, sums: Any) -> np.ndarray:
    """`sums` are (3, *factor.shape) or (3,), or 0 where there is no observation at all."""
    sums = sums if np.ndim(sums) else np.zeros(3)
    new = updated_factor(factor, sums, settings.uncertainty, settings.decay)
    return new.clip(settings.minimum, settings.maximum)


def _is_local(field: Field, reach: Reach | None) -> bool:
    return reach is not None and bool(field.grid.positions)


def _template(step: Step, variables: Iterable[str], reach: Reach | None) -> xr.Dataset:
    """The labels of the factors: each variable's own, without members or a single time."""
    state, blanks = step.prior.dataset, {}
    for field in map(step.setup.layout.field, variables):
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
    return xr.Dataset(blanks, coords)
