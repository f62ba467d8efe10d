"""The single-observation experiment, which shows how a method spreads information."""

import dataclasses
import math
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xda.cycling.loop import cycle
from xda.engine.analyze import analyze, observe
from xda.engine.method import Method
from xda.engine.options import Options
from xda.errors import ObservationError, SettingsError, suggest
from xda.grid.labels import member_dimension
from xda.grid.layout import as_dataset
from xda.models.protocol import Model
from xda.obs.status import Status
from xda.obs.table import VERTICAL_COLUMNS, observations

_OPTIONS = {option.name for option in dataclasses.fields(Options)} - {"hx"}
_OF_OBSERVE = ("positions", "vertical", "mask", "operators")
_COLUMNS = {"lon", "lat", "longitude", "latitude", "time", "units", "vertical_units"}


def single_observation(
    prior: xr.Dataset | xr.DataArray,
    method: Method,
    *,
    quantity: str,
    innovation: float = 1.0,
    error: float = 1.0,
    model: Model | None = None,
    times: Any = None,
    **where: Any,
) -> xr.Dataset | xr.DataArray:
    """The increment of the mean that one observation causes: the method's structure function.

    It has the analysed variables, on their own coordinates and in their own units. Of a lazy prior,
    only the chunks at the observation are read at once, and a lazy method gives a lazy result.

    Args:
        prior: What `method` analyses. With a model, it is valid at `times[0]`.
        method: Any method.
        quantity: What is observed.
        innovation: The observation less the prior's mean H(x).
        error: The observation's standard deviation.
        model: For methods that need one. It is run with and without the observation.
        times: With a model, the window's start and end, where the increment is valid. With more
            times, the increment is followed along `time` through the end of each window.
        **where: The position, as for `observations`, and any option of `analyze`. With a model,
            `time` is by default the end of the first window.
    """
    state = as_dataset(prior)
    options = {name: where.pop(name) for name in _OPTIONS & where.keys()}
    known = {*_COLUMNS, *VERTICAL_COLUMNS, *map(str, (*state.dims, *state.variables))}
    for name in () if options.get("operators") else where.keys() - known:
        hint = suggest(name, known | _OPTIONS)
        raise SettingsError(f"single_observation: {name!r} is no position and no option. {hint}")
    if not isinstance(innovation, Real) or not math.isfinite(innovation):
        raise SettingsError(f"single_observation: innovation must be a number, not {innovation!r}.")
    if (model is None) != (times is None) or (times is not None and np.size(times) < 2):
        raise SettingsError("single_observation: give model= and times=[start, end] together.")
    if times is not None:
        where.setdefault("time", np.asarray(times)[1])
    blank = observations(quantity=quantity, value=np.nan, error=error, **where)
    if blank.sizes["obs"] != 1:
        raise SettingsError(f"single_observation takes one position, not {blank.sizes['obs']}.")

    def at(guess: xr.DataArray) -> xr.Dataset:
        values = guess.values.astype(float)
        if not values.size or not np.isfinite(values).all():
            raise ObservationError(
                f"{quantity!r} has no value at {where}, which is on land, or outside the grid, "
                "its levels or the times. Move the observation."
            )
        return blank.assign(value=blank["value"].copy(data=[values.mean() + innovation]))

    if model is None:
        obs = at(observe(prior, blank, **{n: options[n] for n in _OF_OBSERVE if n in options}))
        analysis = analyze(prior, obs, method, **options)
        report, names = analysis.observations, analysis.counts["variable"].values
        after, before = (_mean(as_dataset(x)[list(names)]) for x in (analysis.posterior, state))
    else:
        control = cycle(prior, model, blank, method, times=times, **options)
        obs = at(control["observations"]["prior_mean"])
        run = cycle(prior, model, obs, method, times=times, **options)
        report, names = run["observations"].to_dataset(), run["cycles"]["variable"].values
        after, before = (
            each["posterior"].to_dataset()[list(names)].sel(statistic="mean", drop=True)
            for each in (run, control)
        )
    if report["status"].chunks is None and (status := int(report["status"][0])):
        reason = Status(status).label
        raise ObservationError(f"The observation of {quantity!r} was not used: {reason}.")
    increment = after - before
    if times is not None and np.size(times) == 2:
        increment = increment.isel(time=0)
    increment.attrs = {"quantity": quantity, "innovation": innovation, "error": error}
    for name, variable in increment.data_vars.items():
        old = after[name].attrs
        units = {"units": old["units"]} if "units" in old else {}
        variable.attrs = {"long_name": f"increment of {old.get('long_name', name)}", **units}
    return increment[names[0]].rename(prior.name) if isinstance(prior, xr.DataArray) else increment


def _mean(state: xr.Dataset) -> xr.Dataset:
    member, state = member_dimension(state), state.astype(float)
    return state if member is None else state.mean(member, skipna=False, keep_attrs=True)
