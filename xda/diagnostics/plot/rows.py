"""Choosing the observations to draw, and the units of each quantity."""

from typing import Any

import numpy as np
import xarray as xr

from xda.diagnostics.plot.fields import find_variable
from xda.diagnostics.states import is_run
from xda.engine.analysis import Analysis
from xda.errors import ObservationError, SettingsError, StateError, suggest
from xda.grid.components import split
from xda.grid.labels import attribute


def table_of(source: Any) -> xr.Dataset:
    """The observations of a run or an Analysis, or a table itself, in memory."""
    if isinstance(source, Analysis):
        source = source.observations
    elif isinstance(source, xr.DataTree):
        source = source.children.get("observations", source).to_dataset()
    if not isinstance(source, xr.Dataset) or not {"quantity", "value"} <= set(source.variables):
        raise ObservationError(
            f"This {type(source).__name__} holds no observations. Give a run that has finished a "
            "cycle, an Analysis, or a table of observations."
        )
    return source.compute()


def of_quantity(obs: xr.Dataset, quantity: str | None) -> xr.Dataset:
    """The rows of one quantity; all rows for None."""
    if quantity is None:
        return obs
    names = column(obs, "quantity")
    if not (rows := names == quantity).any():
        raise SettingsError(f"No observation is of {quantity!r}. {suggest(quantity, set(names))}")
    return obs.isel(obs=rows)


def commonest(obs: xr.Dataset) -> str:
    names, counts = np.unique(column(obs, "quantity").astype(str), return_counts=True)
    return str(names[counts.argmax()])


def value_units(source: Any, obs: xr.Dataset, quantity: str) -> str:
    """The units of one quantity's rows: their own, or else those of the state."""
    if "units" in obs.variables:
        stated = sorted({str(units) for units in np.ravel(obs["units"].values)} - {"", "nan"})
        if len(stated) > 1:
            raise ObservationError(
                f"{quantity!r} comes in {' and '.join(stated)}, which cannot share an axis. "
                "Select the rows of one."
            )
        if stated:
            return stated[0]
    if isinstance(source, Analysis) or is_run(source):
        state = source.posterior if isinstance(source, Analysis) else source["posterior"]
        try:
            _, part, name = find_variable(state, quantity)
            return attribute(part.variables[name], "units")
        except StateError:
            for part in split(state)[0].values():
                for each in part.data_vars.values():
                    if each.attrs.get("standard_name") == quantity:
                        return attribute(each, "units")
    return attribute(obs["value"], "units")


def column(obs: xr.Dataset, name: str) -> np.ndarray:
    """A value for each row, even if the table has one for all."""
    names = ["obs", *(n for n, v in obs.variables.items() if v.dims in (("obs",), ()))]
    if name not in names:
        raise SettingsError(f"The observations have no column {name!r}. {suggest(name, names)}")
    return np.broadcast_to(obs[name].values, obs["value"].shape)
