"""The outer loop: only the mean is corrected, so each observation counts once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from xda.covariance.inflation import anomalies
from xda.engine.method import Method
from xda.engine.step import Companion, Outcomes, Step, Steps
from xda.engine.window import Window
from xda.errors import ModelError, SettingsError, warn
from xda.grid.components import Components
from xda.grid.labels import BIAS_OF
from xda.grid.layout import Array, Arrays
from xda.methods.wrappers.base import assimilate_with, is_analysed
from xda.methods.wrappers.iterated import (
    Iterated,
    attempt,
    prior_factors,
    reported,
    rerun,
    without_companions,
)
from xda.methods.wrappers.safeguards import allowed_cost, cost, is_fragile, narrowing
from xda.methods.wrappers.shifts import completed, held_to, mean_changes, moved, working
from xda.methods.wrappers.trial import CARRIED, Trial, from_mean, judged
from xda.models.error.noise import without_noise
from xda.models.error.online_bias import BiasEstimated
from xda.models.forcing import unwrapped
from xda.models.forecast import Forecast
from xda.models.python.coupled import CoupledModel
from xda.models.traits import limits_spread

_MOST_ROUNDING = 1e-4  # of the spread, which leaves room for the scale and for spin-up
_LEAST_KEPT = 1e-6  # of a bias through a window, below which its start is of no account
_MOST_OWN = 0.3  # of the spread, so a tenth of the variance, that a single run may lack

Change = dict[str, Array]  # in each analysed variable's mean
Changes = dict[str, list[Change]]  # for each of a component's ensembles


@dataclass(frozen=True)
class OuterLoop(Iterated):
    """Correct the mean at the window's start, keep the perturbations, and forecast again.

    This is a Gauss-Newton iteration. With w the mean weights so far and X the new forecast's
    anomalies, the next analysis has that forecast less X w as its prior. The observations thus
    count once, and on a linear problem without localisation the result is the plain filter's.
    An iteration that fails, or that fits the observations far worse, is discarded.

    Args:
        method: An ensemble filter, such as `LETKF` or `ETKF`, or a `Coupled` of them.
        iterations: How many times each window is run again.
        scale: Shrinks the perturbations for those runs, and restores them afterwards, so that they
            follow the corrected trajectory. By default they shrink as the analysis narrows them,
            unless that would magnify noise, own forcing or rounding, or meet `log` or `bounds`.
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
        starts = {name: _start(window, step, states[name]) for name, step in first.items()}
        loop = _Loop(window, states, inner, first, starts)
        trial = Trial.carried(first)
        if trial is None and len(window.table):
            trial = loop.trial()
            self._check_trial(trial)
        if trial is None or not len(window.table):
            plain = outcomes = inner.assimilate_all(first)
        elif self.rerun == "mean":
            plain, outcomes = loop.of_mean(self.iterations, trial)
        else:
            scale = self.scale or (None if _may_shrink(window, first, inner, trial) else 1.0)
            plain, outcomes = loop.of_ensemble(self.iterations, scale, trial)
        carry = {} if trial is None else {CARRIED: trial.dataset()}
        return first, reported(plain, outcomes, loop.iterations, loop.forecasts, carry)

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


def _start(window: Window, step: Step, state: xr.Dataset) -> Arrays:
    """The ensemble that the model ran. `BiasEstimated` first rescales the bias's anomalies."""
    start, model = step.aligned(state), unwrapped(window.model)
    if isinstance(model, CoupledModel):
        model = unwrapped(model.models.get(step.component))
    if not isinstance(model, BiasEstimated):
        return start
    kept = math.exp(-window.length / window.duration(model.decay)) if model.decay else 1.0
    variables, values = step.prior.dataset.variables, {}
    for key in step.setup.analysed:
        if kept > _LEAST_KEPT and BIAS_OF in variables[key].attrs:
            old, new = (anomalies(working(step, each, key)) for each in (start, step.prior))
            change = np.nan_to_num(new / kept - old)
            values[key] = (start[key] + change).astype(start[key].dtype)
    return start.replace(values)


