"""A coupled model made of one model for each component, and a coupler between their steps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ModelError, SettingsError
from xda.grid.components import as_tree, components_of, is_coupled, member_labels
from xda.grid.labels import holds_dates, is_time, member_dimension
from xda.grid.times import duration, elapsed, later
from xda.models.protocol import Model, check_is_model
from xda.settings import Settings

_ROUNDING = 1e-6  # of a step


@dataclass(frozen=True)
class CoupledModel(Settings):
    """Advances each component of a `DataTree` by its own model.

    Args:
        models: By component. Each gets its own Dataset, and they run one after another.
        exchange: The coupler, called as `exchange(tree, start, end)` before each step. It returns
            the tree, with whatever each component needs of the others for that step.
        every: The length of a step, such as "6 h". By default, the whole window.
        trajectory: Return the state after every step, so that observations meet it at their own
            times.
    """

    models: Mapping[str, Model]
    exchange: Callable[[Any, Any, Any], Any] | None = None
    every: float | str | None = None
    trajectory: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.models, Mapping) or not self.models:
            raise self._refuse("models", "a mapping from components to models")
        for model in self.models.values():
            check_is_model(model)
        if not (self.exchange is None or callable(self.exchange)):
            raise self._refuse("exchange", "a function of (tree, start, end)")
        if self.every is not None and not duration(self.every, isinstance(self.every, str)) > 0:
            raise self._refuse("every", "a positive length of time")
        self._check_choice("trajectory", False, True)

    def forecast(self, state: Any, start: Any, end: Any) -> xr.DataTree:
        parts, times, history = components_of(state), self._times(start, end), []
        if parts.keys() != self.models.keys():
            raise SettingsError(
                f"CoupledModel has models for {', '.join(self.models)}, but the components are "
                f"{', '.join(parts)}. Give each one a model."
            )
        for first, last in pairwise(times):
            if self.exchange is not None:
                tree = self.exchange(as_tree(parts, state.attrs).copy(deep=True), first, last)
                if not is_coupled(tree) or tree.children.keys() != parts.keys():
                    raise ModelError(f"exchange must return a DataTree of {', '.join(parts)}.")
                parts = components_of(tree)
            whole = len(times) == 2  # then a model's own trajectory is the window's
            parts = _survivors(
                parts, {n: self._step(n, each, first, last, whole) for n, each in parts.items()}
            )
            history += [parts] * self.trajectory
        if len(history) > 1:
            parts = {name: _along_time([h[name] for h in history], times[1:]) for name in parts}
        return as_tree(parts, state.attrs)

    def _times(self, start: Any, end: Any) -> list[Any]:
        if self.every is None:
            return [start, end]
        step = duration(self.every, holds_dates(np.array([start])))
        count = float(elapsed(np.array([end]), start)[0]) / step
        if abs(count - round(count)) > _ROUNDING or round(count) < 1:
            raise SettingsError(
                f"CoupledModel cannot run from {start} to {end}, which is {count:.8g} steps of "
                f"every = {self.every!r}. Make each window a whole number of steps."
            )
        return [start, *(later(start, k * step) for k in range(1, round(count))), end]

    def _step(self, name: str, state: xr.Dataset, start: Any, end: Any, whole: bool) -> xr.Dataset:
        model = self.models[name]
        try:
            given = state if isinstance(model, Settings) else state.copy(deep=True)
            output = model.forecast(given, start, end)
        except ModelError as error:
            raise ModelError(f"In {name!r}: {error}") from error
        if not isinstance(output, xr.Dataset):
            raise ModelError(f"The forecast of {name!r} is a {type(output).__name__}, no Dataset.")
        if whole:
            return output
        for dim, size in dict(output.sizes).items():
            if size != state.sizes.get(dim) and is_time(output, dim):
                output = output.isel({dim: [-1] if dim in state.dims else -1}, drop=True)
        # The next step needs the parameters and constants that a model did not hand back.
        member = member_dimension(state)
        if member is not None and output.sizes.get(member, np.inf) < state.sizes[member]:
            state = state.sel({member: output[member].values})
        constants = {
            key: old
            for key, old in state.variables.items()
            if key not in output.variables and (member not in old.dims or old.ndim == 1)
        }
        if member is None:
            constants = {k: v for k, v in constants.items() if k in state.coords or not v.ndim}
        if not constants:
            return output
        return output.assign(constants).set_coords([k for k in constants if k in state.coords])


def _survivors(
    before: Mapping[str, xr.Dataset], after: dict[str, xr.Dataset]
) -> dict[str, xr.Dataset]:
    """A member that one model has dropped leaves every component."""
    lost = [np.setdiff1d(member_labels(before[n]), member_labels(s)) for n, s in after.items()]
    if not any(map(len, lost)):
        return after
    gone = reduce(np.union1d, [each for each in lost if len(each)])
    return {
        name: state.isel({dim: ~np.isin(member_labels(state), gone)})
        if (dim := member_dimension(state))
        else state
        for name, state in after.items()
    }


def _along_time(states: list[xr.Dataset], times: list[Any]) -> xr.Dataset:
    """The last state, with its fields at every step."""
    member = member_dimension(states[-1])
    if member is not None and states[0].sizes[member] != states[-1].sizes[member]:
        states = [state.sel({member: states[-1][member].values}) for state in states]
    states = [
        s.isel(time=-1, missing_dims="ignore").drop_vars("time", errors="ignore") for s in states
    ]
    fields = {
        name: xr.Variable.concat([state.variables[name] for state in states], "time")
        for name, last in states[-1].data_vars.variables.items()
        if last.dtype.kind == "f" and (member in last.dims if member else last.ndim)
    }
    return states[-1].assign(fields).assign_coords(time=np.array(times))
