"""What every method is to `analyze` and to `cycle`."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from xda.engine.step import Step
from xda.engine.window import Window
from xda.grid.layout import Array, Arrays
from xda.settings import Settings


@dataclass(frozen=True, eq=False)
class Outcome:
    """One analysis, in plain arrays. All of it may be lazy."""

    posterior: Arrays
    results: dict[str, Array]  # columns (n,) to add to the observations
    counts: Array  # (analysed variables, COUNTS)
    # What the next cycle needs besides the posterior, such as a covariance. It is checkpointed.
    carry: dict[str, xr.Dataset] = field(default_factory=dict)
    # Single numbers for the run's `cycles`, such as an iteration count. The same keys every cycle.
    diagnostics: dict[str, Any] = field(default_factory=dict)
    # Further states, such as a smoothed one, that the run records as it does the posterior.
    states: dict[str, xr.Dataset] = field(default_factory=dict)
    # For those of `states` that are not valid at the window's end, their time.
    valid_at: dict[str, Any] = field(default_factory=dict)
    # Datasets that the run records whole along `time`, and that `analyze` returns as `extras`.
    series: dict[str, xr.Dataset] = field(default_factory=dict)
    # By "prior" or "posterior", what replaces the members' `mean_and_spread`.
    moments: dict[str, dict[str, Array]] = field(default_factory=dict)


class Method(Settings):
    """An assimilation method: its settings, and the analysis that they define."""

    @property
    def unsupported(self) -> Collection[str]:
        """The keyword arguments of `analyze` that it cannot honour, and so refuses."""
        return ()

    @property
    def respects_weights(self) -> bool:
        """Whether it honours a prior's unequal `log_weight`. If not, it is never given one."""
        return False

    def assimilate(self, step: Step) -> Outcome:
        raise NotImplementedError

    def begin(self, window: Window, initial: xr.Dataset) -> dict[str, xr.Dataset]:
        """A run's first checkpoint: the "ensemble" to forecast, and whatever else is carried."""
        return {"ensemble": initial}

    def advance(self, window: Window, state: xr.Dataset) -> tuple[Step, Outcome]:
        """One cycle. A method that runs the model more than once overrides this."""
        step = window.step(window.forecast(state))
        return step, self.assimilate(step)
