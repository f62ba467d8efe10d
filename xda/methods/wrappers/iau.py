"""The incremental analysis update: the model runs the window again, forced by the increment."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xda.engine.method import Method
from xda.engine.moments import mean_and_spread
from xda.engine.step import Outcome, Outcomes, Step, Steps
from xda.engine.window import Window
from xda.errors import SettingsError
from xda.grid.components import Components
from xda.grid.layout import Arrays
from xda.grid.unchecked import with_values
from xda.methods.wrappers.base import Wrapper
from xda.models.forcing import members_of, require_forcing, with_forcing
from xda.models.increments import forcible


@dataclass(frozen=True)
class IAU(Wrapper):
    """Give the model each member's increment as a forcing, in place of a jump in its state.

    After the analysis at a window's end, the model runs that window again from its start, and
    adds the increment on the way. The run's `posterior` and `ensemble` are where it arrives. The
    analysis itself is recorded as `analysis`.

    Args:
        method: Makes the analysis. For a tree, it may be a `Coupled`.
    """

    method: Method

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method) or isinstance(self.method, IAU):
            raise self._refuse("method", "a method such as xda.LETKF(...)")
        if self.method.selects_members:
            raise self._refuse("method", "one that moves members, and does not weigh or copy them")

    @property
    def unsupported(self) -> Collection[str]:
        # The posterior is the model's own state, which nothing clamps.
        return (*self.method.unsupported, "bounds")

    def assimilate(self, step: Step) -> Outcome:
        raise SettingsError(
            "IAU runs the model, so it needs xda.cycle. For an increment alone, analyse with the "
            "method inside it and subtract the prior from the posterior."
        )

    def run(
        self, window: Window, states: Components, inner: Method, wrappers: Mapping[str, "IAU"]
    ) -> tuple[Steps, Outcomes]:
        idle = window.setups.request.idle
        analysed = [name for name in states if name not in idle and inner.for_component(name)]
        forced = [name for name in analysed if name in wrappers]
        require_forcing(window.model, forced)
        forecasts = window.forecast(states)
        if inner.runs_model:  # its own prior need not be the forecast from `states`
            steps, outcomes = inner.advance(window, states)
        else:
            steps = window.steps(forecasts)
            outcomes = inner.assimilate_all(steps)

        analyses = {name: outcome.posterior.dataset for name, outcome in outcomes.items()}
        increments = {}
        for name in forced:
            fields = [key for key in forcible(states[name]) if key in steps[name].setup.analysed]
            if fields:
                forecast = members_of(analyses[name], forecasts[name].state)
                increments[name] = _increment(analyses[name], forecast, fields)
        arrived = dict(analyses)
        if increments:
            starts = {name: members_of(analyses[name], state) for name, state in states.items()}
            model = with_forcing(window.model, increments, window.length)
            for name, again in window.with_model(model).forecast(starts).items():
                arrived[name] = analysis = members_of(again.state, analyses[name])
                if name in forced:
                    # Parameters have no equation to force, so they take their analysed values.
                    direct = set(steps[name].setup.analysed) - set(increments.get(name, ()))
                    values = {k: analysis.variables[k] for k in states[name] if k in direct}
                    arrived[name] = again.state.assign(values) if values else again.state
                elif name not in analysed:
                    arrived[name] = again.state
        return steps, {name: _arriving(outcomes[name], arrived[name]) for name in outcomes}


def _arriving(outcome: Outcome, state: xr.Dataset) -> Outcome:
    return replace(
        outcome,
        posterior=Arrays(outcome.posterior.layout, state),
        states=outcome.states | {"analysis": outcome.posterior.dataset},
        moments=_moments(outcome, state),
    )


def _increment(analysis: xr.Dataset, forecast: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Analysis less forecast, and zero where either is missing."""
    values = {}
    for name in names:
        new = analysis.variables[name]
        change = new.data - forecast.variables[name].transpose(*new.dims).data
        values[name] = np.where(np.isfinite(change), change, 0)
    others = [name for name in analysis.data_vars if name not in values]
    return with_values(analysis, values).drop_vars(others)


def _moments(outcome: Outcome, arrived: xr.Dataset) -> dict[str, dict[str, Any]]:
    """A method's own moments are those of its analysis. The posterior's mean is the model's."""
    own = outcome.moments.get("posterior")
    if not own:
        return outcome.moments
    before, after = (mean_and_spread(s, own) for s in (outcome.posterior.dataset, arrived))
    moved = {n: np.stack([own[n][0] - before[n][0] + after[n][0], own[n][1]]) for n in own}
    return outcome.moments | {"analysis": own, "posterior": moved}
