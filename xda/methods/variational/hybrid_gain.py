"""Penny's (2014) hybrid gain: a variational analysis corrects the mean of an ensemble filter's.

With K the filter's gain, G the variational one and w the weight, the mean's gain is

    K + (1 - w) G (I - H K)    or, with both starting from the forecast,    w K + (1 - w) G
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr

from xda.engine.blocks.mapping import Companion
from xda.engine.method import Method, Outcome
from xda.engine.step import Step
from xda.engine.transform.method import TransformMethod
from xda.engine.transform.weights import linear
from xda.engine.window import Window
from xda.methods.kalman.oi import held_in_memory
from xda.methods.variational.base import Variational
from xda.methods.variational.recentring import as_filter, mean_change, recentred, screened
from xda.methods.wrappers.smoother import alongside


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

    def assimilate(self, step: Step) -> Outcome:
        step.require_ensemble(self)
        own = held_in_memory(step)
        path = own.trajectory
        if self.background == "forecast":
            filtered, start = self.inner.assimilate(own), own
        else:
            riders = [] if path is None else [Companion(path.prior, linear(self.inner.inflations))]
            filtered, moved = self.inner.assimilate_with(own, riders)
            path = path and replace(path, prior=moved[0])
            start = replace(own, prior=filtered.posterior, trajectory=path)
        solved = self.variational.assimilate(screened(start, filtered))
        return self._blend(step, own, filtered, solved)

    def begin(self, window: Window, initial: xr.Dataset) -> dict[str, xr.Dataset]:
        return self.variational.begin(window, initial) | {"ensemble": initial}

    def advance(self, window: Window, state: xr.Dataset) -> tuple[Step, Outcome]:
        if type(self.variational).advance is Method.advance:
            return super().advance(window, state)
        # The variational method runs the model itself, from the mean at the window's start.
        step = window.step(window.forecast(state))
        step.require_ensemble(self)
        own = held_in_memory(step)
        if self.background == "forecast":
            filtered = self.inner.assimilate(own)
        else:
            rider = Companion(alongside(own, state.compute()), linear(self.inner.inflations))
            filtered, (smoothed,) = self.inner.assimilate_with(own, [rider])
            state = smoothed.dataset[list(state.data_vars)]
        window = replace(window, table=screened(own, filtered).table)
        mean = self.variational.begin(window, state)["ensemble"]
        return step, self._blend(step, own, filtered, self.variational.advance(window, mean)[1])

    def _blend(self, given: Step, step: Step, filtered: Outcome, solved: Outcome) -> Outcome:
        share, names = 1 - self.weight, [field.name for field in step.setup.fields]
        shifts = {
            name: share * mean_change(filtered.posterior[name], np.asarray(solved.posterior[name]))
            for name in names
        }
        ours, theirs = (np.asarray(each.results["posterior_mean"]) for each in (filtered, solved))
        outcome = recentred(given, step, filtered, shifts, ours + share * (theirs - ours))
        # Whether observations met the forecast at their own times is the filter's to say.
        numbers = {k: v for k, v in solved.diagnostics.items() if k != "at_own_times"}
        return replace(
            outcome,
            carry=solved.carry | outcome.carry,
            series=solved.series | outcome.series,
            diagnostics=numbers | outcome.diagnostics,
        )
