"""Moving an ensemble's mean and scaling its anomalies, in logarithms where it is analysed so."""

from collections.abc import Mapping

import numpy as np

from xda.covariance.inflation import anomalies
from xda.engine.step import Step
from xda.grid.layout import Array, Arrays

_LARGEST = 1e19  # anything larger is an undeclared fill value


def working(step: Step, ensemble: Arrays, name: str) -> Array:
    """A variable (N, ...) as the analysis sees it, with NaN for what that leaves alone."""
    values = ensemble[name].astype(float)
    if name in step.setup.log:
        return np.log(np.where((values > 0) & (values < _LARGEST), values, np.nan))
    return np.where(abs(values) < _LARGEST, values, np.nan)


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
    scale: float = 1.0,
    bounded: bool = True,
) -> Arrays:
    """The ensemble with `shifts` added to some variables, whose anomalies are scaled too."""
    values = {}
    for name, shift in shifts.items():
        old = working(step, ensemble, name)
        centred = anomalies(old)
        new = (old[:1] - centred[:1] + np.where(np.isnan(shift), 0, shift)) + scale * centred
        new = np.exp(new) if name in step.setup.log else new
        if bounded and name in step.setup.bounds:
            new = new.clip(*step.setup.bounds[name])
        values[name] = np.where(np.isnan(new), ensemble[name], new).astype(ensemble[name].dtype)
    return ensemble.replace(values)
