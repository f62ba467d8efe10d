"""What keeps the outer loop from running away where the model is far from linear."""

import numpy as np

from xda.covariance.inflation import RTPP, RTPS
from xda.engine.method import Method
from xda.engine.step import Outcomes, Steps
from xda.methods.wrappers.base import is_analysed
from xda.methods.wrappers.misfit import columns, summed, terms_of

_LEAST_SCALE = 0.1
_RUNAWAY = 10.0  # a step that crosses a ridge may well raise the cost a few times, and still help
_ROUNDING = 1.001  # on a linear problem, the cost stays the same


def is_fragile(steps: Steps, inner: Method) -> bool:
    """Whether the filter localises or relaxes.

    Local weights make a start that is no combination of members, so the iteration need not
    converge. Relaxation hands the prior's spread on to the next cycle, however large it is.
    """
    filters = (inner.ensemble_filter(n) for n, step in steps.items() if is_analysed(step, inner))
    return any(
        each.locality or any(isinstance(inflation, RTPP | RTPS) for inflation in each.inflations)
        for each in filters
    )


def narrowing(steps: Steps, outcomes: Outcomes) -> float:
    """The analysis's spread over the forecast's, at the observations in units of their errors.

    The model is linearised over that much of the ensemble, since the truth may lie anywhere in it.
    """
    sums, keys = np.zeros(2), ("status", "prior_spread", "posterior_spread")
    for name, (status, *spreads) in columns(steps, outcomes, keys).items():
        error = np.where(status == 0, steps[name].table["error"], np.nan)
        sums += [np.nansum((each / error) ** 2) for each in spreads]
    return float(np.clip(np.sqrt(sums[1] / sums[0]), _LEAST_SCALE, 1)) if sums[0] else 1.0


def cost(steps: Steps, outcomes: Outcomes) -> float:
    """The innovations' chi-squared, which is twice the least of the linearised cost function."""
    return summed(terms_of(steps, outcomes)).chi_squared


def allowed_cost(steps: Steps, outcomes: Outcomes, strict: bool) -> float:
    """The most that an iteration may have, given the first analysis."""
    sums = summed(terms_of(steps, outcomes))
    return _ROUNDING * sums.chi_squared if strict else _RUNAWAY * max(sums.chi_squared, sums.used)
