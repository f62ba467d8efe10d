"""Reading a forecast's values for members that have blown up, lost points or stood still."""

import math
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from xda.cycling.blow_up import Past, allowed, beginning, sets_in, typical
from xda.grid.components import joined_name, member_labels
from xda.grid.labels import attribute, member_dimension
from xda.grid.masks import find_mask
from xda.models import checks
from xda.models.forecast import Forecast, surviving

_LARGEST_LIMIT = 1e30  # whose sixth power can still be held


class _Extremes(NamedTuple):
    """Of one variable, for each member (N,). With no usable value, they are infinite."""

    low: np.ndarray
    high: np.ndarray
    lost: np.ndarray


def member_faults(
    component: str,
    forecast: Forecast,
    before: xr.Dataset,
    past: dict[str, Past],
    limits: Mapping[str, float],
    find_lost: bool,
) -> Iterator[tuple[Any, str]]:
    """Each failing member's label, or None for a single state, and why. `past` is kept up to date.

    `past` and `limits` are by labels such as "ocean/temp". A limit under "" serves all others.
    """
    state, member, wanted = forecast.state, member_dimension(forecast.state), {}
    path = state if forecast.trajectory is None else forecast.trajectory
    for name in before.data_vars:
        new, label = path.variables[name], joined_name(component, str(name))
        limit, known, data = limits.get(label, limits[""]), past.get(label), new.data
        is_checked = new.dtype.kind == "f" and new.size and (not member or member in new.dims)
        if not is_checked or math.isinf(limit):
            continue
        # The usual case, kept quick for toy models.
        if known and isinstance(data, np.ndarray) and known.is_near(data.min(), data.max()):
            past[label] = known if known.settled else known._replace(settled=True)
            continue
        old = _sea(surviving(before, state), name, member)
        first = None if known else _extremes(old, None, member)
        wanted[name, label, limit] = _extremes(new, old if find_lost else None, member), first
    if not wanted:
        return
    members = _members(state)
    for (name, label, limit), (now, first) in dask.compute(wanted)[0].items():
        for row in np.flatnonzero(now.lost):
            yield members[row], str(checks.has_lost(label, now.lost[row]))
        words = (attribute(before.variables[name], key) for key in ("standard_name", "long_name"))
        settings = min(limit, _LARGEST_LIMIT), sets_in(str(name), *words)
        if first is not None and (some := np.isfinite(first.low)).any():
            past[label] = beginning(first.low[some], first.high[some], *settings)
        if label not in past or not (some := np.isfinite(now.low)).any():
            continue
        extremes = now.low[some], now.high[some]
        low, high = allowed(past[label], *extremes, *settings)
        usual = typical(past[label], *extremes)
        for row in np.flatnonzero((now.low < low) | (now.high > high)):
            reached = max(now.low[row], now.high[row], key=abs)
            yield members[row], _blown_up(label, reached, past[label], usual)
        past[label] = past[label].including(*usual)


def unchanged_members(
    forecasts: Mapping[str, Forecast], states: Mapping[str, xr.Dataset]
) -> list[Any]:
    """Those in which no value of any component has changed."""
    same: dict[Any, bool] = {}
    for name, forecast in forecasts.items():
        after, member = forecast.state, member_dimension(forecast.state)
        before = surviving(states[name], after)
        for row, label in enumerate(_members(after)):
            old, new = (each.isel({member: row} if member else {}) for each in (before, after))
            equal = all(old.variables[n].broadcast_equals(new.variables[n]) for n in old.data_vars)
            same[label] = same.get(label, True) and equal
    return [label for label, equal in same.items() if equal]


def _members(state: xr.Dataset) -> list[Any]:
    return member_labels(state).tolist() or [None]


def _sea(state: xr.Dataset, name: Hashable, member: str | None) -> xr.Variable:
    """A variable without its one time, and NaN where its mask lets a model write anything."""
    variable, mask = state.variables[name], find_mask(state, str(name), None)
    variable = variable if mask is None else variable.where(mask != 0)
    return variable.isel({d: -1 for d, size in variable.sizes.items() if d != member and size == 1})


def _extremes(new: xr.Variable, old: xr.Variable | None, member: str | None) -> _Extremes:
    axes = tuple(axis for axis, dim in enumerate(new.dims) if dim != member)
    values, usable = new.data, checks.usable(new.data)
    low = np.where(usable, values, np.inf).min(axes).reshape(-1).astype(float)
    high = np.where(usable, values, -np.inf).max(axes).reshape(-1).astype(float)
    if old is None:
        return _Extremes(low, high, np.zeros(0, int))
    lost = checks.lost_points(values, old.set_dims(dict(new.sizes)).transpose(*new.dims).data)
    return _Extremes(low, high, lost.sum(axes).reshape(-1))


def _blown_up(label: str, reached: float, past: Past, others: tuple[float, float]) -> str:
    return (
        f"has blown up: {label!r} reaches {reached:.3g}, where the run has so far kept between "
        f"{past.low:.3g} and {past.high:.3g}, and half of the members lie between "
        f"{others[0]:.3g} and {others[1]:.3g}"
    )
