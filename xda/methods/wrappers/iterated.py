"""Methods that carry a window's weights back to its start, and run the model again."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import dask
import numpy as np
import xarray as xr

from xda.covariance.inflation import Inflation, MultiplicativeInflation, anomalies
from xda.covariance.random_fields import RandomField
from xda.covariance.varying_inflation import AdditiveInflation, Pointwise
from xda.engine.blocks.mapping import Companion
from xda.engine.inflation.additive import perturbations
from xda.engine.method import Method, Outcome
from xda.engine.step import Step
from xda.engine.transform.weights import linear
from xda.engine.window import Forecast, Window
from xda.errors import SettingsError
from xda.grid.layout import Arrays
from xda.methods.wrappers.smoother import Wrapper, alongside


class Iterated(Wrapper):
    """What running in place and the outer loop share."""

    def __post_init__(self) -> None:
        if self.inner.weights:
            raise SettingsError(
                f"{type(self).__name__} analyses several forecasts, so no one set of weights turns "
                "its prior into its posterior. Leave out weights=True."
            )

    def _rerun(self, window: Window, first: Step, start: Arrays, state: xr.Dataset) -> Step | None:
        """The forecast from a new start, or None if it has lost a member."""
        begun = start.dataset
        if added := [name for name in begun.data_vars if name not in state.variables]:
            begun = begun.drop_vars(added)
        step = window.step(window.forecast(begun))
        return step if step.setup.layout.members == first.setup.layout.members else None


def _reported(first: Outcome, last: Outcome, iterations: int, forecasts: int) -> Outcome:
    """Prior statistics and adaptive inflation are of the forecast that saw no observation."""
    before = {name: first.results[name] for name in ("prior_mean", "prior_spread")}
    return replace(
        last,
        results=last.results | before,
        carry=first.carry,
        series=first.series,
        diagnostics=last.diagnostics | {"iterations": iterations, "forecasts": forecasts},
    )


@dataclass(frozen=True)
class RunningInPlace(Iterated):
    """Kalnay and Yang's (2010) running in place: smooth, perturb, forecast and analyse again.

    Each iteration uses the observations once more, which speeds a cold start and helps in long,
    nonlinear windows, but is not the Kalman filter on a linear problem.

    Args:
        method: An ensemble filter, such as `LETKF` or `ETKF`.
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

    def advance(self, window: Window, state: xr.Dataset) -> tuple[Step, Outcome]:
        first = window.step(window.forecast(state))
        first.require_ensemble(self)
        if not len(window.table) or (self.spin_up is not None and window.cycle > self.spin_up):
            plain = self.inner.assimilate(first)
            return first, _reported(plain, plain, 0, 1)
        plain, start = self._analyse(first, alongside(first, state), 0)
        kept, misfit, iterations, forecasts = plain, _misfit(first, plain), 0, 1
        while iterations < self.iterations and not np.isnan(misfit).all():
            step, forecasts = self._rerun(window, first, start, state), forecasts + 1
            if step is None:
                break
            outcome, start = self._analyse(step, alongside(step, start.dataset), iterations + 1)
            now = _misfit(step, outcome)
            both = ~np.isnan(now + misfit)
            if not now[both].sum() < (1 - self.threshold) * misfit[both].sum():
                break
            kept, misfit, iterations = outcome, now, iterations + 1
        return first, _reported(plain, kept, iterations, forecasts)

    def _analyse(self, step: Step, start: Arrays, iteration: int) -> tuple[Outcome, Arrays]:
        """The analysis, and the smoothed and perturbed ensemble at the window's start."""
        inflations = linear(self.inner.inflations)
        if self._additive is not None:
            # Negative positions keep these draws apart from those of the method's own inflations.
            noise = perturbations(step, self._additive, self.inner.seed, -1 - iteration)
            inflations += (Pointwise(True, False, False, noise),)
        outcome, (smoothed,) = self.inner.assimilate_with(step, [Companion(start, inflations)])
        return outcome, smoothed


def _misfit(step: Step, outcome: Outcome) -> np.ndarray:
    """Each observation's squared departure from the forecast over its variance; NaN if unused."""
    mean, status = outcome.results["prior_mean"], outcome.results["status"]
    if step.tasks.lazy:
        mean, status = dask.compute(mean, status)
    error = np.where(status == 0, step.table["error"], np.nan)
    return ((step.table["value"] - mean) / error) ** 2


@dataclass(frozen=True)
class _MeanOnly(Inflation):
    """Undoes an analysis, but for `factor` times the change in the mean; scales the anomalies."""

    factor: float
    scale: float

    def acts_unobserved(self, cycling: bool) -> bool:
        return self.scale != 1

    def inflate(self, values: np.ndarray, prior: np.ndarray) -> None:
        shift = self.factor * (values - prior).mean(axis=0)
        values[...] = prior + shift + (self.scale - 1) * anomalies(prior)


@dataclass(frozen=True)
class OuterLoop(Iterated):
    """Correct the mean at the window's start, keep the perturbations, and forecast again.

    This is a Gauss-Newton iteration. With w the mean weights so far and X the new forecast's
    anomalies, the next analysis has that forecast less X w as its prior. The observations thus
    count once, and on a linear problem without localisation the result is the plain filter's.

    Args:
        method: An ensemble filter, such as `LETKF` or `ETKF`.
        iterations: How many times each window is run again.
        scale: Shrinks the perturbations for those runs, and restores them afterwards, so that they
            follow the tangent of the corrected trajectory. Below 1, members must differ by their
            state alone: a model's noise, or a member's own forcing, would grow by 1 / scale.
    """

    method: Method
    iterations: int = 2
    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("iterations")
        self._check_number("scale", 0, 1, above=True)

    def advance(self, window: Window, state: xr.Dataset) -> tuple[Step, Outcome]:
        step = first = window.step(window.forecast(state))
        first.require_ensemble(self)
        setup = first.setup
        if self.scale != 1 and len(setup.fields) < len(setup.layout.state_variables()):
            raise SettingsError("OuterLoop: a scale below 1 needs every variable to be analysed.")
        before = (each for each in self.inner.inflations if each.acts_on_prior)
        factor = prod(each.factor for each in before if isinstance(each, MultiplicativeInflation))
        shift, undo = _MeanOnly(factor, self.scale), _MeanOnly(-factor / self.scale, 1 / self.scale)
        forth = [Companion(alongside(first, state), (shift,), rotated=False)]
        plain, (start,) = self.inner.assimilate_with(first, forth)
        outcome, iterations, forecasts = plain, 0, 1
        while iterations < self.iterations and len(window.table):
            again, forecasts = self._rerun(window, first, start, state), forecasts + 1
            if again is None:
                break
            # The weights are solved a second time, since keeping them would outweigh the state.
            back = [
                Companion(each.prior, (undo,), bounded=False, rotated=False)
                for each in filter(None, (again, again.trajectory))
            ]
            _, moved = self.inner.assimilate_with(step, back)
            step = window.step(Forecast(*(each.dataset for each in moved)))
            outcome, (start,) = self.inner.assimilate_with(step, forth)
            iterations += 1
        return first, _reported(plain, outcome, iterations, forecasts)
