"""A coupled model made of one model for each component, and a coupler between their steps."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ModelError, SettingsError, warn
from xda.grid.components import (
    SOLE,
    Components,
    Form,
    as_tree,
    components_of,
    is_coupled,
    member_labels,
    naming_component,
)
from xda.grid.labels import holds_dates, member_dimension
from xda.grid.times import duration, elapsed, later
from xda.models.checks import ROUNDING
from xda.models.error.noise import noise_keys, without_noise
from xda.models.forcing import require_forcing, with_forcing
from xda.models.forecast import checked, output_of, surviving
from xda.models.increments import increments_of
from xda.models.protocol import Model, check_is_model
from xda.settings import Settings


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
        self._require_models(parts)
        self._warn_of_shared_noise(parts)
        whole = len(times) == 2  # then a model's own trajectory is the window's
        for first, last in pairwise(times):
            if self.exchange is not None:
                tree = self.exchange(as_tree(parts, state.attrs).copy(deep=True), first, last)
                if not is_coupled(tree) or tree.children.keys() != parts.keys():
                    raise ModelError(f"exchange must return a DataTree of {', '.join(parts)}.")
                parts = components_of(tree)
            stepped = {n: self._step(n, part, first, last, whole) for n, part in parts.items()}
            parts = _survivors(parts, stepped)
            if self.trajectory:
                history.append(parts)
        if len(history) > 1:
            parts = {name: _along_time([h[name] for h in history], times[1:]) for name in parts}
        return as_tree(parts, state.attrs)

    def forced(self, state: Any, increment: Any, start: Any, end: Any) -> xr.DataTree:
        """A forecast in which each step gets an equal share of `increment`.

        Only the components that have an increment need a model that can be forced.
        """
        parts, models = components_of(state), dict(self.models)
        self._require_models(parts)
        given = {n: part for n, part in increments_of(increment, parts).items() if part.data_vars}
        self._require_forcing(given)
        length = float(elapsed(np.array([end]), start)[0])
        if given and not length:
            raise ModelError(f"There is no step from {start} to {end} to take an increment.")
        for name, part in given.items():
            models[name] = with_forcing(models[name], {SOLE: part}, length)
        return replace(self, models=models).forecast(state, start, end)

    def _without_noise(self) -> "CoupledModel":
        models = {name: without_noise(model) for name, model in self.models.items()}
        same = all(models[name] is model for name, model in self.models.items())
        return self if same else replace(self, models=models)

    def _warn_of_shared_noise(self, parts: Components) -> None:
        for first, second in combinations(parts, 2):
            alike = parts[first].data_vars.keys() & parts[second].data_vars.keys()
            if alike and noise_keys(self.models[first]) & noise_keys(self.models[second]):
                warn(
                    f"The models of {first!r} and {second!r} draw the same noise for "
                    f"{min(map(str, alike))!r}. Give each noise wrapper a seed of its own."
                )

    def _require_models(self, components: Collection[str]) -> None:
        if set(components) != self.models.keys():
            raise SettingsError(
                f"CoupledModel has models for {', '.join(self.models)}, but the components are "
                f"{', '.join(components)}. Give each one a model."
            )

    def _require_forcing(self, components: Collection[str]) -> None:
        for name, model in self.models.items():
            if name in components:
                with naming_component(name):
                    require_forcing(model, [SOLE])

    def _times(self, start: Any, end: Any) -> list[Any]:
        if self.every is None:
            return [start, end]
        step = duration(self.every, holds_dates(np.array([start])))
        count = float(elapsed(np.array([end]), start)[0]) / step
        if abs(count - round(count)) > ROUNDING or round(count) < 1:
            raise SettingsError(
                f"CoupledModel cannot run from {start} to {end}, which is {count:.8g} steps of "
                f"every = {self.every!r}. Make each window a whole number of steps."
            )
        return [start, *(later(start, k * step) for k in range(1, round(count))), end]

    def _step(self, name: str, state: xr.Dataset, start: Any, end: Any, whole: bool) -> xr.Dataset:
        with naming_component(name):
            output = output_of(self.models[name], {SOLE: state}, Form(xr.Dataset), start, end)[SOLE]
            return output if whole else checked(output, state, start, end).state


def _survivors(before: Components, after: Components) -> Components:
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
    states = [surviving(state, states[-1]) for state in states]
    states = [
        s.isel(time=-1, missing_dims="ignore").drop_vars("time", errors="ignore") for s in states
    ]
    fields = {
        name: xr.Variable.concat([state.variables[name] for state in states], "time")
        for name, last in states[-1].data_vars.variables.items()
        if last.dtype.kind == "f" and (member in last.dims if member else last.ndim)
    }
    return states[-1].assign(fields).assign_coords(time=np.array(times))
