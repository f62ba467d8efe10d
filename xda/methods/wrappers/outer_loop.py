"""The outer loop: only the mean is corrected, so each observation counts once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import xarray as xr

from xda.engine.method import Method
from xda.engine.step import Companion, Outcomes, Step, Steps
from xda.engine.window import Window
from xda.errors import ModelError, SettingsError, warn
from xda.grid.components import Components
from xda.grid.layout import Array, Arrays
from xda.methods.wrappers.base import assimilate_with, is_analysed
from xda.methods.wrappers.iterated import (
    Iterated,
    prior_factors,
    reported,
    rerun,
    without_companions,
    without_diagnosed,
)
from xda.methods.wrappers.shifts import mean_changes, moved
from xda.methods.wrappers.trial import CARRIED, Trial, from_mean, judged
from xda.models.error.noise import without_noise
from xda.models.forecast import Forecast
from xda.models.traits import limits_spread

_SMALL_SCALE = 0.1
_MOST_ROUNDING = 1e-4  # of the spread, which leaves room for the scale and for spin-up
_MOST_OWN = 0.3  # of the spread, so a tenth of the variance, that a single run may lack

# For each of a component's ensembles, the change in each analysed variable's mean.
Changes = dict[str, list[dict[str, Array]]]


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
            follow the tangent of the corrected trajectory. By default it is 0.1, or 1 where that
            would magnify noise, a member's own forcing or rounding, or meet `log` or `bounds`.
        rerun: Run the whole "ensemble" again, or as Kalnay does only its "mean", which is one
            state. The first forecast's perturbations are then kept.
    """

    method: Method
    iterations: int = 2
    scale: float | None = None
    rerun: Literal["ensemble", "mean"] = "ensemble"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("iterations")
        self._check_choice("rerun", "ensemble", "mean")
        if self.scale is not None:
            self._check_number("scale", 0, 1, above=True)
            if self.rerun == "mean":
                raise self._refuse("scale", "left out with rerun='mean', which runs no members")

    def run(
        self, window: Window, states: Components, inner: Method, wrappers: Mapping[str, "OuterLoop"]
    ) -> tuple[Steps, Outcomes]:
        if self.rerun == "mean" and without_noise(window.model) is not window.model:
            raise SettingsError(f"OuterLoop: the model adds noise to each member, {_NO_MEAN}")
        first = window.steps(window.forecast(states))
        if self.scale not in (None, 1) and not _all_analysed(first, inner):
            raise SettingsError("OuterLoop: a scale below 1 needs every variable to be analysed.")
        starts = {name: step.aligned(states[name]) for name, step in first.items()}
        loop = _Loop(window, states, inner, first, starts)
        trial = Trial.carried(first)
        if trial is None and len(window.table):
            trial = loop.trial()
            self._check_trial(trial)
        if trial is None or not len(window.table):
            plain = outcomes = inner.assimilate_all(first)
        elif self.rerun == "mean":
            plain, outcomes = loop.of_mean(self.iterations)
        else:
            scale = self.scale or _safe_scale(window, first, inner, trial)
            plain, outcomes = loop.of_ensemble(self.iterations, scale, trial)
        if trial is not None:
            carry = {CARRIED: trial.dataset()}
            plain = {name: replace(own, carry=own.carry | carry) for name, own in plain.items()}
        return first, reported(plain, outcomes, loop.iterations, loop.forecasts)

    def _check_trial(self, trial: Trial | None) -> None:
        if trial is None:
            return
        differ = (
            f"OuterLoop: members that start alike end with {100 * trial.own:.2g}% of the "
            "forecast's spread, from noise, their own forcing or what is not analysed"
        )
        if self.rerun == "mean" and trial.own > _MOST_OWN:
            raise SettingsError(f"{differ}, {_NO_MEAN}")
        if self.scale not in (None, 1) and trial.own > _MOST_OWN * self.scale:
            warn(f"{differ}. scale={self.scale:g} magnifies that, so leave scale out.")


_NO_MEAN = "which a run of the mean alone cannot follow. Use rerun='ensemble'."


def _all_analysed(steps: Steps, inner: Method) -> bool:
    return all(is_analysed(step, inner) and not step.setup.unanalysed for step in steps.values())


def _safe_scale(window: Window, steps: Steps, inner: Method, trial: Trial) -> float:
    # Members at a bound, or at zero under a logarithm, would not regain their spread.
    limited = any(step.setup.log or step.setup.bounds for step in steps.values())
    magnified = trial.own or trial.rounding > _MOST_ROUNDING or not _all_analysed(steps, inner)
    return 1.0 if limited or magnified or limits_spread(window.model) else _SMALL_SCALE


