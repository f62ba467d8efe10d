"""The local analysis of a single state, whose covariance is prescribed by factor fields.

The factors f become the members x, x + f_1, x + f_2, ... of an ensemble, so that H, masks, blocks
and laziness are those of the ensemble methods.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xda.covariance.localization import Localization
from xda.covariance.models.base import Nominal
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.update import Kernels, update_state
from xda.engine.explicit.increments import add_increments, observed_mean, posterior_mean
from xda.engine.explicit.screening import flag_unanalysed, reads_unanalysed
from xda.engine.observed.innovations import (
    Departures,
    Measurements,
    check_background,
    departures,
    flag_unseen,
    measurements,
    report,
)
from xda.engine.setup import Setup
from xda.engine.step import Companion, Outcome, Step
from xda.engine.transform.local import require_room, tracks_observations
from xda.grid.layout import Array
from xda.grid.tasks import Result, is_lazy
from xda.grid.unchecked import with_values
from xda.grid.vector import StateVector
from xda.obs.sample import Sample
from xda.obs.status import Status, flag


class FactorEnsemble:
    """The factors of a nominal covariance on one Setup, and the ensemble that they make."""

    @classmethod
    def of(
        cls,
        step: Step,
        owner: object,
        nominal: Callable[[StateVector], Nominal],
        observed: Sequence[str] = (),
    ) -> "FactorEnsemble":
        """`observed` are variables that are not analysed, but which the covariance has too."""
        return step.setup.cached(cls, lambda: cls(step.setup, nominal, observed), owner)

    def __init__(
        self, setup: Setup, nominal: Callable[[StateVector], Nominal], observed: Sequence[str]
    ) -> None:
        self.layout, self.fields = setup.layout, [*setup.fields, *map(setup.layout.field, observed)]
        parts = nominal(StateVector(setup.layout, self.fields))
        self.terms = [term for term, _ in parts]
        self.factors = {}
        for field in self.fields:
            zero = np.zeros(())
            each = [(1, zero), *((term.count, own.get(field.name, zero)) for term, own in parts)]
            self.factors[field.name] = [np.broadcast_to(f, (n, *field.shape)) for n, f in each]
        self._setup: Setup | None = None

    def step(self, step: Step) -> Step:
        """The step with this ensemble for its prior, in float64."""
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
            options = replace(step.setup.options, variables=step.setup.analysed, bounds=None)
            self._setup = Setup(state, step.table.columns, options)
        return step.with_prior(self._setup, state)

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
    factors: FactorEnsemble,
    localization: Localization | None,
    solver: Callable[[Step, list[Result], Reach | None], Kernels],
    modes: tuple[Callable[[Step], list[Result]], int] | None = None,
) -> Outcome:
    """The analysis whose increment is what the solver's kernels add to the first member.

    `modes` replace H of the ensemble: a function of its step that gives Samples, and their width.
    """
    inner = factors.step(step)
    tasks, pieces = inner.tasks, inner.plan.pieces
    reach = None if localization is None else Reach.of(inner, localization)
    observe, width = modes or (Step.observe, inner.setup.layout.members)
    require_room(width, 1)
    samples, at_own_times = observe(inner), None
    reads = reads_unanalysed(step.setup, inner.plan)
    if step.trajectory is not None:
        (at_own_times,) = tasks.split(observed_mean(step.trajectory), ((len(inner.table),),))
    jobs = [
        (sample, measured, at_own_times, piece.rows, width, reads[piece.rows])
        for sample, measured, piece in zip(samples, measurements(inner, reach), pieces, strict=True)
    ]
    found = tasks.map(factor_departures, jobs)
    levels = reach is not None and reach.is_vertical
    kernels, tracked = solver(inner, found, reach), tracks_observations(inner, reach)
    moved = update_state(inner, Companion(inner.prior), kernels, levels=levels, tracked=tracked)
    increments = {
        name: moved.state[name][:1] - inner.prior[name][:1] for name in step.setup.analysed
    }
    counts, results = moved.counts, flag_unseen(report(inner, found, samples), moved.seen)
    if tasks.lazy and not step.tasks.lazy:
        increments, counts, results = dask.compute(increments, counts, results)

    posterior, own = add_increments(step, increments)
    (updated, skipped, lacking, _), (*_, masked, clamped) = counts.T, own.T
    # Skipped too is what the state has but the factors lack.
    counts = np.stack([updated, skipped + lacking - masked, masked, clamped], axis=1)
    results["posterior_mean"] = posterior_mean(step, posterior, results["prior_mean"])
    results["posterior_spread"] = results["posterior_mean"] * np.nan
    return Outcome(posterior, results, counts)


def factor_departures(
    sample: Sample,
    piece: Measurements,
    at_own_times: np.ndarray | None,
    rows: np.ndarray,
    members: int,
    reads: np.ndarray,
) -> Departures:
    """Departures from the first member, with S = H f / error and the spread that B implies."""
    factors, guess = sample.values - sample.values[:, :1], sample.values[:, 0]
    factors = np.broadcast_to(factors, (len(guess), members))  # zero if B lacks the variable
    status = sample.status.copy()
    if at_own_times is not None:
        guess = at_own_times[rows]
        flag(status, np.isnan(guess), Status.OUTSIDE_DOMAIN)
    unchecked = replace(piece, background_limit=np.inf)
    own = departures(Sample(guess[:, None], status), unchecked)
    spread, status = np.linalg.norm(factors, axis=1), own.status
    flag_unanalysed(status, reads, spread)
    check_background(status, piece.value - guess, spread, piece.error, piece.background_limit)
    used, taper = status == 0, 1.0 if piece.time_taper is None else piece.time_taper
    scale = np.sqrt(taper) / np.where(used, piece.error, 1.0)
    s = np.where(used[:, None], factors * scale[:, None], 0.0)
    d = np.where(used, own.innovations, 0.0)
    located = piece.locations and replace(piece.locations, information=np.fmax(spread * scale, 0))
    return Departures(s, d, status, guess, spread, located)
