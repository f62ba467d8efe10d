"""The outer loop: only the mean is corrected, so each observation counts once."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

import numpy as np

from xda.covariance.inflation import (
    Inflation,
    MultiplicativeInflation,
    anomalies,
)
from xda.engine.method import Method
from xda.engine.step import Companion, Outcomes, Steps
from xda.engine.window import Window
from xda.errors import SettingsError
from xda.grid.components import Components
from xda.methods.wrappers.base import assimilate_with, is_analysed
from xda.methods.wrappers.iterated import (
    Iterated,
    inflations_of,
    reported,
    rerun,
    without_companions,
)
from xda.models.forecast import Forecast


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
                each.number
                for each in inflations_of(step, inner)
                if isinstance(each, MultiplicativeInflation) and each.acts_on_prior
            )
            shift = _MeanOnly(factor, self.scale)
            to_start[name] = [Companion(step.aligned(states[name]), (shift,), rotated=False)]
            undoing[name] = _MeanOnly(-factor / self.scale, 1 / self.scale)

        outcomes = assimilate_with(inner, first, to_start)
        plain = without_companions(outcomes)
        iterations, forecasts = 0, 1
        while iterations < self.iterations and len(window.table):
            again, forecasts = rerun(window, first, states, outcomes), forecasts + 1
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
        return first, reported(plain, outcomes, iterations, forecasts)
