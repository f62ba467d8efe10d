"""What the hybrid methods share: a filter's analysis is moved onto a variational mean."""

from dataclasses import replace

import numpy as np

from xda.engine.explicit.increments import add_increments
from xda.engine.method import Method
from xda.engine.step import Outcome, Step
from xda.engine.transform.method import TransformMethod, require_filter
from xda.errors import SettingsError
from xda.grid.layout import Array
from xda.methods.variational.base import evaluate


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
    clamped = counts[:, -1] + filtered.counts[:, -1]
    counts = np.column_stack([np.maximum(counts, filtered.counts)[:, :-1], clamped])
    after = along if step.trajectory else evaluate(step.plan, posterior, step.table)[0]
    if given.tasks.lazy:
        posterior = given.replaced({name: posterior[name] for name in shifts})
    results = filtered.results | {"posterior_mean": after}
    return replace(filtered, posterior=posterior, results=results, counts=counts)
