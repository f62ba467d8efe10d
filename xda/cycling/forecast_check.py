"""Checking each member of a forecast before it is analysed, and dealing with those that fail."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import xarray as xr

from xda.cycling.blow_up import Past
from xda.cycling.member_faults import member_faults, unchanged_members
from xda.errors import ModelError, SettingsError, suggest, warn
from xda.grid.components import Components, joined_name, member_labels
from xda.grid.labels import holds_dates, member_dimension
from xda.models import checks
from xda.models.external.model import POSITION
from xda.models.forecast import Forecast
from xda.models.protocol import Model
from xda.models.traits import programs_in
from xda.models.workspace import Workspace
from xda.settings import Settings

Forecasts = dict[str, Forecast]

_LIMIT = 100.0
_UNLESS_MEANT = "If that is as it should be, see forecast_check."


@dataclass(frozen=True)
class ForecastCheck(Settings):
    """How `cycle` finds a member that has blown up or gone NaN, and what it does about it.

    Args:
        limit: How far a member may lie beyond the range of the other members and of the run's
            past, in widths of that range. It may be given by variable; `inf` exempts one.
        retries: Further attempts at a member that fails. By default an `ExternalModel`'s, or 0.
        on_failure: With "drop", carry on without it. By default an `ExternalModel`'s, or "raise".
        advance: Fail a member that a Python model returns unchanged, as `ExternalModel` does.
    """

    limit: float | Mapping[str, float] = _LIMIT
    retries: int | None = None
    on_failure: Literal["raise", "drop"] | None = None
    advance: bool = False

    def __post_init__(self) -> None:
        limits = self.limit.values() if isinstance(self.limit, Mapping) else [self.limit]
        if not all(isinstance(each, Real) and float(each) > 1 for each in limits):
            raise self._refuse("limit", "a number above 1, or such numbers by variable")
        self._check_integer("retries", 0, optional=True)
        self._check_choice("on_failure", None, "raise", "drop")
        self._check_choice("advance", False, True)


class Screen:
    """A ForecastCheck within one run. `past` holds each variable's Past, by its label."""

    def __init__(self, settings: ForecastCheck, model: Model, initial: Components) -> None:
        self._settings, self._programs = settings, programs_in(model)
        self._limits = _limits_by_label(settings.limit, initial)
        self.past: dict[str, Past] = {}
        theirs = max((each.retries for each in self._programs), default=0)
        self._retries = theirs if settings.retries is None else settings.retries
        own = {each.on_failure for each in self._programs}
        self._drops = settings.on_failure == "drop" if settings.on_failure else own == {"drop"}
        # A program's output has had these checks, member by member, as it was written.
        self._in_python = not programs_in(model, alone=True)
        self._warned, self._dropped = False, set[Any]()

    @classmethod
    def of(cls, given: ForecastCheck | bool, model: Model, initial: Components) -> "Screen | None":
        if not isinstance(given, ForecastCheck | bool):
            raise SettingsError(
                f"forecast_check must be True, False or an xda.ForecastCheck(...), not {given!r}."
            )
        return cls(ForecastCheck() if given is True else given, model, initial) if given else None

    def __call__(
        self,
        attempt: Callable[[], Forecasts],
        states: Mapping[str, xr.Dataset],
        start: Any,
        end: Any,
    ) -> Forecasts:
        """The forecast from `attempt`, once it holds no member that fails."""
        workspace = Workspace.current() or Workspace()
        begun = workspace.begin_forecast()
        for _ in range(self._retries + 1):
            workspace.begin_forecast(begun)
            forecasts, past, faults = attempt(), dict(self.past), dict[Any, str]()
            for name, forecast in forecasts.items():
                self._check_clock(forecast, states[name], start, end)
                judged = past, self._limits, self._in_python
                for member, fault in member_faults(name, forecast, states[name], *judged):
                    faults.setdefault(member, fault)
            if self._settings.advance and not self._programs:
                faults = dict.fromkeys(unchanged_members(forecasts, states), checks.STALE) | faults
            accounts = {member: workspace.reject(member) for member in faults}
            if not faults:
                break
        if faults:
            attempts = f" {self._retries + 1} times" if self._retries else ""
            messages = [
                f"{'The state' if member is None else f'Member {member}'} failed{attempts} in the "
                f"forecast from {start} to {end}: its output {fault}. {_UNLESS_MEANT}"
                + accounts[member]
                for member, fault in faults.items()
            ]
            forecasts = self._without(forecasts, list(faults), messages)
        self.past = past
        return forecasts

    def _without(self, forecasts: Forecasts, failed: list[Any], messages: list[str]) -> Forecasts:
        count = max(len(member_labels(each.state)) for each in forecasts.values())
        others = f"\n{len(failed) - 1} more members failed too." if len(failed) > 1 else ""
        if not self._drops or None in failed:
            raise ModelError(messages[0] + others)
        if count - len(failed) < min(count, 2):
            raise ModelError(f"Too few members are left to drop another. {messages[0]}{others}")
        for member, message in zip(failed, messages, strict=True):
            if member not in self._dropped:  # a method may forecast several ensembles
                self._dropped.add(member)
                warn(f"A member is dropped from the ensemble. {message}")

        def rest(state: xr.Dataset | None) -> Any:
            if state is None or (member := member_dimension(state)) is None:
                return state
            labels = member_labels(state)
            notes: dict[str, Any] = {} if member in state.coords else {member: labels}
            if any(each.parameters for each in self._programs) and POSITION not in state.coords:
                notes[POSITION] = member, np.arange(len(labels))
            return state.assign_coords(notes).isel({member: ~np.isin(labels, failed)})

        return {
            name: replace(each, state=rest(each.state), trajectory=rest(each.trajectory))
            for name, each in forecasts.items()
        }

    def _check_clock(self, forecast: Forecast, before: xr.Dataset, start: Any, end: Any) -> None:
        """Notice a Python model that has moved its time on, but not by the window."""
        if self._programs or (now := forecast.clock) is None:
            return
        complaint = checks.other_time(now, start, end)
        if complaint and (then := before.variables.get("time")) is not None and then.size == 1:
            moved = checks.window_fractions(np.append(then.values, now), start, end)
            if moved is not None and abs(moved[1] - moved[0] - 1) <= 1e-3:
                return  # it began at another time than the run, of which `cycle` has warned
        if complaint and holds_dates(now):
            raise ModelError(f"The forecast from {start} {complaint}. {_UNLESS_MEANT}")
        if complaint and not self._warned:  # a number may count the model's own steps
            self._warned = True
            warn(f"The forecast from {start} {complaint}. It is taken to be for {end}.")


def _limits_by_label(limit: float | Mapping[str, float], initial: Components) -> dict[str, float]:
    """By labels such as "ocean/temp", and under "" for all others."""
    if not isinstance(limit, Mapping):
        return {"": float(limit)}
    own = {joined_name(c, str(n)): str(n) for c, state in initial.items() for n in state.data_vars}
    for key in limit.keys() - {*own, *own.values(), "default"}:
        raise SettingsError(
            f"ForecastCheck: the state has no variable {key!r}. {suggest(key, own)}"
        )
    default = limit.get("default", _LIMIT)
    return {"": default} | {k: limit.get(k, limit.get(name, default)) for k, name in own.items()}
