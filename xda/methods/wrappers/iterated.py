"""What methods share that carry a window's weights back to its start, and run the model again."""

from collections.abc import Mapping
from dataclasses import replace

import dask
import xarray as xr

from xda.covariance.inflation import Inflation, Pointwise
from xda.engine.method import Method, same_settings
from xda.engine.step import Outcomes, Step, Steps
from xda.engine.window import Window
from xda.errors import ModelError, SettingsError, warn
from xda.grid.components import Components
from xda.grid.layout import Array, Arrays
from xda.methods.wrappers.base import Wrapper, resolved_inflations
from xda.methods.wrappers.shifts import is_number
from xda.models.forecast import Forecast


class Iterated(Wrapper):
    """What running in place and the outer loop share."""

    def __post_init__(self) -> None:
        if any(each.weights for each in self._filters()):
            raise SettingsError(
                f"{type(self).__name__} analyses several forecasts, so no one set of weights turns "
                "its prior into its posterior. Leave out weights=True."
            )

    def check_among(self, methods: Mapping[str, Method]) -> None:
        if not same_settings(methods.values(), apart_from=["method", "noise"]):
            raise SettingsError(
                f"{type(self).__name__} runs the whole coupled model again, so all components "
                f"iterate alike. Write xda.{type(self).__name__}(xda.Coupled({{...}}))."
            )


def without_diagnosed(starts: Components, states: Components) -> Components:
    """`starts` without the variables that only the model's output has."""
    begun = {}
    for name, start in starts.items():
        diagnosed = [key for key in start.data_vars if key not in states[name].variables]
        begun[name] = start.drop_vars(diagnosed) if diagnosed else start
    return begun


def attempt(
    window: Window, first: Steps, states: Components, starts: Components
) -> dict[str, Forecast] | None:
    """The forecast from `starts` in place of `states`, or None if it fails or blows up.

    The window has been forecast once already, so that need not end the run.
    """
    try:
        forecasts = window.forecast(without_diagnosed(starts, states))
    except ModelError as error:
        fault = str(error)
    else:
        blown = [
            _has_new_gaps(step.prior[key], Arrays(step.setup.layout, forecasts[name].state)[key])
            for name, step in first.items()
            for key in step.setup.analysed
        ]
        if not any(dask.compute(*blown)):
            return forecasts
        fault = f"The forecast to {window.end} is not finite everywhere."
    message = (
        f"A repeated forecast in cycle {window.cycle} is discarded, as any later one that fails "
        f"will be. run['cycles'].iterations counts those that are kept. {fault}"
    )
    next(iter(first.values())).setup.cached("failed re-run", lambda: warn(message))
    return None


def _has_new_gaps(first: Array, again: Array) -> Array:
    """Gaps that differ between the first forecast's members move, as at an edge of ice."""
    valid = is_number(first)
    return (valid == valid[:1]).all() & (valid[:1] & ~is_number(again)).any()


def rerun(window: Window, first: Steps, states: Components, starts: Components) -> Steps | None:
    """The steps of an `attempt`, or None if it has failed or lost a member."""
    forecasts = attempt(window, first, states, starts)
    if forecasts is None:
        return None
    steps = window.steps(forecasts)
    whole = all(steps[n].setup.layout.members == first[n].setup.layout.members for n in steps)
    return steps if whole else None


def without_companions(outcomes: Outcomes) -> Outcomes:
    """Each is a whole ensemble, which the first analysis need not keep through the iterations."""
    return {name: replace(outcome, companions=()) for name, outcome in outcomes.items()}


def reported(
    first: Outcomes, last: Outcomes, iterations: int, forecasts: int, carry: dict[str, xr.Dataset]
) -> Outcomes:
    """Prior statistics and adaptive inflation are of the forecast that saw no observation."""
    return {
        name: replace(
            last[name],
            results=last[name].results
            | {k: own.results[k] for k in ("prior_mean", "prior_spread")},
            carry=own.carry | carry,
            series=own.series,
            joint_diagnostics={"iterations": iterations, "forecasts": forecasts},
        )
        for name, own in first.items()
    }


def prior_factors(step: Step, method: Method) -> tuple[Inflation, ...]:
    """The inflations that multiply the prior's anomalies, for which the weights are solved."""
    return tuple(
        each
        for each in resolved_inflations(step, method.ensemble_filter(step.component))
        if each.acts_on_prior and not (isinstance(each, Pointwise) and each.additive)
    )
