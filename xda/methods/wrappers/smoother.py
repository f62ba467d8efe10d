"""The no-cost smoother: a window's weights, applied to the ensembles of earlier times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xda.engine.method import Method
from xda.engine.step import Companion, Outcome, Outcomes, Steps
from xda.engine.window import Window
from xda.grid.components import Components
from xda.methods.wrappers.base import Wrapper, assimilate_with


@dataclass(frozen=True)
class Smoother(Wrapper):
    """A fixed-lag ensemble smoother that needs no further forecast (Kalnay et al. 2007).

    The filter runs unchanged. The run gains `smoothed`: each state, under the time it is valid at,
    after the observations of the next `lag` windows. It starts at the initial time and stops `lag`
    windows before the last. Earlier states get the filter's rotation, but none of its inflation.

    Args:
        method: An ensemble filter, such as `LETKF` or `ETKF`, or a `Coupled` of them.
        lag: How many later windows inform each state. Each costs one more ensemble to carry.
    """

    method: Method
    lag: int = 1

    def __post_init__(self) -> None:
        self._filters()
        self._check_integer("lag")

    def run(
        self, window: Window, states: Components, inner: Method, wrappers: Mapping[str, "Smoother"]
    ) -> tuple[Steps, Outcomes]:
        steps = window.steps(window.forecast(states))
        times, companions = {}, {}
        for name in wrappers:
            times[name], earlier = _past(states[name], window.start, steps[name].carry)
            companions[name] = [Companion(steps[name].aligned(each)) for each in earlier]
        outcomes = assimilate_with(inner, steps, companions)
        for name, own in wrappers.items():
            outcomes[name] = _with_past(outcomes[name], times[name], own.lag)
        return steps, outcomes


def _past(
    state: xr.Dataset, time: Any, carry: Mapping[str, xr.Dataset]
) -> tuple[list[Any], list[xr.Dataset]]:
    """The times and ensembles that this window's observations inform, the latest first."""
    # No model starts from these again, so their restart files may go.
    files = [name for name in state.coords if str(name).endswith("source_file")]
    times, ensembles = [time], [state.drop_vars(files) if files else state]
    if "lagged_times" in carry:
        times += list(carry["lagged_times"].variables["time"].values)
        ensembles += [carry[f"lagged_{back}"] for back in range(1, len(times))]
    return times, ensembles


def _with_past(outcome: Outcome, times: list[Any], lag: int) -> Outcome:
    """Record the earliest ensemble if its lag is over, and carry the others."""
    ensembles = [each.dataset for each in outcome.companions]
    if len(ensembles) == lag:
        states = outcome.states | {"smoothed": ensembles.pop()}
        outcome = replace(outcome, states=states, valid_at={"smoothed": times.pop()})
    carry = {f"lagged_{back}": each for back, each in enumerate(ensembles, 1)}
    if carry:
        carry["lagged_times"] = xr.Dataset({"time": ("lag", np.array(times))})
    return replace(outcome, carry=outcome.carry | carry)
