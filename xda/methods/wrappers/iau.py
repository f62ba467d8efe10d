"""The incremental analysis update: the model runs the window again, forced by the increment."""

import copy
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xda.engine.method import Method, Outcome
from xda.engine.moments import mean_and_spread
from xda.engine.step import Step
from xda.engine.window import Window
from xda.errors import SettingsError
from xda.grid.layout import Arrays
from xda.grid.unchecked import with_values
from xda.methods.particle.base import ParticleMethod
from xda.models.forcing import members_of, require_forcing, with_forcing
from xda.models.increments import forcible


@dataclass(frozen=True)
class IAU(Method):
    """Give the model each member's increment as a forcing, in place of a jump in its state.

    After the analysis at a window's end, the model runs that window again from its start, and
    adds the increment on the way. The run's `posterior` and `ensemble` are where it arrives. The
    analysis itself is recorded as `analysis`.

    Args:
        method: Makes the analysis.
    """

    method: Method

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method) or isinstance(self.method, IAU):
            raise self._refuse("method", "a method such as xda.LETKF(...)")
        if isinstance(self.method, ParticleMethod):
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

    def begin(self, window: Window, initial: xr.Dataset) -> dict[str, xr.Dataset]:
        require_forcing(window.coupling.model, [""])
        return self.method.begin(window, initial)

    def advance(self, window: Window, state: xr.Dataset) -> tuple[Step, Outcome]:
        require_forcing(window.coupling.model, [""])  # a resumed run does not begin
        forecast = window.forecast(state)
        if type(self.method).advance is Method.advance:
            step = window.step(forecast)
            outcome = self.method.assimilate(step)
        else:  # its own prior need not be the forecast from `state`
            step, outcome = self.method.advance(window, state)
        analysis = outcome.posterior.dataset
        analysed = [field.name for field in step.setup.fields]
        fields = [name for name in forcible(state) if name in analysed]
        arrived = analysis
        if fields:
            increment = _increment(analysis, members_of(analysis, forecast.state), fields)
            coupling = copy.copy(window.coupling)
            coupling.model = with_forcing(coupling.model, {"": increment}, window.length)
            arrived = replace(window, coupling=coupling).forecast(members_of(analysis, state)).state
            # Parameters have no equation to force, so they take their analysed values.
            direct = [n for n in analysed if n not in fields and n in state.variables]
            if direct:
                kept = members_of(arrived, analysis)
                arrived = arrived.assign({name: kept.variables[name] for name in direct})
        return step, replace(
            outcome,
            posterior=Arrays(outcome.posterior.layout, arrived),
            states=outcome.states | {"analysis": analysis},
            moments=_moments(outcome, arrived),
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
