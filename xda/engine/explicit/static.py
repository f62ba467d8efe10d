"""What methods with a prescribed covariance share: they find one increment, and add it.

Locally, the covariance's factor fields f ride along as members x, x + f_1, x + f_2, ... of a
stand-in ensemble, so that H, masks, blocks and laziness are those of the ensemble methods.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xda.covariance.localization import Localization
from xda.covariance.models.base import Nominal
from xda.engine.blocks.mapping import Block, Kernel, Work, map_blocks, split_columns
from xda.engine.blocks.reach import Place, Reach, by_quantity
from xda.engine.method import Outcome
from xda.engine.observed.innovations import Departures, check_background, departures, report
from xda.engine.step import Setup, Step
from xda.grid.horizontal.base import Grid
from xda.grid.layout import Array, Arrays
from xda.grid.tasks import Result, is_lazy
from xda.grid.unchecked import with_values
from xda.grid.vector import StateVector
from xda.obs.interpolation import Sample
from xda.obs.status import Status, flag


class StandIn:
    """The factors of a nominal covariance on one Setup, and the ensemble that they make."""

    @classmethod
    def of(cls, step: Step, owner: object, nominal: Callable[[StateVector], Nominal]) -> "StandIn":
        known = step.setup.kept.get(cls)
        if known is None or known.owner is not owner:
            known = step.setup.kept[cls] = cls(step.setup, owner, nominal)
        return known

    def __init__(
        self, setup: Setup, owner: object, nominal: Callable[[StateVector], Nominal]
    ) -> None:
        self.owner, self.layout, self.fields = owner, setup.layout, setup.fields
        parts = nominal(StateVector(setup.layout, setup.fields))
        self.terms = [term for term, _ in parts]
        self.factors = {}
        for field in self.fields:
            zero = np.zeros(())
            each = [(1, zero), *((term.count, own.get(field.name, zero)) for term, own in parts)]
            self.factors[field.name] = [np.broadcast_to(f, (n, *field.shape)) for n, f in each]
        self._setup: Setup | None = None

    def step(self, step: Step) -> Step:
        """The step with the stand-in ensemble for its prior, in float64."""
        state, member = step.prior.dataset, self.layout.member or "member"
        values = {f.name: self._members(f.name, step.prior[f.name]) for f in self.fields}
        if self._setup is not None and state.variables.keys() <= {*values, *state.xindexes}:
            state = with_values(self._setup.layout.template, values)
        else:
            if member in state.dims:
                state = _without_members(state.drop_vars(list(values)), member)
            old = step.prior.dataset.variables
            state = state.drop_vars(member, errors="ignore").assign(
                {
                    name: xr.Variable(
                        (member, *f.dims), values[name], old[name].attrs, old[name].encoding
                    )
                    for name, f in zip(values, self.fields, strict=True)
                }
            )
        if self._setup is None:
            options = dataclasses.replace(step.setup.options, variables=list(values), bounds=None)
            self._setup = Setup(state, step.table.columns, options)
        inner = Step.of(self._setup, state, step.table)
        inner.cycle, inner.time = step.cycle, step.time
        return inner

    def _members(self, name: str, prior: Array) -> Array:
        mean = prior.mean(axis=0, keepdims=True, dtype=float)
        parts: list[Array] = self.factors[name]
        chunks = next((array.chunks[1:] for array in (mean, *parts) if is_lazy(array)), None)
        if chunks is None:
            members = np.concatenate(parts)
            members += mean
            return members
        lazy = [_chunked(part, (-1, *chunks)) for part in parts]
        return da.concatenate(lazy).rechunk({0: -1}) + _chunked(mean, (1, *chunks))


def _chunked(array: Array, chunks: tuple) -> Array:
    """A broadcast array is neither copied nor hashed."""
    if is_lazy(array):
        return array.rechunk(chunks)
    compact = array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
    chunks = da.core.normalize_chunks(chunks, array.shape)
    own = tuple(c if sum(c) == n else (1,) for c, n in zip(chunks, compact.shape, strict=True))
    return da.broadcast_to(da.from_array(compact, own, name=False), array.shape, chunks)


def _without_members(state: xr.Dataset, member: str) -> xr.Dataset:
    means = {
        name: variable.mean(member, skipna=False, keep_attrs=True)
        for name, variable in state.variables.items()
        if member in variable.dims and variable.dtype.kind == "f" and name in state.data_vars
    }
    return state.assign(means).isel({member: 0}, missing_dims="ignore")


def analyse_locally(
    step: Step,
    stand_in: StandIn,
    localization: Localization | None,
    work: Callable[[Step, list[Result], Reach | None], Work],
) -> Outcome:
    """The analysis whose increment is what `work` adds to the stand-in's first member."""
    inner = stand_in.step(step)
    tasks, table = inner.tasks, inner.table
    reach = None if localization is None else Reach.of(inner, localization)
    samples = inner.plan.run(tasks, inner.prior, table)
    timely = None if step.trajectory is None else observed_mean(step.trajectory)
    guesses = None if timely is None else tasks.split(timely, ((len(table),),))[0]
    given, weights, jobs = table.given_status(), reach.time_weights(inner) if reach else None, []
    for index, (piece, sample) in enumerate(zip(inner.plan.pieces, samples, strict=True)):
        rows, place = piece.rows, reach.places[index] if reach else None
        columns = table["value"][rows], table["error"][rows], given[rows]
        limit = by_quantity(step.setup.options.background_check, piece)
        weight = None if weights is None else weights[rows]
        jobs.append((sample, guesses, rows, *columns, limit, place, weight))
    found = tasks.map(factor_departures, jobs)
    vertical = reach is not None and bool(reach.rules.vertical)
    moved, counts = map_blocks(inner, inner.prior, work(inner, found, reach), levels=vertical)
    increments = {name: moved[name][:1] - inner.prior[name][:1] for name in stand_in.factors}
    results = report(inner, found, samples)
    if tasks.lazy and not step.tasks.lazy:
        increments, counts, results = dask.compute(increments, counts, results)
    posterior, own = add_increments(step, increments)
    # Skipped too is what the state has but the factors lack.
    skipped = counts[:, 1] + counts[:, 2] - own[:, 2]
    counts = np.stack([counts[:, 0], skipped, own[:, 2], own[:, 3]], axis=1)
    results["posterior_mean"] = posterior_mean(step, posterior, results["prior_mean"])
    results["posterior_spread"] = results["posterior_mean"] * np.nan
    return Outcome(posterior, results, counts)


