"""Telling a forecast that has blown up from one that is spinning up, by its extreme values.

A member is compared with the range of the run's past and of the tamer half of the members. It may
lie beyond that by `limit` times the range's scale. What a healthy model does by orders of magnitude
gets more room: growing out of small perturbations, and setting in from about zero, as rain does.
"""

import re
from typing import NamedTuple

import numpy as np

_TRACE = 1e-4  # anything less may be a mere floor, such as models keep under rain or mixing
_SETS_IN = re.compile(
    r"rain|snow|(?<![a-z])(sea_?)?ice|precip|cloud|graupel|hail|runoff|discharge|melt|number|diffus"
    r"|viscos|turbul|mixed.layer|chloro|^(qn?[cirsgh]\w*|si[a-z]+|tke|mld|cape|av[tm]|ak[tvs]|chl|pr)$",
    re.IGNORECASE,
)


def sets_in(*labels: str) -> bool:
    """Whether a variable's name or descriptions are those of something that comes in bursts."""
    return any(_SETS_IN.search(label) for label in labels)


class Past(NamedTuple):
    """What one variable has done so far in a run. Stores keep it, as a list."""

    low: float
    high: float
    first_size: float  # the first that was not 0
    settled: bool  # whether the last forecast stayed near the range

    @classmethod
    def of(cls, low: float, high: float) -> "Past":
        return cls(low, high, max(-low, high), False)

    @property
    def size(self) -> float:
        return max(-self.low, self.high)

    @property
    def scale(self) -> float:
        """The width of the range, but not much less than the values of a nearly uniform field."""
        return max(self.high - self.low, 0.1 * self.size)

    def is_near(self, low: float, high: float) -> bool:
        return self.low - self.scale <= low and high <= self.high + self.scale

    def including(self, low: float, high: float) -> "Past":
        first, settled = self.first_size or max(-low, high), self.is_near(low, high)
        return Past(min(self.low, low), max(self.high, high), first, settled)


def typical(past: Past, low: np.ndarray, high: np.ndarray) -> tuple[float, float]:
    """From the extremes (N,) of all members, those of the half that stray least from the past."""
    tamer = np.argsort(np.maximum(past.low - low, high - past.high))[: (len(low) + 1) // 2]
    return float(low[tamer].min()), float(high[tamer].max())


def beginning(low: np.ndarray, high: np.ndarray, limit: float, bursts: bool) -> Past:
    """The range of the initial members, however wide, but for any that have blown up already."""
    tamer = Past.of(*typical(Past.of(0.0, 0.0), low, high))
    least, most = _widened(tamer, limit, 2, bursts)
    sound = (low >= least) & (high <= most)
    past = Past.of(float(low[sound].min()), float(high[sound].max()))
    # Values that keep well clear of 0 are no mere perturbations of a state at rest.
    return past._replace(settled=past.high - past.low < 0.5 * past.size)


def allowed(
    past: Past, low: np.ndarray, high: np.ndarray, limit: float, bursts: bool
) -> tuple[float, float]:
    """The range that every member must keep to, given the extremes (N,) of all."""
    # Members that grow together are judged by the past alone, which says less.
    most = max(limit**6, limit**3 * past.first_size) if past.first_size else np.inf
    ranges = [(-most, most)]
    if past.settled and past.size >= 1:
        ranges.append(_widened(past, limit, 2, bursts))
    if len(low) > 1:
        together = past.including(*typical(past, low, high))
        spinning_up = together.size < 1 and not (past.settled and together.settled)
        ranges.append(_widened(together, limit, 1 + spinning_up, bursts))
    return max(each[0] for each in ranges), min(each[1] for each in ranges)


def _widened(past: Past, limit: float, power: int, bursts: bool) -> tuple[float, float]:
    """By `limit` ** `power` scales, and by more on a side to which the variable may set in."""

    def top(low: float, high: float) -> float:
        # Of one sign, and near 0 somewhere or held at a floor. An analysis may undershoot.
        is_open = low >= -0.01 * high and (low <= 0.1 * high or low == high < _TRACE)
        if not (is_open or (bursts and low >= -high)):
            return high + limit**power * past.scale
        onset = limit**6 if high < _TRACE else 0.0
        return max(high + limit ** (power + 1 + bursts) * past.scale, onset)

    return -top(-past.high, -past.low), top(past.low, past.high)
