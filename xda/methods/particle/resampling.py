"""What an analysis makes of the particles, and carrying that out on one component."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda.engine.blocks.update import in_every_block, update_state
from xda.engine.blocks.variable import COUNTS, Block
from xda.engine.moments import LOG_WEIGHT, log_weights, with_log_weights
from xda.engine.observed.innovations import report
from xda.engine.step import Companion, Outcome, Step
from xda.errors import StateError, warn
from xda.grid.labels import member_dimension
from xda.grid.layout import Array, Arrays
from xda.grid.tasks import Result
from xda.grid.unchecked import is_chunked, with_values
from xda.kernels.spatial.points import blank_fills
from xda.methods.particle.jitter import Shrinkage, make_room_for_bounds
from xda.methods.particle.observed import ObservedComponent
from xda.obs.sample import Sample

# shift(old, new) adds to `new` (N, m), the values after resampling, given those before it.
Shift: TypeAlias = Callable[[np.ndarray, np.ndarray], None]

_SLOT_LABELS = ("initial_position",)  # these belong to a member's place, as its label does


@dataclass(frozen=True, eq=False)
class Resampling:
    """The members after an analysis: each takes its parent, is shifted, and has a weight."""

    log_weights: np.ndarray  # (N,) normalised
    effective_size: float  # before any resampling
    parents: np.ndarray | None = None  # (N,), or None without resampling
    shifts: tuple[Shift, ...] = ()

    def applied(self, old: np.ndarray) -> np.ndarray:
        """What becomes of values (N, m), such as H(x), if treated like any other variable."""
        new = old.copy() if self.parents is None else old[self.parents]
        for shift in self.shifts:
            shift(old, new)
        return new


def resampled(
    step: Step, observed: ObservedComponent, chosen: Resampling, proposed: Arrays | None
) -> Outcome:
    """Carry out a Resampling on the prior, or on `proposed` particles. `observed` is the prior."""
    old = step.prior if proposed is None else proposed
    if LOG_WEIGHT in old.dataset.data_vars:
        raise StateError(f"{LOG_WEIGHT} must be a coordinate: use .set_coords({LOG_WEIGHT!r}).")
    posterior, counts = _carried_out(step, old, chosen, proposed is not None)
    after: list[Result] = [Sample(chosen.applied(s.values.T).T, s.status) for s in observed.samples]
    altered = chosen.shifts or (chosen.parents is not None and step.setup.bounds)
    read = None
    if step.trajectory is None and (altered or proposed is not None):
        read = posterior
    elif step.trajectory is not None and altered and proposed is None:
        along = replace(step.trajectory, idle=step.idle)
        read = _carried_out(along, along.prior, chosen, False)[0]
    for index, again in enumerate(step.observe(read) if read else ()):
        if step.plan.pieces[index].source.follows_state:
            after[index] = again
    return Outcome(posterior, report(step, observed.departures, after, posterior), counts)


def _carried_out(
    step: Step, old: Arrays, chosen: Resampling, proposed: bool
) -> tuple[Arrays, Array]:
    """The new members, and the COUNTS."""
    state = old.dataset if chosen.parents is None else _inherited(step, old.dataset, chosen.parents)
    posterior = Arrays(step.setup.layout, with_log_weights(state, chosen.log_weights))
    if step.idle:  # what is not analysed only follows its parent
        return posterior, np.zeros((len(step.setup.fields), len(COUNTS)), int)
    moved, before = (
        chosen.parents is not None or bool(chosen.shifts),
        log_weights(step.prior.dataset),
    )
    reweighed = np.ptp(np.exp(chosen.log_weights) - (0 if before is None else np.exp(before)))
    kernels = in_every_block(
        step, shift_block, chosen.shifts, bool(moved or proposed or reweighed > 1e-12)
    )
    donors = [Companion(old, bounded=False)] if chosen.shifts else []
    updated = update_state(step, Companion(posterior, bounded=moved), kernels, companions=donors)
    return updated.state if moved else posterior, updated.counts


def _inherited(step: Step, state: xr.Dataset, parents: np.ndarray) -> xr.Dataset:
    """Give each member all that its parent has, `source_file` included, except its label.

    As in any analysis, an analysed point that is missing in some member is left as it was.
    """
    member, taken = member_dimension(state), {}
    for name, variable in state.variables.items():
        if member not in variable.dims or name in state.xindexes or name in _SLOT_LABELS:
            continue
        old, axis, lazy = variable.data, variable.dims.index(member), is_chunked(variable)
        new: Array = np.take(old, parents, axis=axis)
        new = new.rechunk(variable.chunks) if lazy else new
        if name in step.setup.analysed and not step.idle:
            missing = old.map_blocks(_missing, dtype=bool) if lazy else _missing(old)
            new = np.where(missing.any(axis=axis, keepdims=True), old, new)
        elif name in state.data_vars and variable.dtype.kind == "f":
            check = partial(_warn_of_gaps, str(name), step.setup.cached(_warn_of_gaps, set))
            new = new.map_blocks(check, old, meta=old._meta) if lazy else check(new, old)
        taken[name] = new
    return with_values(state, taken)


def _missing(values: np.ndarray) -> np.ndarray:
    copy = np.array(values, dtype=float, order="C")
    blank_fills(copy.reshape(-1))
    return np.isnan(copy)


def _warn_of_gaps(name: str, warned: set[str], new: np.ndarray, old: np.ndarray) -> np.ndarray:
    if name not in warned and (count := np.count_nonzero(_missing(new) & ~_missing(old))):
        warned.add(name)
        warn(
            f"{name!r} is missing at points of some particles, and their copies have inherited "
            f"that in at least {count:,} values. If it is no part of their state, mend or drop "
            "those members."
        )
    return new


def shift_block(block: Block, shifts: Sequence[Shift], reached: bool) -> None:
    """The variables are those of the new members and then, if there are shifts, the old ones."""
    half = len(block.variables) // 2 if shifts else len(block.variables)
    for new in block.variables[:half]:
        new.reached[:] = reached
    for new, donor in zip(block.variables[:half], block.variables[half:], strict=False):
        # Where an old member is missing or unfit, there are no anomalies to shift by.
        old = np.where(donor.valid, donor.values, 0.0).reshape(len(donor.values), -1)
        unshifted = new.values[:, ~donor.valid]
        for shift in shifts:
            shift(old, new.values.reshape(old.shape))
        new.values[:, ~donor.valid] = unshifted
        if any(isinstance(shift, Shrinkage) for shift in shifts):
            make_room_for_bounds(new)