@dataclass(eq=False)
class _Loop:
    """One window's iterations, and their counts."""

    window: Window
    states: Components
    inner: Method
    first: Steps
    starts: dict[str, Arrays]
    iterations: int = 0
    forecasts: int = 1
    _alike: Steps | None = None

    def trial(self) -> Trial | None:
        """None if the model has lost a member in it."""
        once = self._alike = self._from_mean()
        trial = once and judged(self.first, self.inner, once, once)
        if once and trial and trial.own:
            twice = self._from_mean()
            return judged(self.first, self.inner, once, twice) if twice else None
        return trial or None

    def of_ensemble(self, most: int, scale: float, trial: Trial) -> tuple[Outcomes, Outcomes]:
        """The first analysis and the last."""
        # What members get from the model itself is not moved by a change at the window's start.
        alike = trial.own and not trial.unrepeatable and (self._alike or self._from_mean())
        steps, to_start = self.first, {name: [start] for name, start in self.starts.items()}
        plain, changes = self._analysed(steps, to_start)
        outcomes = plain
        while self.iterations < most:
            begun = {
                name: moved(step, self.starts[name], changes[name][0], scale).dataset
                for name, step in self.first.items()
            }
            again = rerun(self.window, self.first, self.states, begun)
            self.forecasts += 1
            if again is None:
                break
            # The weights are solved a second time, since keeping them would outweigh the state.
            paths = {name: _ensembles(step) for name, step in again.items()}
            own = {name: _ensembles(alike[name]) if alike else [] for name in paths}
            _, back = self._analysed(steps, {name: paths[name] + own[name] for name in paths})
            priors = {}
            for name, step in again.items():
                count = len(paths[name])
                wholes, owns = back[name][:count], back[name][count:] or [{}] * count
                restored = (
                    moved(step, path, _undoing(whole, part, scale), 1 / scale, bounded=False)
                    for path, whole, part in zip(paths[name], wholes, owns, strict=True)
                )
                priors[name] = Forecast(*(each.dataset for each in restored))
            steps = self.window.steps(priors)
            self.iterations += 1
            outcomes, changes = self._analysed(steps, to_start if self.iterations < most else {})
        return plain, outcomes

    def of_mean(self, most: int) -> tuple[Outcomes, Outcomes]:
        """The first analysis and the last."""
        kept = {name: [self.starts[name], *_ensembles(step)] for name, step in self.first.items()}
        plain, changes = self._analysed(self.first, kept)
        outcomes = plain
        while self.iterations < most:
            means = {
                name: _mean(step, moved(step, self.starts[name], changes[name][0], scale=0.0))
                for name, step in self.first.items()
            }
            singles = self.window.forecast(without_diagnosed(means, self.states))
            priors = {
                name: _recentred(step, singles[name], changes[name][1:])
                for name, step in self.first.items()
            }
            self.forecasts, self.iterations = self.forecasts + 1, self.iterations + 1
            wanted = kept if self.iterations < most else {}
            outcomes, changes = self._analysed(self.window.steps(priors), wanted)
        return plain, outcomes

    def _from_mean(self) -> Steps | None:
        self.forecasts += 1
        return from_mean(self.window, self.first, self.states, self.inner)

    def _analysed(
        self, steps: Steps, ensembles: Mapping[str, Sequence[Arrays]]
    ) -> tuple[Outcomes, Changes]:
        """The analysis, and how its weights move the means of other ensembles."""
        companions = {}
        for name, own in ensembles.items():
            if is_analysed(steps[name], self.inner):
                factors = prior_factors(steps[name], self.inner)
                companions[name] = [
                    Companion(each, factors, bounded=False, rotated=False) for each in own
                ]
        outcomes = assimilate_with(self.inner, steps, companions)
        changes: Changes = {name: [{} for _ in own] for name, own in ensembles.items()}
        for name in companions:
            pairs = zip(ensembles[name], outcomes[name].companions, strict=True)
            changes[name] = [mean_changes(steps[name], *pair) for pair in pairs]
        return without_companions(outcomes), changes


def _ensembles(step: Step) -> list[Arrays]:
    """The forecast at the window's end, and its trajectory if the observations read that."""
    return [each.prior for each in filter(None, (step, step.trajectory))]


def _undoing(whole: dict[str, Array], own: dict[str, Array], scale: float) -> dict[str, Array]:
    """What takes the correction out of the mean of a forecast from scaled perturbations."""
    shifts = {}
    for key, change in whole.items():
        fits = key in own and own[key].shape == change.shape  # output times may vary
        shifts[key] = ((own[key] if fits else 0) - change) / scale
    return shifts


def _mean(step: Step, ensemble: Arrays) -> xr.Dataset:
    """An ensemble of one, which has the first member's label and restart file."""
    names = ensemble.layout.state_variables()
    single = ensemble.dataset.isel({step.setup.layout.member: [0]})
    values = {}
    for name in names:
        members = ensemble[name]
        values[name] = members[:1] + (members - members[:1]).mean(axis=0, keepdims=True)
    return Arrays(ensemble.layout, single, values).dataset


def _recentred(step: Step, single: Forecast, changes: list[dict[str, Array]]) -> Forecast:
    """The first forecast's perturbations around the mean's, less the correction so far."""
    parts = []
    runs = single.state, single.trajectory
    for ensemble, run, change in zip(_ensembles(step), runs, changes, strict=False):
        if run is None or run.sizes.get("time") != ensemble.dataset.sizes.get("time"):
            raise ModelError(
                "OuterLoop: the model gave the mean at other times than the members. Give output "
                "at fixed times, or use rerun='ensemble'."
            )
        offsets = mean_changes(step, ensemble, Arrays(ensemble.layout, run)) if change else {}
        shifts = {key: offsets[key] - change[key] for key in change}
        parts.append(moved(step, ensemble, shifts, bounded=False).dataset)
    return Forecast(*parts)