def _may_shrink(window: Window, steps: Steps, inner: Method, trial: Trial) -> bool:
    # Members at a bound, or at zero under a logarithm, would not regain their spread.
    limited = any(step.setup.log or step.setup.bounds for step in steps.values())
    magnified = trial.own or trial.rounding > _MOST_ROUNDING or not _all_analysed(steps, inner)
    return not (limited or magnified or limits_spread(window.model))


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

    def of_ensemble(
        self, most: int, scale: float | None, trial: Trial
    ) -> tuple[Outcomes, Outcomes]:
        """The first analysis and the last. Without a `scale`, the first decides it."""
        alike, steps = self._own_parts(trial), self.first
        to_start = {name: [start] for name, start in self.starts.items()}
        plain, changes = self._analysed(steps, to_start)
        outcomes, scale = plain, scale or narrowing(steps, plain)
        allowed = allowed_cost(steps, plain, strict=False)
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
            _, back = self._analysed(steps, {n: _ensembles(again[n]) + alike[n] for n in again})
            steps = self.window.steps(
                {n: self._restored(n, again[n], back[n], scale) for n in again}
            )
            new, changes = self._analysed(steps, to_start if self.iterations + 1 < most else {})
            if not cost(steps, new) <= allowed:
                break
            outcomes, self.iterations = new, self.iterations + 1
        return plain, outcomes

    def of_mean(self, most: int, trial: Trial) -> tuple[Outcomes, Outcomes]:
        """The first analysis and the last."""
        alike = self._own_parts(trial)
        kept = {n: [self.starts[n], *_ensembles(step), *alike[n]] for n, step in self.first.items()}
        plain, changes = self._analysed(self.first, kept)
        outcomes = plain
        allowed = allowed_cost(self.first, plain, strict=is_fragile(self.first, self.inner))
        # The single state has one member's forcing, which cancels against its uncorrected run.
        before = self._single({name: {} for name in kept}) if any(alike.values()) else {}
        while before is not None and self.iterations < most:
            singles = self._single({name: own[0] for name, own in changes.items()})
            if singles is None:
                break
            priors = {
                name: _recentred(
                    step, singles[name], changes[name][1:], before.get(name), alike[name]
                )
                for name, step in self.first.items()
            }
            steps = self.window.steps(priors)
            new, changes = self._analysed(steps, kept if self.iterations + 1 < most else {})
            if not cost(steps, new) <= allowed:
                break
            outcomes, self.iterations = new, self.iterations + 1
        return plain, outcomes

    def _own_parts(self, trial: Trial) -> dict[str, list[Arrays]]:
        """What members get from the model itself, which no change at the window's start moves."""
        alike = trial.own and not trial.unrepeatable and (self._alike or self._from_mean())
        return {name: _ensembles(alike[name]) if alike else [] for name in self.first}

    def _restored(self, name: str, again: Step, changes: list[Change], scale: float) -> Forecast:
        """A forecast from scaled perturbations at its full spread, less the correction so far."""
        paths, firsts, parts = _ensembles(again), _ensembles(self.first[name]), []
        held = is_fragile(self.first, self.inner)  # a tangent does not saturate, as a forecast does
        for path, first, change in zip(paths, firsts, _less_own(changes, len(paths)), strict=True):
            factors = {
                key: held_to(again, path, first, key, 1 / scale) if held else 1 / scale
                for key in change
            }
            shifts = {key: -factors[key] * change[key] for key in change}
            prior = moved(again, path, shifts, factors, bounded=False)
            parts.append(completed(prior, change, first).dataset)
        return Forecast(*parts)

    def _single(self, shifts: Mapping[str, Change]) -> dict[str, Forecast] | None:
        """The forecast of the shifted mean."""
        self.forecasts += 1
        means = {
            name: _mean(step, moved(step, self.starts[name], shifts[name], scale=0.0))
            for name, step in self.first.items()
        }
        return attempt(self.window, self.first, self.states, means)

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


def _less_own(changes: list[Change], count: int) -> list[Change]:
    """The changes of `count` ensembles, less those of the members' own parts if they follow."""
    found = [dict(each) for each in changes[:count]]
    for whole, own in zip(found, changes[count:], strict=False):
        for key in own:
            if own[key].shape == whole[key].shape:  # output times may vary
                whole[key] = whole[key] - own[key]
    return found


def _mean(step: Step, ensemble: Arrays) -> xr.Dataset:
    """An ensemble of one, which has the first member's label and restart file."""
    names = ensemble.layout.state_variables()
    single = ensemble.dataset.isel({step.setup.layout.member: [0]})
    values = {}
    for name in names:
        members = ensemble[name]
        values[name] = members[:1] + (members - members[:1]).mean(axis=0, keepdims=True)
    return Arrays(ensemble.layout, single, values).dataset


def _recentred(
    step: Step,
    single: Forecast,
    changes: list[Change],
    before: Forecast | None,
    alike: list[Arrays],
) -> Forecast:
    """The first forecast's perturbations around the mean's, less the correction so far."""
    ensembles, parts = _ensembles(step), []
    for index, change in enumerate(_less_own(changes, len(ensembles))):
        ensemble, shifts = ensembles[index], {}
        if change:
            offsets = mean_changes(step, ensemble, _like(ensemble, single, index))
            shifts = {key: offsets[key] - change[key] for key in change}
        if change and before:
            own = mean_changes(step, _like(alike[index], before, index), alike[index])
            shifts = {key: shifts[key] + own[key] for key in change}
        parts.append(moved(step, ensemble, shifts, bounded=False).dataset)
    return Forecast(*parts)


def _like(ensemble: Arrays, single: Forecast, index: int) -> Arrays:
    """A single run's state, or with `index` 1 its trajectory."""
    run = single.trajectory if index else single.state
    if run is None or run.sizes.get("time") != ensemble.dataset.sizes.get("time"):
        raise ModelError(
            "OuterLoop: the model gave the mean at other times than the members. Give output "
            "at fixed times, or use rerun='ensemble'."
        )
    return Arrays(ensemble.layout, run)
