"""Moving an ensemble's mean and scaling its anomalies, in logarithms where it is analysed so."""

from collections.abc import Collection, Mapping

import numpy as np

from xda.covariance.inflation import anomalies
from xda.engine.step import Step
from xda.grid.layout import Array, Arrays
from xda.kernels.spatial.points import LARGEST


def is_number(values: Array) -> Array:
    return abs(values) < LARGEST


def working(step: Step, ensemble: Arrays, name: str) -> Array:
    """A variable (N, ...) as the analysis sees it, with NaN for what that leaves alone."""
    values = _within_mask(ensemble, name, ensemble[name].astype(float), np.nan)
    if name in step.setup.log:
        return np.log(np.where((values > 0) & (values < LARGEST), values, np.nan))
    return np.where(is_number(values), values, np.nan)


def mean_changes(step: Step, before: Arrays, after: Arrays) -> dict[str, Array]:
    """(1, ...) for each analysed variable. `after` may have a single member."""
    return {
        name: (working(step, after, name) - working(step, before, name)).mean(0, keepdims=True)
        for name in step.setup.analysed
    }


def moved(
    step: Step,
    ensemble: Arrays,
    shifts: Mapping[str, Array | float],
    scale: Mapping[str, Array | float] | float = 1.0,
    bounded: bool = True,
) -> Arrays:
    """The ensemble with `shifts` added to some variables, whose anomalies are scaled too."""
    values = {}
    for name, shift in shifts.items():
        old = working(step, ensemble, name)
        centred, factor = anomalies(old), scale[name] if isinstance(scale, Mapping) else scale
        new = (old[:1] - centred[:1] + np.where(np.isnan(shift), 0, shift)) + factor * centred
        new = np.exp(new) if name in step.setup.log else new
        if bounded and name in step.setup.bounds:
            new = new.clip(*step.setup.bounds[name])
        values[name] = np.where(np.isnan(new), ensemble[name], new).astype(ensemble[name].dtype)
    return ensemble.replace(values)


def held_to(step: Step, ensemble: Arrays, other: Arrays, name: str, factor: float) -> Array | float:
    """`factor` for the anomalies, or less (1, ...) where they would outgrow those of `other`."""
    if ensemble[name].shape != other[name].shape:  # output times may vary
        return factor
    now, most = (
        (anomalies(working(step, each, name)) ** 2).sum(0, keepdims=True)
        for each in (ensemble, other)
    )
    return np.fmin(factor, np.sqrt(most / np.where(now > 0, now, np.nan)))


def completed(ensemble: Arrays, analysed: Collection[str], other: Arrays) -> Arrays:
    """The ensemble with the values of `other` in masked points and in the other variables."""
    values = {}
    for name in set(ensemble.layout.state_variables()) & set(other.layout.state_variables()):
        new, old = ensemble[name], other[name]
        if new.shape == old.shape:
            values[name] = _within_mask(ensemble, name, new, old) if name in analysed else old
    return ensemble.replace(values)


def _within_mask(ensemble: Arrays, name: str, values: Array, outside: Array | float) -> Array:
    mask = ensemble.mask(ensemble.layout.field(name))
    if mask is None:
        return values
    return np.where(mask.astype(bool).all(axis=0, keepdims=True), values, outside)
