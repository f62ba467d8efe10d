"""Running a model under the forcing of an analysis increment."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import SettingsError
from xda.grid.components import split
from xda.grid.labels import member_dimension
from xda.grid.times import elapsed
from xda.grid.unchecked import with_values
from xda.models.error.bias import BiasCorrected
from xda.models.error.noise import AdditiveNoise, PerturbedTendencies, around
from xda.models.error.online_bias import BiasEstimated
from xda.models.forecast import surviving
from xda.settings import Settings

_WRAPPERS = (AdditiveNoise, PerturbedTendencies, BiasCorrected)


def unwrapped(model: Any) -> Any:
    """The model inside any wrappers that add noise or take away a bias."""
    while isinstance(model, _WRAPPERS):
        model = model.model
    return model


def require_forcing(model: Any, components: Collection[str]) -> None:
    """Refuse a model that cannot take an increment of these components."""
    model = unwrapped(model)
    if hasattr(model, "_require_forcing"):  # it is made of other models
        model._require_forcing(components)
    elif isinstance(model, BiasEstimated):
        require_forcing(model.model, components)
    elif not callable(getattr(model, "forced", None)):
        raise SettingsError(
            "IAU needs a model that takes an increment as forcing, and this "
            f"{type(model).__name__} does not. Give a class a method forced(state, increment, "
            "start, end), a FunctionModel forced=, or an ExternalModel the placeholder {increment}."
        )


def with_forcing(model: Any, increments: Mapping[str, xr.Dataset], length: float) -> Any:
    """`model`, forced inside any wrappers, which keep what they have prepared.

    `increments`, of some or all components, are spread over a time of this `length`.
    """
    if isinstance(model, BiasEstimated):  # not among _WRAPPERS, as its state is not its model's
        model, increments = model._taking(increments, length)
    elif not isinstance(model, _WRAPPERS):
        return _Forced(model, increments, length)
    return around(model, with_forcing(model.model, increments, length))


@dataclass(frozen=True, eq=False)
class _Forced(Settings):
    """A model under a forcing. A part of the window gets its share of the increment."""

    model: Any
    increments: Mapping[str, xr.Dataset]
    length: float

    def forecast(self, state: Any, start: Any, end: Any) -> Any:
        share = float(elapsed(np.array([end]), start)[0]) / self.length
        states, form = split(state)
        parts = {name: xr.Dataset() for name in states}
        for name, increment in self.increments.items():
            values = {n: v.data * share for n, v in increment.data_vars.variables.items()}
            # A wrapper's sub-step may have dropped members.
            parts[name] = members_of(states[name], with_values(increment, values))
        return self.model.forced(state.copy(deep=True), form.join(parts), start, end)


def members_of(survivors: xr.Dataset, state: xr.Dataset) -> xr.Dataset:
    """`state` without the members that a model has dropped, and with its notes on the rest."""
    member = member_dimension(state)
    kept = surviving(state, survivors)
    if kept is state:
        return state
    notes = {
        name: coordinate.variable
        for name, coordinate in survivors.coords.items()
        if coordinate.dims == (member,) and name not in (*state.variables, "source_file")
    }
    return kept.assign_coords(notes)
