"""Running in place: the whole ensemble is smoothed, and the observations are used again."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import dask
import numpy as np
import xarray as xr

from xda.covariance.inflation import (
    AdditiveInflation,
    Inflation,
    Pointwise,
)
from xda.covariance.random_fields import RandomField
from xda.engine.inflation.additive import perturbations
from xda.engine.merging import merged_results
from xda.engine.method import Method
from xda.engine.step import Companion, Outcomes, Step, Steps
from xda.engine.transform.weights import linear_inflations
from xda.engine.window import Window
from xda.errors import SettingsError
from xda.grid.components import Components, joined_name
from xda.methods.wrappers.base import assimilate_with, is_analysed
from xda.methods.wrappers.iterated import (
    Iterated,
    inflations_of,
    reported,
    rerun,
    without_companions,
)


@dataclass(frozen=True)
class RunningInPlace(Iterated):
    """Kalnay and Yang's (2010) running in place: smooth, perturb, forecast and analyse again.

    Each iteration uses the observations once more, which speeds a cold start and helps in long,
    nonlinear windows, but is not the Kalman filter on a linear problem.

    Args:
        method: An ensemble filter, such as `LETKF` or `ETKF`, or a `Coupled` of them.
        threshold: An iteration is kept if it lowers the forecast's mean square misfit, in units
            of the observations' errors, by more than this fraction. The first that does not ends
            the cycle, and is discarded.
        noise: What perturbs the smoothed members, as for `AdditiveInflation`.
        iterations: The most times that a window is run again.
        spin_up: Iterate only in this many first cycles. By default, in all.
    """

    method: Method
    threshold: float = 0.05
    noise: RandomField | float | Mapping[str, float] | xr.Dataset | xr.DataArray | None = None
    iterations: int = 10
    spin_up: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("threshold", 0, 1)
        self._check_integer("iterations")
        self._check_integer("spin_up", optional=True)
        try:
            _ = self._additive
        except SettingsError:
            raise self._refuse("noise", "a standard deviation, a RandomField or states") from None

    @cached_property
    def _additive(self) -> AdditiveInflation | None:
        return None if self.noise is None else AdditiveInflation(self.noise, when="posterior")

    def run(
        self,
        window: Window,
        states: Components,
        inner: Method,
        wrappers: Mapping[str, "RunningInPlace"],
    ) -> tuple[Steps, Outcomes]:
        def analyse(steps: Steps, starts: Components, iteration: int) -> Outcomes:
            """With the smoothed and perturbed ensemble at the window's start for a companion."""
            companions = {}
            for name, step in steps.items():
                inflations = linear_inflations(inflations_of(step, inner))
                if is_analysed(step, inner):
                    inflations += wrappers[name]._noise(step, inner, iteration)
                companions[name] = [Companion(step.aligned(starts[name]), inflations)]
            return assimilate_with(inner, steps, companions)

        first = window.steps(window.forecast(states))
        if not len(window.table) or (self.spin_up is not None and window.cycle > self.spin_up):
            plain = inner.assimilate_all(first)
            return first, reported(plain, plain, 0, 1)
        kept = analyse(first, states, 0)
        plain = without_companions(kept)
        misfit, iterations, forecasts = _misfit(first, plain), 0, 1
        while iterations < self.iterations and not np.isnan(misfit).all():
            steps, forecasts = rerun(window, first, states, kept), forecasts + 1
            if steps is None:
                break
            starts = {name: outcome.companions[0].dataset for name, outcome in kept.items()}
            outcomes = analyse(steps, starts, iterations + 1)
            now = _misfit(steps, outcomes)
            both = ~np.isnan(now + misfit)
            if not now[both].sum() < (1 - self.threshold) * misfit[both].sum():
                break
            kept, misfit, iterations = outcomes, now, iterations + 1
        return first, reported(plain, kept, iterations, forecasts)

    def _noise(self, step: Step, inner: Method, iteration: int) -> tuple[Inflation, ...]:
        if self._additive is None:
            return ()
        # Negative positions keep these draws apart from those of the method's own inflations.
        position = joined_name(str(-1 - iteration), step.component)
        seed = inner.ensemble_filter(step.component).seed
        noise = perturbations(step, self._additive, seed, position)
        return (Pointwise(additive=True, fields=noise),)


def _misfit(steps: Steps, outcomes: Outcomes) -> np.ndarray:
    """Each observation's squared departure from the forecast over its variance; NaN if unused."""
    results, table = merged_results(steps, outcomes), next(iter(steps.values())).all_observations
    mean, status = results["prior_mean"], results["status"]
    if any(step.tasks.lazy for step in steps.values()):
        mean, status = dask.compute(mean, status)
    return ((table["value"] - mean) / np.where(status == 0, table["error"], np.nan)) ** 2
