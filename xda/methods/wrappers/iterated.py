"""Methods that carry a window's weights back to its start, and run the model again."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import dask
import numpy as np
import xarray as xr

from xda.covariance.inflation import (
    AdditiveInflation,
    Inflation,
    MultiplicativeInflation,
    Pointwise,
    anomalies,
)
from xda.covariance.random_fields import RandomField
from xda.engine.inflation.additive import perturbations
from xda.engine.merging import merged_results
from xda.engine.method import Method, same_settings
from xda.engine.step import Companion, Outcomes, Step, Steps
from xda.engine.transform.weights import linear_inflations
from xda.engine.window import Window
from xda.errors import SettingsError
from xda.grid.components import Components, joined_name
from xda.methods.wrappers.base import Wrapper, assimilate_with, is_analysed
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


def _rerun(window: Window, first: Steps, states: Components, starts: Outcomes) -> Steps | None:
    """The forecast from the first companion of `starts`, or None if it has lost a member."""
    begun = {}
    for name, state in states.items():
        start = starts[name].companions[0].dataset
        diagnosed = [key for key in start.data_vars if key not in state.variables]
        begun[name] = start.drop_vars(diagnosed) if diagnosed else start
    steps = window.steps(window.forecast(begun))
    whole = all(steps[n].setup.layout.members == first[n].setup.layout.members for n in steps)
    return steps if whole else None


def _reported(first: Outcomes, last: Outcomes, iterations: int, forecasts: int) -> Outcomes:
    """Prior statistics and adaptive inflation are of the forecast that saw no observation."""
    return {
        name: replace(
            last[name],
            results=last[name].results
            | {k: own.results[k] for k in ("prior_mean", "prior_spread")},
            carry=own.carry,
            series=own.series,
            joint_diagnostics={"iterations": iterations, "forecasts": forecasts},
        )
        for name, own in first.items()
    }


def _inflations(step: Step, method: Method) -> tuple[Inflation, ...]:
    return method.ensemble_filter(step.component).inflations if is_analysed(step, method) else ()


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
                inflations = linear_inflations(_inflations(step, inner))
                if is_analysed(step, inner):
                    inflations += wrappers[name]._noise(step, inner, iteration)
                companions[name] = [Companion(step.aligned(starts[name]), inflations)]
            return assimilate_with(inner, steps, companions)

        first = window.steps(window.forecast(states))
        if not len(window.table) or (self.spin_up is not None and window.cycle > self.spin_up):
            plain = inner.assimilate_all(first)
            return first, _reported(plain, plain, 0, 1)
        kept = plain = analyse(first, states, 0)
        misfit, iterations, forecasts = _misfit(first, plain), 0, 1
        while iterations < self.iterations and not np.isnan(misfit).all():
            steps, forecasts = _rerun(window, first, states, kept), forecasts + 1
            if steps is None:
                break
            starts = {name: outcome.companions[0].dataset for name, outcome in kept.items()}
            outcomes = analyse(steps, starts, iterations + 1)
            now = _misfit(steps, outcomes)
            both = ~np.isnan(now + misfit)
            if not now[both].sum() < (1 - self.threshold) * misfit[both].sum():
                break
            kept, misfit, iterations = outcomes, now, iterations + 1
        return first, _reported(plain, kept, iterations, forecasts)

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
        method: An ensemble filter, such as `LETKF` or `ETKF`, or a `Coupled` of them.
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

    def run(
        self, window: Window, states: Components, inner: Method, wrappers: Mapping[str, "OuterLoop"]
    ) -> tuple[Steps, Outcomes]:
        steps = first = window.steps(window.forecast(states))
        to_start, undoing = {}, {}
        for name, step in first.items():
            if self.scale != 1 and (step.setup.unanalysed or not is_analysed(step, inner)):
                raise SettingsError(
                    "OuterLoop: a scale below 1 needs every variable to be analysed."
                )
            factor = prod(
                each.factor
                for each in _inflations(step, inner)
                if isinstance(each, MultiplicativeInflation) and each.acts_on_prior
            )
            shift = _MeanOnly(factor, self.scale)
            to_start[name] = [Companion(step.aligned(states[name]), (shift,), rotated=False)]
            undoing[name] = _MeanOnly(-factor / self.scale, 1 / self.scale)

        outcomes = plain = assimilate_with(inner, first, to_start)
        iterations, forecasts = 0, 1
        while iterations < self.iterations and len(window.table):
            again, forecasts = _rerun(window, first, states, outcomes), forecasts + 1
            if again is None:
                break
            # The weights are solved a second time, since keeping them would outweigh the state.
            back = {
                name: [
                    Companion(each.prior, (undoing[name],), bounded=False, rotated=False)
                    for each in filter(None, (step, step.trajectory))
                ]
                for name, step in again.items()
            }
            priors = {
                name: Forecast(*(each.dataset for each in outcome.companions))
                for name, outcome in assimilate_with(inner, steps, back).items()
            }
            steps = window.steps(priors)
            outcomes = assimilate_with(inner, steps, to_start)
            iterations += 1
        return first, _reported(plain, outcomes, iterations, forecasts)
