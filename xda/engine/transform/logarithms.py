"""Observations of variables that are analysed as their logarithms.

A regression of log x on an innovation in x overshoots exponentially. So where H(x) = a + b x^k,
S and d become those of an equivalent observation of log |H(x) - a|, which is linear in log x.
`kernels.ensemble.lognormal` finds it, against the prior as all the other observations leave it.
"""

from dataclasses import replace

import numpy as np

from xda.engine.blocks.reach import Reach
from xda.engine.blocks.variable import OBSERVED, VariableSettings
from xda.engine.inflation.resolved import ResolvedInflation
from xda.engine.observed.forms import PowerSample, logarithms_of, reads_logarithm
from xda.engine.observed.innovations import Departures, Measurements, measurements, moments
from xda.engine.step import Step
from xda.engine.transform.curvature import Logarithms, straightened
from xda.engine.transform.local import LocalAnalysis, analyse_sample
from xda.errors import warn
from xda.grid.tasks import Result
from xda.kernels.ensemble.etkf import etkf_weights
from xda.kernels.ensemble.lognormal import equivalent_in_logarithms
from xda.obs.sample import Sample

_REFINEMENTS = 3  # each analyses the ensemble at these observations once
_CLEAR = 3.0  # errors above zero, from which an observation's own logarithm is the first guess


def in_logarithms(
    step: Step,
    inflation: ResolvedInflation,
    samples: list[Result],
    departures: list[Result],
    reach: Reach | None,
) -> list[Result]:
    """The Departures, not yet whitened, that give the right update of the logarithms."""
    pieces, tasks, log = step.plan.pieces, step.tasks, frozenset(step.setup.log)
    chosen = [index for index, piece in enumerate(pieces) if reads_logarithm(step, piece)]
    if not chosen and not log:
        return departures
    measured, space = measurements(step, reach), step.setup.layout.space
    departures = tasks.map(warn_of_overshoot, zip(departures, samples, measured, strict=True))
    inputs = step.plan.inputs(tasks, inflation.observed_prior, step.table, log) if log else {}
    logs = {index: tasks.call(logarithms, samples[index], departures[index]) for index in chosen}
    for index, own in logs.items():
        departures[index] = tasks.call(first_guess, departures[index], own, measured[index])
    for _ in range(_REFINEMENTS):
        kalman = LocalAnalysis(step, etkf_weights, list(departures), reach)
        for index, old in logs.items():
            name, own = step.setup.analysed_as(pieces[index]) or OBSERVED, departures[index]
            kernel = kalman.kernel_at(index, name)
            after = tasks.call(analyse_sample, old, own, space, VariableSettings(name), kernel)
            if index in inputs:
                read = inputs[index], log, space, kernel
                logs[index] = tasks.call(straightened, old, after, own, *read)
            departures[index] = tasks.call(refined, own, old, after, logs[index], measured[index])
    return departures


def checked_for_overshoot(step: Step, before: list[Result], after: list[Result]) -> list[Result]:
    """The posterior's Samples, with a warning if logarithms have carried any far too far."""
    after = list(after)
    for index, piece in enumerate(step.plan.pieces):
        if reads_logarithm(step, piece) and piece.source.follows_state:
            value, error = (step.table[name][piece.rows] for name in ("value", "error"))
            inputs = after[index], before[index], value, error, piece.quantity
            after[index] = step.tasks.call(warn_if_overshot, *inputs)
    return after


def logarithms(sample: PowerSample, own: Departures) -> Logarithms:
    assert sample.form is not None
    values = logarithms_of(sample.values, sample.form)
    values[(own.status != 0) | ~(np.ptp(values, axis=1) > 0)] = np.nan
    return Logarithms(values, sample.status, form=sample.form, missed=np.full(len(values), np.nan))


def first_guess(own: Departures, logs: Logarithms, piece: Measurements) -> Departures:
    """`own` with the S and d of equivalent observations, each found as if it were alone."""
    rows, value, error = _observed(logs, piece)
    mean, spread, _ = moments(logs.values[rows])
    target, variance = equivalent_in_logarithms(mean, spread**2, value, error)
    # Many of these may together show what each alone leaves in doubt.
    clear = (value > np.exp(mean)) & (value > _CLEAR * error)
    target[clear], variance[clear] = np.log(value[clear]), (error[clear] / value[clear]) ** 2
    return _with_equivalents(own, logs, target, variance)


