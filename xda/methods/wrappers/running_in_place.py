"""Running in place: the whole ensemble is smoothed, and the observations are used again."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xda.covariance.inflation import AdditiveInflation, Inflation, Pointwise, anomalies
from xda.covariance.random_fields import RandomField
from xda.engine.inflation.additive import additive_noise
from xda.engine.method import Method, unchanged
from xda.engine.step import Companion, Outcomes, Step, Steps
from xda.engine.transform.weights import linear_inflations
from xda.engine.window import Window
from xda.errors import SettingsError
from xda.grid.components import Components
from xda.grid.layout import Arrays
from xda.methods.wrappers.base import assimilate_with, is_analysed
from xda.methods.wrappers.iterated import (
    Iterated,
    prior_factors,
    reported,
    rerun,
    without_companions,
)
from xda.methods.wrappers.misfit import (
    Criteria,
    Terms,
    columns,
    compared,
    passes,
    terms_of,
    without_outliers,
)
from xda.methods.wrappers.regions import Regions, Test

_CARRIED = "running_in_place"


@dataclass(frozen=True)
class RunningInPlace(Iterated):
    """Kalnay and Yang's (2010) running in place: smooth, perturb, forecast and analyse again.

    Each iteration uses the observations once more, which would spoil a filter that works. So it
    iterates only while the misfit is more than the spread and the errors explain, as after a cold
    start, and once if the forecast is both wider than the errors and nonlinear.

    Args:
        method: An ensemble filter, such as `LETKF` or `ETKF`, or a `Coupled` of them.
        threshold: An iteration is kept if it lowers the forecast's mean square misfit, in units
            of the observations' errors, by more than this fraction. The first that does not ends
            the cycle, and is discarded.
        noise: What perturbs the smoothed members, as for `AdditiveInflation`.
        iterations: The most times that a window is run again.
        spin_up: Iterate only in this many first cycles. By default, in all.
        significance: The share of cycles in which a filter that works is taken for one that does
            not. With 1, nothing is tested, and `threshold` alone ends the iterations.
        local: Decide at each point, from the observations within the filter's localisation.
            Points that need no iteration keep the plain analysis.
    """

    method: Method
    threshold: float = 0.05
    noise: RandomField | float | Mapping[str, float] | xr.Dataset | xr.DataArray | None = None
    iterations: int = 10
    spin_up: int | None = None
    significance: float = 0.01
    local: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("threshold", 0, 1)
        self._check_integer("iterations")
        self._check_integer("spin_up", optional=True)
        self._check_number("significance", 0, 1, above=True)
        self._check_choice("local", False, True)
        if self.local and not any(each.locality for each in self._filters()):
            raise self._refuse("local", "False unless the filter has a localisation")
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
        if self.local and getattr(inner, "strong", False):
            raise SettingsError(
                "RunningInPlace: local=True judges each component by its own observations, which "
                "are not all that it sees under strong coupling. Leave out one of the two."
            )

        def analyse(steps: Steps, starts: Mapping[str, Arrays]) -> tuple[Outcomes, dict]:
            """The analysis, and the smoothed and perturbed ensemble at the window's start."""
            companions = {
                name: [Companion(starts[name], wrappers[name]._at_start(step, inner))]
                for name, step in steps.items()
                if is_analysed(step, inner)
            }
            outcomes = assimilate_with(inner, steps, companions)
            smoothed = {name: outcomes[name].companions[0] for name in companions}
            return without_companions(outcomes), {**starts, **smoothed}

        def passing(test: Test, terms: dict[str, Terms]) -> Regions | bool:
            return Regions(first, inner, terms, test) if self.local else passes(test, terms)

        first = window.steps(window.forecast(states))
        carried = next(iter(first.values())).carry.get(_CARRIED)
        recovery = 0 if carried is None else int(carried["recovery"])
        if not len(window.table) or (self.spin_up is not None and window.cycle > self.spin_up):
            plain = inner.assimilate_all(first)
            return first, reported(plain, plain, 0, 1, _carry(recovery))
        plain, starts = analyse(first, {n: step.aligned(states[n]) for n, step in first.items()})
        kept, terms, iterations, forecasts = plain, without_outliers(terms_of(first, plain)), 0, 1
        count = sum(each.used.sum() for each in terms.values())
        criteria = Criteria(self.significance, self.threshold, count, recovery).after(terms)
        if passing(criteria.wide, terms) and not passes(criteria.inconsistent, terms):
            terms, forecasts = _with_bend(window, first, states, terms), forecasts + 1

        while iterations < self.iterations and passing(criteria.needed, terms):
            steps = rerun(window, first, states, {n: each.dataset for n, each in starts.items()})
            forecasts += 1
            if steps is None:
                break
            steps = {name: replace(step, iteration=iterations + 1) for name, step in steps.items()}
            outcomes, smoothed = analyse(steps, starts)
            now = without_outliers(terms_of(steps, outcomes))
            better = passing(criteria.kept, {n: compared(terms[n], now[n]) for n in steps})
            if not better:
                break
            if isinstance(better, Regions):
                outcomes = {n: better.outcome(steps[n], kept[n], outcomes[n]) for n in steps}
                smoothed = {n: better.blended(steps[n], starts[n], smoothed[n]) for n in steps}
            kept, starts, terms, iterations = outcomes, smoothed, now, iterations + 1
        return first, reported(plain, kept, iterations, forecasts, _carry(criteria.recovery))

    def _at_start(self, step: Step, inner: Method) -> tuple[Inflation, ...]:
        """The inflations that are part of the weights, and the noise."""
        method = inner.ensemble_filter(step.component)
        after = (each for each in linear_inflations(method.inflations) if not each.acts_on_prior)
        inflations = (*prior_factors(step, inner), *after)
        if self._additive is None:
            return inflations
        noise = additive_noise(step, self._additive, method.seed, "in place")
        return (*inflations, Pointwise(additive=True, fields=noise))


def _carry(recovery: int) -> dict[str, xr.Dataset]:
    return {_CARRIED: xr.Dataset({"recovery": recovery})}


def _with_bend(
    window: Window, first: Steps, states: Components, terms: dict[str, Terms]
) -> dict[str, Terms]:
    """Measure the model's curvature: halving the anomalies takes 3/4 of it out of the mean.

    Each member's noise and forcing are the same in both runs, and cancel.
    """
    starts = {}
    for name, step in first.items():
        start, values = step.aligned(states[name]), {}
        for key in step.setup.layout.state_variables():
            half = anomalies(start[key]) / 2
            values[key] = start[key] - np.where(abs(half) < 1e17, half, 0)  # not NaN, nor a fill
        starts[name] = start.replace(values).dataset
    halved = rerun(window, first, states, starts)
    if halved is None:
        return terms
    whole, half = (
        columns(steps, {name: unchanged(step) for name, step in steps.items()}, ("prior_mean",))
        for steps in (first, halved)
    )
    found = {}
    for name, own in terms.items():
        shift = np.where(own.used, whole[name][0] - half[name][0], 0) / 0.75
        found[name] = own._replace(bend=np.nan_to_num(shift / first[name].table["error"]) ** 2)
    return found
