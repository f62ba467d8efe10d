"""One window of a run, as a method sees it: it may forecast and analyse as often as it needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda.engine.request import Request
from xda.engine.setup import Setup
from xda.engine.step import Step, Steps
from xda.errors import SettingsError
from xda.grid.components import naming_component, require_same_members
from xda.grid.labels import holds_dates, member_dimension, same_values
from xda.grid.masks import is_mask
from xda.grid.times import duration, elapsed
from xda.models.checks import ROUNDING
from xda.models.forecast import Forecast, Forecaster
from xda.models.protocol import Model
from xda.obs.table import Table

_MOST_SETUPS = 8  # for each component


class Setups:
    """The Setups of a run's states, each kept for as long as its grid and masks stay the same."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self._known: dict[str, dict[tuple, tuple[Setup, dict]]] = {n: {} for n in request.states}

    def of(self, component: str, state: xr.Dataset) -> Setup:
        known = self._known[component]
        key = tuple((name, v.dims, v.shape) for name, v in state.variables.items())
        if key in known:
            setup, fixed = known[key]
            if all(same_values(state.variables[n].values, old.values) for n, old in fixed.items()):
                return setup
        member = member_dimension(state)
        # In memory, since the files behind this state go when its cycle is done.
        fixed = {
            name: variable.compute()
            for name, variable in state.variables.items()
            if is_mask(str(name), variable)
            or (name in state.coords and member not in variable.dims and variable.size > 1)
        }
        template = state.assign({n: v for n, v in fixed.items() if n not in state.indexes})
        template = template.set_coords(list(state.coords))
        setup = Setup(template, self.request.table.columns, self.request.options[component])
        if len(known) > _MOST_SETUPS:
            known.clear()
        known[key] = setup, fixed
        return setup


@dataclass(eq=False)
class Window:
    """The interval (start, end], its observations, and what each component carried into it."""

    forecaster: Forecaster
    setups: Setups
    cycle: int
    start: Any
    end: Any
    table: Table
    carry: Mapping[str, Mapping[str, xr.Dataset]] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.forecaster.model

    @cached_property
    def length(self) -> float:
        return float(elapsed(np.array([self.end]), self.start)[0])

    @cached_property
    def tables(self) -> dict[str, Table]:
        """The observations of each component."""
        return self.setups.request.tables(self.table)

    def duration(self, amount: float | str) -> float:
        """A length of time, such as "6 h", in the units of `length`."""
        return duration(amount, holds_dates(np.asarray(self.start)))

    def with_model(self, model: Model) -> "Window":
        return replace(self, forecaster=replace(self.forecaster, model=model))

    def only_component(self, method: object, reason: str) -> str:
        """The name of the one component, for a method that cannot cycle several."""
        name, *others = self.setups.request.states
        if others:
            raise SettingsError(
                f"{type(method).__name__} cannot cycle a tree of several components, since "
                f"{reason}. Merge them into one Dataset, or use a method such as LETKF or Var3D."
            )
        return name

    def forecast(
        self, states: Mapping[str, xr.Dataset], start: Any = None, end: Any = None
    ) -> dict[str, Forecast]:
        """Run the model over the window, or over the part of it from `start` to `end`."""
        start, end = self.start if start is None else start, self.end if end is None else end
        return self.forecaster.forecast(states, start, end)

    def steps(self, forecasts: Mapping[str, Forecast]) -> Steps:
        """The analysis at the window's end, with observations at their own times if possible."""
        if purpose := self.setups.request.pairing:
            require_same_members({name: each.state for name, each in forecasts.items()}, purpose)
        steps = {}
        for name, forecast in forecasts.items():
            with naming_component(name):
                steps[name] = self._step(name, forecast)
        return steps

    def at_own_time(self, step: Step) -> np.ndarray:
        """Whether each observation meets the forecast at its own time, not at the window's end."""
        own = self._at_end(step.table)
        if step.trajectory is not None:
            variables = step.trajectory.prior.dataset.variables
            for piece in step.plan.pieces:
                read = piece.source.variables
                own[piece.rows] |= read is None or any("time" in variables[n].dims for n in read)
        return own

    def _step(self, name: str, forecast: Forecast) -> Step:
        table, carry, trajectory = self.tables[name], self.carry.get(name, {}), None
        setup = self.setups.of(name, forecast.state)
        if forecast.trajectory is not None and not self._at_end(table).all():
            # In elapsed time, so that one plan serves every window with the same pattern.
            since = np.minimum(elapsed(table["time"], self.start), self.length)
            timed = replace(table, columns={**table.columns, "time": since})
            along = Step.of(self.setups.of(name, forecast.trajectory), forecast.trajectory, timed)
            trajectory = replace(along, cycle=self.cycle, table=table, carry=carry)
        step = Step.of(setup, forecast.state, table, trajectory)
        step.cycle, step.time, step.carry = self.cycle, self.end, carry
        return self.setups.request.within(name, step, self.table)

    def _at_end(self, table: Table) -> np.ndarray:
        if not len(table):
            return np.zeros(0, bool)
        return np.abs(elapsed(table["time"], self.end)) <= ROUNDING * self.length