def factor_departures(
    sample: Sample,
    guesses: np.ndarray | None,
    rows: np.ndarray,
    value: np.ndarray,
    error: np.ndarray,
    status: np.ndarray,
    limit: float | None,
    place: Place | None,
    weight: np.ndarray | None,
) -> Departures:
    """Departures from the first member, with S = H f / error and the spread that B implies."""
    factors, guess = sample.values - sample.values[:, :1], sample.values[:, 0]
    known = sample.status
    if guesses is not None:
        guess, known = guesses[rows], known.copy()
        flag(known, np.isnan(guess), Status.OUTSIDE_DOMAIN)
    found = departures(Sample(guess[:, None], known), value, error, status, None, place, weight)
    spread, status, innovations = np.linalg.norm(factors, axis=1), found.status, found.innovations
    check_background(status, value - guess, spread, error, limit)
    used = status == 0
    scale = (1.0 if weight is None else np.sqrt(weight)) / np.where(used, error, 1.0)
    s = np.where(used[:, None], factors * scale[:, None], 0.0)
    return Departures(s, np.where(used, innovations, 0.0), status, guess, spread, place)


def observed_mean(step: Step, arrays: Arrays | None = None) -> Array:
    """H (n,) of a step's prior, or of other arrays on its layout, averaged over the members."""
    plan, tasks = step.setup.plan(step.table) if step.trajectory else step.plan, step.tasks
    samples = plan.run(tasks, step.prior if arrays is None else arrays, step.table)
    return plan.collect(tasks, tasks.map(_member_mean, [(s,) for s in samples]), 1)[:, 0]


def _member_mean(sample: Sample) -> np.ndarray:
    return sample.values.sum(axis=1, keepdims=True) / sample.values.shape[1]


def posterior_mean(step: Step, posterior: Arrays, prior_mean: Array) -> Array:
    """H of the analysis. Along a trajectory, the increment is taken to hold through the window."""
    after = observed_mean(step, posterior)
    return after if step.trajectory is None else prior_mean + after - observed_mean(step)


def add_increments(step: Step, increments: Mapping[str, Array]) -> tuple[Arrays, Array]:
    """Add (1, *field.shape) to every member, within masks and bounds, and count what happened."""

    def work(grid: Grid) -> tuple[Kernel, list[tuple]]:
        chunks, fields = step.setup.blocks(grid), step.setup.groups[grid]
        each = [split_columns(step.tasks, increments[field.name], chunks) for field in fields]
        return _shift, list(zip(*each, strict=True))

    return map_blocks(step, step.prior, work)


def _shift(block: Block, *increments: Any) -> None:
    for slab, increment in zip(block.slabs, increments, strict=True):
        increment = increment.reshape(slab.valid.shape)
        slab.reached[:] = np.abs(increment) > 0
        slab.values += increment
