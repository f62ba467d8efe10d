"""When to iterate: tests on sums over observations, all of them or those nearby.

Using observations again always improves the fit to them, so a better fit is no reason to iterate.
With d_f and d_a the departures from the forecast and the analysis, d_f' R^-1 d_a equals
d_f' (HPH' + R)^-1 d_f, which is chi-squared if the ensemble and the errors explain the misfit.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import numpy as np
from scipy.special import chdtri

from xda.engine.observed.whitening import Decorrelation
from xda.engine.step import Outcomes, Steps

# The least chi-squared for each observation, since with many any slip in the errors is significant.
_LOST = 3.0  # which errors that are a third too small do not reach
_RECOVERING = 1.5
_RECOVERY = 10  # cycles, after which what remains is put down to the errors
_OUTLIER = 16.0  # four standard deviations, squared
_MOST_OUTLIERS = 0.1  # of the observations
_LEAST_BEND = 1e-3  # in units of the observations' variance


class Terms(NamedTuple):
    """Each (n,) for some observations, in units of their errors and zero if unused; or the sums."""

    used: Any
    chi_squared: Any
    variance: Any  # of the forecast
    misfit: Any  # the squared departure from the forecast
    next_misfit: Any  # and from that of the next iteration
    bend: Any  # the squared shift of the forecast's mean that the model's curvature causes


def terms_of(steps: Steps, outcomes: Outcomes) -> dict[str, Terms]:
    keys = "prior_mean", "prior_spread", "posterior_mean", "status"
    found = {}
    for name, results in columns(steps, outcomes, keys).items():
        step, (before, spread, after, status) = steps[name], results
        used, value, error = status == 0, step.table["value"], step.table["error"]
        before, after, spread = (
            np.nan_to_num(np.where(used, each, 0.0) / np.where(used, error, 1.0))
            for each in (value - before, value - after, spread)
        )
        both, rows = np.column_stack([before, after]), np.flatnonzero(used)
        both[rows] = Decorrelation(step.setup.options.error_correlation, step.table, rows)(
            both[rows]
        )
        # Where the observed variable is not analysed, its departures do not show the gain.
        product = np.where(
            abs(before - after) > 1e-9, both.prod(axis=1), before**2 / (1 + spread**2)
        )
        found[name] = Terms(used * 1.0, product, spread**2, before**2, 0.0 * used, 0.0 * used)
    return found


def columns(steps: Steps, outcomes: Outcomes, keys: tuple[str, ...]) -> dict[str, list[np.ndarray]]:
    """Some of each component's results, in memory."""
    found = {name: [outcome.results[key] for key in keys] for name, outcome in outcomes.items()}
    return dask.compute(found)[0] if any(step.tasks.lazy for step in steps.values()) else found


def without_outliers(terms: dict[str, Terms]) -> dict[str, Terms]:
    """With the few largest terms of chi-squared cut down. A lost truth shows in many."""
    found = dict(terms)
    for name, own in terms.items():
        if own.used.any():
            rest = np.quantile(own.chi_squared[own.used > 0], 1 - _MOST_OUTLIERS, method="higher")
            found[name] = own._replace(chi_squared=np.minimum(own.chi_squared, max(rest, _OUTLIER)))
    return found


def compared(before: Terms, now: Terms) -> Terms:
    """With the misfits of both iterations, at the observations that both use."""
    return before._replace(misfit=before.misfit * now.used, next_misfit=now.misfit * before.used)


@dataclass(frozen=True)
class Criteria:
    """Each test takes sums under a taper, and the sum of its squares, which is above zero.

    It passes above 0, and passes fully from 1. `count` is that of all the observations used.
    """

    significance: float
    threshold: float
    count: float
    recovery: int = 0  # the cycles, with this one, for which a truth that was lost is still sought

    def after(self, terms: dict[str, Terms]) -> "Criteria":
        """Those of the next cycle, given its first forecast.

        One cycle cannot tell the end of a spin-up from errors that are stated too small.
        """
        if passes(replace(self, recovery=0).inconsistent, terms):
            return replace(self, recovery=_RECOVERY)
        still = self.recovery and passes(self.inconsistent, terms)
        return replace(self, recovery=self.recovery - 1 if still else 0)

    def inconsistent(self, sums: Terms, squares: Any) -> Any:
        if self.significance == 1:
            return np.ones_like(sums.used)
        freedom = sums.used**2 / squares
        # Every region is tested, so each gets its share of the false alarms.
        limit = chdtri(freedom, self.significance * np.minimum(freedom / self.count, 1)) / freedom
        limit = np.maximum(limit, _RECOVERING if self.recovery else _LOST)
        return 2 * (sums.chi_squared / sums.used / limit - 1)

    def wide(self, sums: Terms, squares: Any) -> Any:
        """Whether the analysis removes over half the variance, so that a new run may differ."""
        return 2 * (sums.variance / sums.used - 1)

    def needed(self, sums: Terms, squares: Any) -> Any:
        nonlinear = np.minimum(self.wide(sums, squares), sums.bend / sums.used / _LEAST_BEND - 1)
        return np.maximum(self.inconsistent(sums, squares), nonlinear)

    def kept(self, sums: Terms, squares: Any) -> Any:
        gain = (1 - self.threshold) * sums.misfit - sums.next_misfit
        improved = 10 * gain / np.where(sums.misfit > 0, sums.misfit, 1)
        return np.minimum(self.needed(sums, squares), improved)


def summed(terms: dict[str, Terms]) -> Terms:
    return Terms(*sum(np.sum(each, axis=1) for each in terms.values()))  # type: ignore[misc]


def passes(test: Any, terms: dict[str, Terms]) -> bool:
    """Whether all the observations together pass one of the `Criteria`."""
    sums = summed(terms)
    return bool(sums.used and test(sums, sums.used) > 0)
