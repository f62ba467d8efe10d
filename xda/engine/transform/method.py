"""Ensemble methods that select observations, weigh the members, and apply the weights."""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import xarray as xr

from xda.covariance.inflation import Inflation, Inflations, as_inflations
from xda.covariance.localization import Localization, Taper, as_localization
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.update import update_state
from xda.engine.draws import Draws, member_counters
from xda.engine.inflation.resolved import ResolvedInflation
from xda.engine.method import Method
from xda.engine.observed.innovations import compare, flag_unseen, report
from xda.engine.observed.samples import sample_settings
from xda.engine.observed.whitening import whiten
from xda.engine.step import Companion, Outcome, Step
from xda.engine.transform.local import LocalAnalysis, require_room
from xda.engine.transform.logarithms import checked_for_overshoot, in_logarithms
from xda.engine.transform.weights import WeightsOutput
from xda.errors import SettingsError
from xda.grid.components import member_labels
from xda.grid.tasks import Result


class TransformMethod(Method):
    """A method that is a weight function. Subclasses are frozen dataclasses that define `weigh`.

    It gets localisation, inflation, laziness, cycling and coupling. The attributes below are its
    settings, of which a subclass offers those that it lists as fields.
    """

    localization: Taper | Localization | None = None
    inflation: Inflations = None
    rotate: bool = False
    seed: int = 0
    weights: bool = False
    stride: int = 1

    # Whether it combines the members alike for every variable, so that its weights can be reused.
    is_linear: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _ = self.locality, self.inflations  # refuses what is neither
        self._check_choice("rotate", False, True)
        self._check_choice("weights", False, True)
        self._check_integer("seed", 0)
        self._check_integer("stride")
        if self.stride > 1 and (self.locality is None or self.locality.horizontal is None):
            raise self._refuse("stride", "1 unless there is horizontal localisation")

    @cached_property
    def locality(self) -> Localization | None:
        return as_localization(self.localization)

    @cached_property
    def inflations(self) -> tuple[Inflation, ...]:
        return as_inflations(self.inflation)

    def ensemble_filter(self, component: str) -> "TransformMethod":
        return self

    def weighed_columns(self, columns: int) -> int:
        """For how many of a state's columns it forms weights (N, N)."""
        return int(self.is_linear) * (columns if self.locality else 1)

    def require_room(self, state: xr.Dataset) -> None:
        """Refuse at once an ensemble whose weights could not be held."""
        members = len(member_labels(state))
        points = max((each.size for each in state.data_vars.variables.values()), default=0)
        if columns := self.weighed_columns(points // max(members, 1)) or self.rotate:
            require_room(members, columns)

    def weigh(self, s: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
        """Weights W (c, N, N) for c columns: posterior = mean + anomalies @ W.

        Args:
            s: (p, N) the anomalies of H(x), divided by error * sqrt(N - 1).
            d: (p,) the innovations, divided likewise.
            taper: (c, p) what multiplies each observation's inverse error variance.
        """
        raise NotImplementedError

    def prepare(self, step: Step, departures: list[Result]) -> list[Result]:
        """The Departures that `weigh` gets rows of. Their innovations may gain columns."""
        return departures

    def local_analysis(
        self, step: Step, departures: list[Result], reach: Reach | None
    ) -> LocalAnalysis:
        return LocalAnalysis(step, self.weigh, self.prepare(step, departures), reach)

    def reach(self, step: Step) -> Reach | None:
        return None if self.locality is None else Reach.of(step, self.locality, self.stride)

    def resolved_inflation(self, step: Step) -> ResolvedInflation:
        return ResolvedInflation(step, self.inflations, self.seed, self.reach(step))

    def rotation(self, step: Step) -> Draws | None:
        """What decides this analysis's rotation, if it has one. All components get the same."""
        if not self.rotate or not self._has_observations(step):
            return None
        if left_out := step.setup.unanalysed:
            raise SettingsError(
                f"rotate=True mixes the members, which would no longer match {min(left_out)!r}, "
                "as that is not analysed. Analyse it too, or do not rotate."
            )
        ranks = member_counters(step.prior.dataset).argsort().argsort()
        return replace(step.draws(self.seed), ranks=tuple(ranks.tolist()))

    def _has_observations(self, step: Step) -> bool:
        """Whether any may be used, as far as all components can tell alike before reading H(x)."""
        usable = step.all_observations.given_status() == 0
        if not step.elsewhere:
            usable &= step.plan.status == 0
            reach = self.reach(step)
            for piece in reach.locations if reach else ():
                usable[piece.rows] &= piece.status == 0
        return bool(usable.any())

    def assimilate(self, step: Step) -> Outcome:
        step.require_ensemble(self)
        reach, inflation = self.reach(step), self.resolved_inflation(step)
        samples = inflation.observe()
        departures = compare(step, samples, reach)
        weighed = departures
        if self.is_linear:
            weighed = in_logarithms(step, inflation, samples, departures, reach)
        analysis = self.local_analysis(step, whiten(step, weighed), reach)

        rotation = self.rotation(step)
        output = WeightsOutput(step, reach, self.inflations, rotation) if self.weights else None
        companions = list(step.companions)
        if step.trajectory:  # for the posterior's H(x), at the observations' own times
            only = step.plan.depends_on
            companions.append(Companion(step.trajectory.prior, inflation.on_state, only=only))
        updated = update_state(
            step,
            Companion(step.prior, inflation.on_state),
            analysis.kernels,
            companions=companions,
            identity=output.identity if output else None,
            levels=reach is not None and reach.is_vertical,
            rotation=rotation,
            tracked=analysis.tracks,
        )

        smoothed = updated.companions.pop() if step.trajectory else updated.state
        after = inflation.with_forms(
            checked_for_overshoot(step, departures, step.observe(smoothed))
        )
        for index, piece in enumerate(step.plan.pieces):
            if piece.source.follows_state:
                continue
            settings = replace(
                sample_settings(step, piece, inflation.on_samples), rotation=rotation
            )
            if settings.name not in step.setup.unanalysed:
                after[index] = analysis.at_observations(index, after[index], settings)
        outcome = Outcome(
            updated.state,
            flag_unseen(report(step, departures, after), updated.seen),
            updated.counts,
            diagnostics=analysis.figures(),
            series={"weights": output.labelled(updated.weights, analysis)} if output else {},
            companions=updated.companions,
        )
        return inflation.learn(outcome, departures)


def require_filter(owner: Method, method: Method) -> TransformMethod:
    """The `method` setting of `owner`, which must be an ensemble Kalman filter."""
    if not isinstance(method, TransformMethod) or not method.is_linear:
        raise owner._refuse("method", "an ensemble filter such as xda.LETKF or xda.ETKF")
    return method
