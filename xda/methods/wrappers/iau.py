"""The incremental analysis update: the model runs the window again, forced by the increment."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xda.engine.method import Method
from xda.engine.moments import mean_and_spread
from xda.engine.step import Companion, Outcome, Outcomes, Step, Steps
from xda.engine.window import Window
from xda.errors import SettingsError
from xda.grid.components import SOLE, Components
from xda.grid.layout import Arrays
from xda.grid.unchecked import with_values
from xda.methods.wrappers.base import Wrapper, assimilate_with, resolved_inflations, unweighted
from xda.methods.wrappers.coupled import Coupled
from xda.methods.wrappers.middle import middles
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
        increment: When the increment is valid. With "auto", an ensemble Kalman filter's weights
            act on the ensemble in the window's middle, if the model returns a trajectory or is
            known to be able to stop there, and else on the "mean" of the window's two ends.
            "middle" says that the model can stop there. "end" is the analysis less the forecast,
            which is all that a method without weights has.
    """

    method: Method
    increment: Literal["auto", "middle", "mean", "end"] = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method) or isinstance(self.method, IAU):
            raise self._refuse("method", "a method such as xda.LETKF(...)")
        if self.method.selects_members:
            raise self._refuse("method", "one that moves members, and does not weigh or copy them")
        self._check_choice("increment", "auto", "middle", "mean", "end")
        components = getattr(self.method, "analysing", [SOLE])
        has_weights = isinstance(self.method, Wrapper) or any(
            _filter(self.method, name) for name in components
        )
        if self.increment in ("middle", "mean") and not has_weights:
            raise self._refuse("increment", "'auto' or 'end' for a method without weights")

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
        how = {
            name: wrappers[name].increment
            for name in forced
            if wrappers[name].increment != "end" and _filter(inner, name)
        }
        forecasts = window.forecast(states)
        if inner.runs_model:  # its own prior need not be the forecast from `states`
            steps, outcomes = inner.advance(window, states)
        else:
            steps, outcomes = window.steps(forecasts), {}
        centred: dict[str, tuple[xr.Dataset, xr.Dataset]] = {}
        if how:
            for name in how:
                steps[name].require_ensemble(inner.for_component(name))
            halfway = middles(window, states, forecasts, steps, how)
            outcomes, centred = _centred(inner, steps, halfway, outcomes)
        outcomes = outcomes or inner.assimilate_all(steps)

        analyses = {name: outcome.posterior.dataset for name, outcome in outcomes.items()}
        starts = {name: members_of(analyses[name], state) for name, state in states.items()}
        increments, parameters = {}, {}
        for name in forced:
            own = [key for key in steps[name].setup.analysed if key in states[name]]
            fields = [key for key in forcible(states[name]) if key in own]
            parameters[name] = [key for key in own if key not in fields]
            new, old = centred.get(name) or (
                analyses[name],
                members_of(analyses[name], forecasts[name].state),
            )
            if fields:
                increments[name] = _increment(new, old, fields)
            if name in centred and parameters[name]:
                # The increment holds what their change does in half the window; this is the rest.
                starts[name] = _half_way(starts[name], _increment(new, old, parameters[name]))
        arrived = dict(analyses)
        if increments:
            model = with_forcing(window.model, increments, window.length)
            for name, again in window.with_model(model).forecast(starts).items():
                arrived[name] = analysis = members_of(again.state, analyses[name])
                if name in forced:
                    state = Arrays(steps[name].setup.layout, again.state)
                    if name in centred:  # as a forcing, a rotation would outweigh the analysis
                        state = unweighted(steps[name], Companion(state), _filter(inner, name))
                    # Parameters have no equation to force, so they take their analysed values.
                    values = {key: analysis.variables[key] for key in parameters[name]}
                    arrived[name] = state.dataset.assign(values) if values else state.dataset
                elif name not in analysed:
                    arrived[name] = again.state
        return steps, {name: _arriving(outcomes[name], arrived[name]) for name in outcomes}


def _filter(method: Method, component: str) -> Any:
    """The filter whose weights serve a component, if there is one."""
    found = method.ensemble_filter(component)
    return found if found and found.is_linear else None


def _filters_alone(method: Method) -> Method:
    """The filters inside a method, coupled as they are there."""
    while isinstance(method, Wrapper):
        method = method.method
    if not isinstance(method, Coupled):
        return _filter(method, SOLE)
    filters = {name: _filter(method, name) for name in method.methods}
    same = all(filters[name] is each for name, each in method.analysing.items())
    return method if same else Coupled(filters, method.strong)


def _centred(
    inner: Method, steps: Steps, halfway: Mapping[str, Arrays], outcomes: Outcomes
) -> tuple[Outcomes, dict[str, tuple[xr.Dataset, xr.Dataset]]]:
    """The analysis, unless it is given, and each ensemble of `halfway` after and before it."""
    filters, companions = _filters_alone(inner), {}
    for name, middle in halfway.items():
        inflations = resolved_inflations(steps[name], _filter(inner, name))
        companions[name] = [Companion(middle, inflations, rotated=False)]
    filtered = assimilate_with(filters, steps, companions)
    outcomes = outcomes or (filtered if filters is inner else inner.assimilate_all(steps))
    pairs = {}
    for name, middle in halfway.items():
        (new,), own, whole = filtered[name].companions, filtered[name], outcomes[name]
        if whole is not own:
            # What a hybrid or an iteration adds to the filter's analysis is known only at the end.
            values = {}
            for key in steps[name].setup.analysed:
                more = np.nan_to_num(whole.posterior[key] - own.posterior[key])
                # Iterations rotate afresh, so their members are not the filter's.
                rotated = _filter(inner, name).rotate
                values[key] = new[key] + (more.mean(axis=0, keepdims=True) if rotated else more)
            new = new.replace(values)
        pairs[name] = new.dataset, middle.dataset
    return outcomes, pairs


def _half_way(state: xr.Dataset, increment: xr.Dataset) -> xr.Dataset:
    values = {}
    for name, change in increment.data_vars.variables.items():
        old = state.variables[name]
        values[name] = (old.data + change.set_dims(old.sizes).data / 2).astype(old.dtype)
    return with_values(state, values)


def _arriving(outcome: Outcome, state: xr.Dataset) -> Outcome:
    return replace(
        outcome,
        companions=(),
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
