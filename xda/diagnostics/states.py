"""The states of a run, an analysis or an ensemble, and a truth to match them."""

import json
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import xarray as xr

from xda.diagnostics.averaging import layout_of, on_grid
from xda.engine.analysis import Analysis
from xda.engine.moments import LOG_WEIGHT, member_weights
from xda.errors import StateError, StoreError, suggest
from xda.grid.components import Components, split
from xda.grid.labels import attribute, member_dimension
from xda.grid.layout import UNNAMED
from xda.grid.times import find_times
from xda.grid.units import conversion

Source: TypeAlias = xr.DataTree | Analysis | xr.Dataset | xr.DataArray
STAGES = ("prior", "posterior")


def is_run(source: object) -> TypeGuard[xr.DataTree]:
    if isinstance(source, xr.DataTree) and source.is_leaf and not source.variables:
        raise StoreError("This run has finished no cycle yet, so there is nothing to diagnose.")
    return isinstance(source, xr.DataTree) and {"cycles", *STAGES} <= set(source.children)


def is_free_run(source: Any) -> bool:
    """Whether this is a run that had no method."""
    settings = json.loads(source.attrs.get("settings", "{}")) if is_run(source) else {}
    return settings.get("method") == {"name": "FreeRun"}


def stages_of(source: Any, members: bool = False) -> dict[str | None, Components]:
    """A run's states by stage, or under None the one state of anything else."""
    if not is_run(source):
        return {None: split(source.posterior if isinstance(source, Analysis) else source)[0]}
    if not members:
        return {stage: split(source[stage])[0] for stage in STAGES}
    if "posterior_ensemble" not in source.children:
        raise StoreError(
            "This needs every member, but the run kept only their mean and spread. "
            "Run it with xda.cycle(..., ensembles=True)."
        )
    return {stage: _members(source, stage) for stage in STAGES}


def _members(run: xr.DataTree, stage: str) -> Components:
    """A run's stored members, with a coordinate that marks those that it has `dropped`."""
    parts, dropped = split(run[f"{stage}_ensemble"])[0], run["cycles"].variables.get("dropped")
    for name, part in parts.items():
        member = member_dimension(part)
        if dropped is not None and part.sizes.get(member) == dropped.shape[1]:
            parts[name] = part.assign_coords(dropped=(("time", member), dropped.data))
    return parts


def scored_variables(state: xr.Dataset, truth: xr.Dataset | None, chosen: list[str]) -> list[str]:
    """Those chosen, or else all that are part of the state and have a truth."""
    able = layout_of(state).state_variables()
    if "statistic" in state.dims:
        able = [name for name in able if "statistic" in state.variables[name].dims]
    for name in chosen:
        if name not in able:
            raise StateError(f"variables: {name!r} is not in the state. {suggest(name, able)}")
    wanted = chosen or able
    found = [name for name in wanted if truth is None or name in truth.data_vars]
    if not found or (chosen and found != wanted):
        lacking = ", ".join(name for name in wanted if name not in found)
        raise StateError(f"The truth lacks {lacking}. Give its variables the state's names.")
    return found


def without_fills(values: xr.Variable) -> xr.Variable:
    """In double precision, with NaN for infinities and undeclared fill values."""
    values = values.to_base_variable().astype(float)
    size = abs(values)
    return values.where((size < 1e30) & (abs(size - 1e20) > 1e14))


def weights_of(state: xr.Dataset) -> xr.Variable:
    """The members' weights, which may vary with time. One that a run has dropped gets none."""
    member = member_dimension(state)
    if member is None:
        raise StateError("This needs an ensemble, but there is no `member` dimension.")
    logarithms = state.variables.get(LOG_WEIGHT)
    if logarithms is None or logarithms.ndim < 2:
        given = member_weights(state)
        weights = xr.Variable(member, np.ones(state.sizes[member]) if given is None else given)
    else:
        weights = np.exp(logarithms - logarithms.max(member)).fillna(0)  # type: ignore[attr-defined]
    if "dropped" in state.coords:
        weights = weights * (state.variables["dropped"] == 0)
    return weights / weights.sum(member)


def moments_of(state: xr.Dataset, name: str) -> tuple[xr.Variable, xr.Variable]:
    """A variable's mean and spread: NaN where a member is missing. One state has no spread."""
    values, member = without_fills(state.variables[name]), member_dimension(state)
    if "statistic" in values.dims:
        labels = list(state["statistic"].values)
        mean, spread = (values.isel(statistic=labels.index(key)) for key in ("mean", "spread"))
        return mean, spread.where(mean.notnull())
    if member is None:
        return values, values * np.nan
    return weighted_mean_and_spread(values, weights_of(state), member)


def weighted_mean_and_spread(
    values: xr.Variable, weights: xr.Variable, member: str
) -> tuple[xr.Variable, xr.Variable]:
    """As `weighted_moments`, for weights that vary along other dimensions too."""
    count = values.sizes[member]
    mean = (values * weights).sum(member, skipna=False)
    variance = ((values - mean) ** 2 * weights).sum(member, skipna=False)
    return mean, (variance * (count / (count - 1) if count > 1 else np.nan)) ** 0.5


def truth_for(state: xr.Dataset, truth: xr.Dataset) -> xr.Dataset:
    """The truth at the state's times. An array without a name stands for its only variable."""
    if member_dimension(truth) or "statistic" in truth.dims:
        raise StateError(f"The truth must be a single state, not one along {tuple(truth.dims)}.")
    if UNNAMED in truth and len(own := scored_variables(state, None, [])) == 1:
        truth = truth.rename({UNNAMED: own[0]})
    if "time" not in truth.coords or "time" not in state.coords or state["time"].ndim > 1:
        return truth
    truth = truth if "time" in truth.dims else truth.expand_dims("time")
    known, wanted = truth["time"].values, np.atleast_1d(state["time"].values)
    if len(np.unique(known)) < len(known):
        raise StateError("The truth has several states at one time. Keep one of each.")
    order = np.argsort(known)
    found = find_times(known[order], wanted)
    if (found < 0).any():
        raise StateError(
            f"The truth has no state at {wanted[found < 0][0]}. Interpolate it to that time, or "
            "select the times that it has, as with run.sel(time=...)."
        )
    return truth.isel(time=order[found].reshape(state["time"].shape)).drop_vars("time")


def true_values(state: xr.Dataset, truth: xr.Dataset, name: str) -> xr.Variable:
    """One variable of the truth, on the state's grid and in its units."""
    own, values = state.variables[name], on_grid(truth[name], state, f"The truth of {name!r}")
    optional = {member_dimension(state), "statistic", "time"}
    needed = {dim for dim in own.dims if own.sizes[dim] > 1} - optional
    if not needed <= set(values.dims) <= set(own.dims):
        raise StateError(f"{name!r} lies along {own.dims}, but its truth along {values.dims}.")
    source, target = attribute(values, "units"), attribute(own, "units")
    scale, offset = conversion(source, target) if source and target else (1.0, 0.0)
    return without_fills(values) * scale + offset
