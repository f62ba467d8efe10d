"""The no-cost smoother: a window's weights, applied to the ensembles of earlier times."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xda.engine.blocks.mapping import Companion
from xda.engine.method import Method, Outcome
from xda.engine.step import Step
from xda.engine.transform.method import TransformMethod
from xda.engine.window import Window
from xda.errors import SettingsError
from xda.grid.layout import Arrays


class Wrapper(Method):
    """A method that reuses the weights of another within a run."""

    method: Method

    @property
    def inner(self) -> TransformMethod:
        if not isinstance(self.method, TransformMethod):
            raise self._refuse("method", "an ensemble filter such as xda.LETKF or xda.ETKF")
        return self.method

    @property
    def unsupported(self) -> Collection[str]:
        return self.inner.unsupported

    def assimilate(self, step: Step) -> Outcome:
        raise SettingsError(
            f"{type(self).__name__} needs the earlier states of a run. Use it in xda.cycle, or "
            f"give analyze the {type(self.method).__name__} alone."
        )


def alongside(step: Step, earlier: xr.Dataset) -> Arrays:
    """An earlier ensemble with the forecast's members, and NaN for what only the forecast has."""
    layout, now = step.setup.layout, step.prior.dataset
    if earlier.sizes[layout.member] != layout.members:
        earlier = earlier.sel({layout.member: now[layout.member].values})
    missing = {
        name: now.variables[name].copy(data=now.variables[name].data * np.nan)
        for name in layout.state_variables()
        if name not in earlier.variables
    }
    return Arrays(layout, earlier.assign(missing) if missing else earlier)


@dataclass(frozen=True)
class Smoother(Wrapper):
    """A fixed-lag ensemble smoother that needs no further forecast (Kalnay et al. 2007).

    The filter runs unchanged. The run gains `smoothed`: each state, under the time it is valid at,
    after the observations of the next `lag` windows. It starts at the initial time and stops `lag`
    windows before the last. Earlier states get the filter's rotation, but none of its inflation.

    Args:
        method: An ensemble filter, such as `LETKF` or `ETKF`.
        lag: How many later windows inform each state. Each costs one more ensemble to carry.
    """

    method: Method
    lag: int = 1

    def __post_init__(self) -> None:
        _ = self.inner
        self._check_integer("lag")

    def advance(self, window: Window, state: xr.Dataset) -> tuple[Step, Outcome]:
        step = window.step(window.forecast(state))
        step.require_ensemble(self)
        # No model starts from these again, so their restart files may go.
        files = [name for name in state.coords if str(name).endswith("source_file")]
        earlier, times = [state.drop_vars(files) if files else state], [window.start]
        if "lagged_times" in window.carry:
            times += list(window.carry["lagged_times"].variables["time"].values)
            earlier += [window.carry[f"lagged_{back}"] for back in range(1, len(times))]
        companions = [Companion(alongside(step, each)) for each in earlier]
        outcome, moved = self.inner.assimilate_with(step, companions)
        if len(moved) == self.lag:
            states, valid_at = {"smoothed": moved.pop().dataset}, {"smoothed": times.pop()}
            outcome = replace(outcome, states=outcome.states | states, valid_at=valid_at)
        carry = {f"lagged_{back}": each.dataset for back, each in enumerate(moved, 1)}
        if carry:
            carry["lagged_times"] = xr.Dataset({"time": ("lag", np.array(times))})
        return step, replace(outcome, carry=outcome.carry | carry)
