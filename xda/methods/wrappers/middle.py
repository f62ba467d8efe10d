"""The ensemble in the middle of a window, where a constant forcing is centred."""

from collections.abc import Collection, Mapping
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xda.engine.step import Step, Steps
from xda.engine.window import Window
from xda.grid.components import Components
from xda.grid.layout import Array, Arrays, Field
from xda.grid.times import later
from xda.methods.wrappers.base import has_members
from xda.models.checks import ROUNDING
from xda.models.error.noise import without_noise
from xda.models.forcing import unwrapped
from xda.models.forecast import Forecast, surviving
from xda.models.increments import forcible
from xda.models.traits import time_step


def middles(
    window: Window,
    states: Components,
    forecasts: Mapping[str, Forecast],
    steps: Steps,
    how: Mapping[str, str],
) -> dict[str, Arrays]:
    """Each prior as it was in mid-window, for the components that `how` gives IAU's `increment`.

    The noise that wrappers add in the whole window is in it. The weights correct that noise too,
    and the second run receives all of it again.
    """
    quiet, noisy = without_noise(window.model), False
    if quiet is not window.model:
        again = window.with_model(quiet).forecast(states)
        if noisy := all(has_members(again[name].state, steps[name]) for name in how):
            forecasts = again

    lacking = {
        name: how[name]
        for name in how
        if how[name] != "mean"
        and not all(_is_along(forecasts[name], key) for key in _forced(steps[name], states[name]))
    }
    halfway = _halfway(window.with_model(unwrapped(quiet)), states, lacking.values())
    found = {}
    for name in how:
        step, forecast, values = steps[name], forecasts[name], {}
        if not has_members(forecast.state, step):
            forecast = Forecast(step.prior.dataset)
        around = [each[name] for each in halfway if has_members(each[name], step)]
        around = around if around and name in lacking else [states[name], forecast.state]
        for key in _forced(step, states[name]):
            field, end = step.setup.layout.field(key), step.prior[key]
            middle: Any
            if how[name] != "mean" and _is_along(forecast, key):
                middle = _interpolated(step, field, forecast.trajectory, window.length / 2)
            else:
                middle = sum(_array(step, field, each) / len(around) for each in around)
            if noisy:
                middle = middle + (end - _array(step, field, forecast.state))
            fit = np.isfinite(middle - end) & (middle > (0 if key in step.setup.log else -np.inf))
            values[key] = np.where(fit.all(axis=0), middle, end).astype(end.dtype)
        found[name] = step.prior.replace(values)
    return found


def _forced(step: Step, state: xr.Dataset) -> list[str]:
    return [key for key in forcible(state) if key in step.setup.analysed]


def _is_along(forecast: Forecast, key: str) -> bool:
    """Whether the model has given this variable at some time inside the window."""
    path = forecast.trajectory
    return path is not None and key in path and path.variables[key].sizes.get("time", 0) > 2


def _halfway(window: Window, states: Components, how: Collection[str]) -> list[Components]:
    """The states in the middle, or at the steps on either side; none if the model cannot stop."""
    step = time_step(window.model, window.start) if how else None
    if step is None and "middle" in how:
        step = 1 if isinstance(window.start, Integral) and window.length > 1 else window.length / 2
    if step is None or (count := round(window.length / step)) < 2:
        return []
    stops = [later(window.start, k * step) for k in sorted({count // 2, (count + 1) // 2})]
    found = []
    for start, end in pairwise([window.start, *stops]):
        states = {name: each.state for name, each in window.forecast(states, start, end).items()}
        found.append(states)
    return found


def _interpolated(step: Step, field: Field, path: Any, time: float) -> Array:
    times = path.variables["time"].values
    place = np.interp(time, times, np.arange(len(times)))
    before, share = int(place + ROUNDING), place - int(place + ROUNDING)
    first = _array(step, field, path.isel(time=before))
    if share < ROUNDING:
        return first
    return first + share * (_array(step, field, path.isel(time=before + 1)) - first)


def _array(step: Step, field: Field, state: xr.Dataset) -> Array:
    variable = surviving(state, step.prior.dataset).variables[field.name]
    return step.setup.layout.arrange(variable, field)