def refined(
    own: Departures, old: Logarithms, after: Sample, new: Logarithms, piece: Measurements
) -> Departures:
    """`own` with better equivalents, for the `new` logarithms. It made `after` of the `old`."""
    rows, value, error = _observed(old, piece)
    mean, spread, _ = moments(old.values[rows])
    s, d = own.anomalies[rows], own.innovations[rows]
    mean, variance = _without_own(s, d, spread, after.values[rows], mean)
    missed, still_missed = (np.nan_to_num(np.asarray(each.missed)[rows]) for each in (old, new))
    target, variance = equivalent_in_logarithms(mean, variance + missed, value, error)
    return _with_equivalents(own, new, target, variance + still_missed)


def _observed(logs: Logarithms, piece: Measurements) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which rows have logarithms, and for those |y - a| and the error."""
    assert logs.form is not None
    rows = ~np.isnan(logs.values[:, 0])
    taper = 1.0 if piece.time_taper is None else piece.time_taper[rows]
    value = (piece.value - logs.form[:, 0]) * logs.form[:, 1]
    return rows, value[rows], piece.error[rows] / np.sqrt(taper)


def _with_equivalents(
    own: Departures, logs: Logarithms, target: np.ndarray, variance: np.ndarray
) -> Departures:
    rows = ~np.isnan(logs.values[:, 0])
    mean, _, centred = moments(logs.values[rows])
    s, d = own.anomalies.copy(), own.innovations.copy()
    scale = (variance * (s.shape[1] - 1)) ** -0.5
    s[rows], d[rows] = centred * scale[:, None], (target - mean) * scale
    return replace(own, anomalies=s, innovations=d)


def _without_own(
    s: np.ndarray, d: np.ndarray, spread: np.ndarray, after: np.ndarray, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance (n,) at each observation, had only the others been assimilated."""
    posterior_mean, posterior_spread, _ = moments(after)
    own = np.einsum("ij,ij->i", s, s) / spread**2  # 1 / r
    pull = d * np.sqrt(own * (s.shape[1] - 1))  # (y' - mean) / r
    with np.errstate(divide="ignore", invalid="ignore"):
        precision = posterior_spread**-2.0 - own
        shift = ((posterior_mean - mean) / posterior_spread**2 - pull) / precision
        # What is left beside a very precise observation is rounding, and does not matter to it.
        known = (precision * spread**2 > 1) & (precision > 1e-4 * own) & np.isfinite(shift)
        return np.where(known, mean + shift, mean), np.where(known, 1 / precision, spread**2)


def warn_of_overshoot(own: Departures, sample: Sample, piece: Measurements) -> Departures:
    """Notice H(x) of no known form that is far below an observation, but much less so in logs."""
    form = getattr(sample, "form", None)
    rows = (own.status == 0) & (sample.values > 0).all(axis=1) & (piece.value > own.mean)
    rows &= form is None
    value, error = piece.value[rows], piece.error[rows]
    mean, spread, _ = moments(np.log(sample.values[rows]))
    linear = (value - own.mean[rows]) / np.hypot(own.spread[rows], error)
    if (
        (linear > 4) & (linear > 1.5 * (np.log(value) - mean) / np.hypot(spread, error / value))
    ).any():
        warn(
            f"Observations of {piece.quantity!r} lie far above its positive, widely spread H(x). "
            "If that follows a variable in log=, the analysis will overshoot them. Put the "
            "observed variable in log= too, and name the quantity after it or give an operator."
        )
    return own


def warn_if_overshot(
    after: Sample, before: Departures, value: np.ndarray, error: np.ndarray, quantity: str
) -> Sample:
    wanted, reached = value - before.mean, after.values.mean(axis=1)
    far = (before.status == 0) & (np.abs(wanted) > 3 * np.hypot(before.spread, error))
    if (overshot := far & ((reached - value) * np.sign(wanted) > np.abs(wanted))).any():
        row = overshot.argmax()
        warn(
            f"In logarithms, the analysis has taken H(x) of {quantity!r} from "
            f"{before.mean[row]:.3g} to {reached[row]:.3g}, past an observation of "
            f"{value[row]:.3g}. If H is a function of the ensemble, make it an xda.PointOperator; "
            "else use bounds= in place of log=."
        )
    return after
