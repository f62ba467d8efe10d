"""What the hybrid methods share: a filter's analysis is moved onto a variational mean."""

from dataclasses import replace

import numpy as np

from xda.engine.blocks.variable import inward
from xda.engine.explicit.increments import add_increments, observed_moments
from xda.engine.method import Method
from xda.engine.step import Outcome, Step
from xda.engine.transform.method import TransformMethod, require_filter
from xda.errors import SettingsError
from xda.grid.layout import Array, Arrays
from xda.grid.times import elapsed
from xda.models.checks import ROUNDING

_MOMENTS = ("posterior_mean", "posterior_spread")


def as_filter(owner: Method, method: Method) -> TransformMethod:
    checked = require_filter(owner, method)
    if checked.weights:
        raise SettingsError(
            f"{type(owner).__name__} moves the mean outside the members' span, so no weights turn "
            "its prior into its posterior. Leave out weights=True."
        )
    return checked


def screened(step: Step, filtered: Outcome) -> Step:
    """The step with the filter's verdict on each observation, in place of a check of its own."""
    table = replace(step.table, withheld=filtered.results["status"])
    trajectory = step.trajectory and replace(step.trajectory, table=table)
    return replace(step, table=table, trajectory=trajectory, checks_background=False)


def mean_change(before: Array, after: Array) -> np.ndarray:
    """(1, ...) from members (N, ...). It is exactly zero where no member changed."""
    with np.errstate(invalid="ignore"):
        return np.subtract(after, before, dtype=float).mean(axis=0, keepdims=True)


def recentred(
    given: Step, step: Step, filtered: Outcome, shifts: dict[str, np.ndarray], along: np.ndarray
) -> Outcome:
    """The filter's outcome, shifted within masks and bounds, and chunked as `given` was.

    `step` is `given` in memory. `along` (n,) is the new H(x), for when H reads a trajectory.
    """
    posterior, counts = add_increments(replace(step, prior=filtered.posterior), shifts)
    counts, results = np.maximum(counts, filtered.counts), dict(filtered.results)
    for index, name in enumerate(step.setup.analysed):
        if name in step.setup.bounds:
            counts[index, -1] = _clamped(step, name, posterior, shifts[name])
    if step.trajectory is None:
        results["posterior_mean"], results["posterior_spread"] = observed_moments(step, posterior)
    else:
        results["posterior_mean"] = along
        if step.setup.bounds and len(step.table):  # whose effect is known only at the window's end
            since = np.abs(elapsed(step.table["time"], step.time))
            at_end = since <= ROUNDING * np.nanmax(since)
            for key, values in zip(_MOMENTS, observed_moments(step, posterior), strict=True):
                results[key] = np.where(at_end, values, results[key])
    if given.tasks.lazy:
        posterior = given.replaced({name: posterior[name] for name in shifts})
    return replace(filtered, posterior=posterior, results=results, counts=counts)


def _clamped(step: Step, name: str, posterior: Arrays, shift: np.ndarray) -> int:
    """The values that end on a bound where the analysis acted, whichever step put them there."""
    before, after = np.asarray(step.prior[name]), np.asarray(posterior[name])
    low, high = inward(step.setup.bounds[name], after.dtype)
    acted = (before != after).any(axis=0) | (np.abs(shift[0]) > 0)
    return int(np.count_nonzero(((after == low) | (after == high)) & acted))
