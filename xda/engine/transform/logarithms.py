"""Observations of variables that are analysed as their logarithms.

A regression of log x on an innovation in x overshoots exponentially. So where H(x) = a + b x^k,
S and d become those of an equivalent observation of log |H(x) - a|, which is linear in log x.
`kernels.ensemble.lognormal` finds it, against the prior as all the other observations leave it.
"""

from dataclasses import dataclass, replace

import numpy as np

from xda.engine.blocks.reach import Reach
from xda.engine.blocks.variable import OBSERVED, VariableSettings
from xda.engine.observed.innovations import Departures, Measurements, measurements, moments
from xda.engine.observed.samples import units_of_piece
from xda.engine.step import Step
from xda.engine.transform.local import LocalAnalysis
from xda.errors import warn
from xda.grid.gather import read_again
from xda.grid.tasks import Result
from xda.kernels.ensemble.etkf import etkf_weights
from xda.kernels.ensemble.lognormal import equivalent_in_logarithms
from xda.obs.interpolation import Sample
from xda.obs.plan import Piece

_REFINEMENTS = 3  # each analyses the ensemble at these observations once
_PROBE = 0.8  # scales the variables, to see how an operator follows them
_LEAST_POWER = 0.05  # with a smaller k, H(x) is as good as linear in log x
_CLEAR = 3.0  # errors above zero, from which an observation's own logarithm is the first guess


@dataclass(frozen=True)
class PowerSample(Sample):
    """A Sample of H(x) = a + b x^k."""

    form: np.ndarray | None = None  # (n, 2): a, and the sign of b; NaN in rows of no such form


def reads_logarithm(step: Step, piece: Piece) -> bool:
    source, log = piece.source, step.setup.log
    if source.from_other_component:
        return source.reads_logarithm
    if not source.follows_state:
        return step.setup.variable_of(piece) in log
    return bool(log if source.variables is None else log & set(source.variables))


def with_forms(step: Step, samples: list[Result]) -> list[Result]:
    """The Samples, as PowerSamples for the step's own pieces that read a logarithmic variable."""
    samples, probes = list(samples), None
    for index, piece in enumerate(step.plan.pieces):
        if piece.source.from_other_component or not reads_logarithm(step, piece):
            continue
        name = step.setup.variable_of(piece)
        if name is not None and piece.source.variables is not None:
            scale, offset = units_of_piece(step, piece, name).T
            form = np.column_stack([offset, np.sign(scale)])
        else:
            probes = probes or [_observed_at_scale(step, _PROBE**n) for n in range(3)]
            form = step.tasks.call(probed_form, [probe[index] for probe in probes])
        samples[index] = step.tasks.call(_with_form, samples[index], form)
    return samples


def in_logarithms(
    step: Step, samples: list[Result], departures: list[Result], reach: Reach | None
) -> list[Result]:
    """The Departures, not yet whitened, that give the right update of the logarithms."""
    pieces, tasks = step.plan.pieces, step.tasks
    chosen = [index for index, piece in enumerate(pieces) if reads_logarithm(step, piece)]
    if not chosen and not step.setup.log:
        return departures
    measured, departures = measurements(step, reach), list(departures)
    for index, piece in enumerate(pieces):
        if not piece.source.follows_state and step.setup.variable_of(piece) is None:
            own = departures[index], samples[index], measured[index]
            departures[index] = tasks.call(warn_of_overshoot, *own)
    samples = with_forms(step, samples)
    logs = {index: tasks.call(logarithms, samples[index], departures[index]) for index in chosen}
    after = dict.fromkeys(chosen)
    for refinement in range(1 + _REFINEMENTS):
        if refinement:
            kalman = LocalAnalysis(step, etkf_weights, departures, reach)
            for index in chosen:
                settings = VariableSettings(step.setup.variable_of(pieces[index]) or OBSERVED)
                after[index] = kalman.at_observations(index, logs[index], settings, coarse=False)
        departures = list(departures)
        for index in chosen:
            inputs = departures[index], logs[index], after[index], measured[index]
            departures[index] = tasks.call(equivalent_departures, *inputs)
    return departures


def _observed_at_scale(step: Step, scale: float) -> list[Result]:
    prior = (step.trajectory or step).prior
    scaled = {name: read_again(prior[name]).astype(float) * scale for name in step.setup.log}
    return step.observe(prior.replace(scaled))


def _with_form(sample: Sample, form: np.ndarray) -> PowerSample:
    return PowerSample(sample.values, sample.status, form=form)


def probed_form(probes: list[Sample]) -> np.ndarray:
    """a and the sign of b (n, 2), from H at x, c x and c² x: its changes have the ratio c^k."""
    at_first, at_second, at_third = (probe.values.mean(axis=1) for probe in probes)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (at_third - at_second) / (at_second - at_first)
        varying = (at_second - at_first) / (ratio - 1)
        is_power = np.abs(np.log(ratio) / np.log(_PROBE)) > _LEAST_POWER
    is_power &= np.abs(at_second - at_first) > 1e-9 * np.abs(at_first)
    return np.where(is_power, [at_first - varying, np.sign(varying)], np.nan).T


def logarithms(sample: PowerSample, own: Departures) -> PowerSample:
    """log |H(x) - a| (n, N); NaN in the rows that keep their own innovations."""
    assert sample.form is not None
    parts = (sample.values - sample.form[:, :1]) * sample.form[:, 1:]
    positive = np.where(parts > 0, parts, np.inf)
    # A member at zero counts as the least of the others, unless that is the rule.
    values = np.log(np.where(parts > 0, parts, positive.min(axis=1, keepdims=True)))
    usable = (own.status == 0) & ((parts > 0).mean(axis=1) > 0.5)
    usable[usable] = np.ptp(values[usable], axis=1) > 0
    return replace(sample, values=np.where(usable[:, None], values, np.nan))


def equivalent_departures(
    own: Departures, logs: PowerSample, after: Sample | None, piece: Measurements
) -> Departures:
    """`own` with the S and d of equivalent observations. `after` is what `own` made of `logs`."""
    assert logs.form is not None
    rows, members = ~np.isnan(logs.values[:, 0]), logs.values.shape[1]
    mean, spread, centred = moments(logs.values[rows])
    value = ((piece.value - logs.form[:, 0]) * logs.form[:, 1])[rows]
    error = piece.error[rows] / (1.0 if piece.time_taper is None else piece.time_taper[rows] ** 0.5)
    if after is None:
        target, variance = equivalent_in_logarithms(mean, spread**2, value, error)
        # Many of these may together show what each alone leaves in doubt.
        clear = (value > np.exp(mean)) & (value > _CLEAR * error)
        target[clear], variance[clear] = np.log(value[clear]), (error[clear] / value[clear]) ** 2
    else:
        others = _without_own(
            own.anomalies[rows], own.innovations[rows], spread, after.values[rows], mean
        )
        target, variance = equivalent_in_logarithms(*others, value, error)
    s, d, scale = own.anomalies.copy(), own.innovations.copy(), (variance * (members - 1)) ** -0.5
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
    far = piece.value - _CLEAR * piece.error > 2 * sample.values.max(axis=1)
    if (far & (own.status == 0) & (sample.values > 0).all(axis=1)).any():
        warn(
            f"Observations of {piece.quantity!r} are over twice any member's H(x). If that H(x) is "
            "of a variable in log=, the analysis will overshoot them: name the quantity after "
            "the variable, or give an operator."
        )
    return own
