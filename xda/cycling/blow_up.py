"""Telling a forecast that has blown up from one that is spinning up, by its extreme values.

A member is compared with the range of the run's past and of the median member. It may lie beyond
that by `limit` times the range's scale. What a healthy model does by orders of magnitude gets more
room: growing out of small perturbations, and setting in from about zero, as rain or ice does.
"""

from typing import NamedTuple

import numpy as np

# What no quantity reaches by setting in or spinning up, whatever its units.
_ABSURD = 1e12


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


def typical(low: np.ndarray, high: np.ndarray) -> tuple[float, float]:
    """The median of the members' extremes (N,); of two in the middle, the tamer."""
    middle = (len(low) - 1) // 2
    return float(-np.sort(-low)[middle]), float(np.sort(high)[middle])


def allowed(
    past: Past, low: np.ndarray, high: np.ndarray, limit: float, often_zero: bool
) -> tuple[float, float]:
    """The range that every member must keep to, given the extremes (N,) of all."""
    # Members that grow together are judged by the past alone, which says less.
    most = max(_ABSURD, limit**3 * past.first_size) if past.first_size else np.inf
    ranges = [(-most, most)]
    if past.settled and past.size >= 1:
        ranges.append(_widened(past, limit**2, often_zero))
    if len(low) > 1:
        together = past.including(*typical(low, high))
        spinning_up = together.size < 1 and not (past.settled and together.settled)
        ranges.append(_widened(together, limit**2 if spinning_up else limit, often_zero))
    return max(each[0] for each in ranges), min(each[1] for each in ranges)


def _widened(past: Past, factor: float, often_zero: bool) -> tuple[float, float]:
    def top(low: float, high: float) -> float:
        # Of one sign, and near 0 somewhere or held at a floor.
        if low >= -0.01 * high and (low <= 0.1 * high or low == high < 1):
            onset = _ABSURD if often_zero or high < 1 else 0.0
            return max(high + factor**2 * past.scale, onset)
        return high + factor * past.scale

    return -top(-past.high, -past.low), top(past.low, past.high)
