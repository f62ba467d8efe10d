"""Penny's (2014) hybrid gain: a variational analysis corrects the mean of an ensemble filter's.

With K the filter's gain, G the variational one and w the weight, the mean's gain is

    K + (1 - w) G (I - H K)    or, with both starting from the forecast,    w K + (1 - w) G
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from xda.engine.method import Checkpoint, Method
from xda.engine.step import Companion, Outcome, Outcomes, Step, Steps
from xda.engine.transform.method import TransformMethod
from xda.engine.window import Window
from xda.grid.components import Components
from xda.grid.layout import Arrays
from xda.methods.variational.base import Variational
from xda.methods.variational.recentring import as_filter, mean_change, recentred, screened


@dataclass(frozen=True)
class HybridGain(Method):
    """Recentre an ensemble filter's analysis on a blend of its mean and a variational analysis.

    Args:
        variational: Such as `Var3D(covariance)`, or in a run `Var4D(covariance)`.
        method: An ensemble filter, such as `LETKF`. It alone updates the perturbations.
        weight: The share of the filter's mean, from 0 to 1. Penny's alpha is 1 - `weight`.
        background: Whether the variational analysis starts from the filter's "analysis", as in
            Penny's method, or from the "forecast", so that the two are independent.
    """

    variational: Method
    method: Method
    weight: float = 0.5
    background: Literal["analysis", "forecast"] = "analysis"

    def __post_init__(self) -> None:
        if not isinstance(self.variational, Variational):
            raise self._refuse("variational", "a method such as xda.Var3D(covariance)")
        if getattr(self.variational, "lag", 1) != 1:
            raise self._refuse("variational", "without a lag, which would bypass the blend")
        _ = self.inner
        self._check_number("weight", 0, 1)
        self._check_choice("background", "analysis", "forecast")

    @property
    def inner(self) -> TransformMethod:
        return as_filter(self, self.method)

    @property
    def unsupported(self) -> Collection[str]:
        return tuple(dict.fromkeys((*self.variational.unsupported, *self.inner.unsupported)))

    @property
    def runs_model(self) -> bool:
        return self.variational.runs_model

    def ensemble_filter(self, component: str) -> TransformMethod:
        return self.inner

    def assimilate(self, step: Step) -> Outcome:
        step.require_ensemble(self)
        own = step.in_memory()
        if self.background == "forecast":
            filtered, start = self.inner.assimilate(own), own
        elif own.trajectory is None:
            filtered = self.inner.assimilate(own)
            start = replace(own, prior=filtered.posterior)
        else:
            filtered, smoothed = self._smoothing(own, own.trajectory.prior)
            trajectory = replace(own.trajectory, prior=smoothed)
            start = replace(own, prior=filtered.posterior, trajectory=trajectory)
        solved = self.variational.assimilate(screened(start, filtered))
        return self._blend(step, own, filtered, solved)

    def begin(self, window: Window, initial: Components) -> Checkpoint:
        begun = self.variational.begin(window, initial)
        return {name: begun[name] | {"ensemble": state} for name, state in initial.items()}

    def advance(self, window: Window, states: Components) -> tuple[Steps, Outcomes]:
        if not self.runs_model:
            return super().advance(window, states)
        # The variational method runs the model itself, from the mean at the window's start.
        ((name, state),), steps = states.items(), window.steps(window.forecast(states))
        steps[name].require_ensemble(self)
        own = steps[name].in_memory()
        if self.background == "forecast":
            filtered = self.inner.assimilate(own)
        else:
            filtered, smoothed = self._smoothing(own, own.aligned(state.compute()))
            state = smoothed.dataset[list(state.data_vars)]
        window = replace(window, table=screened(own, filtered).table)
        mean = self.variational.begin(window, {name: state})[name]["ensemble"]
        _, solved = self.variational.advance(window, {name: mean})
        return steps, {name: self._blend(steps[name], own, filtered, solved[name])}

    def _smoothing(self, step: Step, earlier: Arrays) -> tuple[Outcome, Arrays]:
        """The filter's analysis, and what its weights make of the ensemble at earlier times."""
        companion = Companion(earlier, self.inner.resolved_inflation(step).on_state)
        filtered = self.inner.assimilate(replace(step, companions=[companion]))
        return filtered, filtered.companions[0]

    def _blend(self, given: Step, step: Step, filtered: Outcome, solved: Outcome) -> Outcome:
        share, names = 1 - self.weight, step.setup.analysed
        shifts = {
            name: share * mean_change(filtered.posterior[name], np.asarray(solved.posterior[name]))
            for name in names
        }
        ours, theirs = (np.asarray(each.results["posterior_mean"]) for each in (filtered, solved))
        outcome = recentred(given, step, filtered, shifts, ours + share * (theirs - ours))
        return replace(
            outcome,
            carry=solved.carry | outcome.carry,
            series=solved.series | outcome.series,
            diagnostics=solved.diagnostics | outcome.diagnostics,
        )
