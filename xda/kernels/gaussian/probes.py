"""What differences of the departures d(v) show: a wrong adjoint, and rounding.

`departures` gives d (p,) at a control vector, or None where it cannot be evaluated. Steps are
random, and their sizes are in background errors.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from xda.kernels.random import numbered_generator

Departures: TypeAlias = Callable[[np.ndarray], np.ndarray | None]

_AGREED = 1e-3


def differences(
    departures: Departures, control: np.ndarray, here: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The odd part of d about a control, which is G step, and the even part. NaN if unknown."""
    up, down = departures(control + step), departures(control - step)
    if up is None or down is None:
        return here * np.nan, here * np.nan
    return (down - up) / 2, (down + up) / 2 - here


def adjoint_ratio(
    departures: Departures, here: np.ndarray, adjoint: Callable[[np.ndarray], np.ndarray], size: int
) -> float | None:
    """v'G'(G v) / |G v|^2 about zero, with G v by differences, if that is shown not to be 1.

    Rounding spoils short steps and curvature long ones, so it takes two lengths that agree.
    """
    direction, found = numbered_generator(0).standard_normal(size), {}
    for length in (1e-2, 1e-3, 1e-1, 1e-4, 1.0, 1e-5):
        odd, even = differences(departures, np.zeros(size), here, length * direction)
        if not 0 < (norm := np.linalg.norm(odd)) < np.inf:
            continue
        ratio = float(length * direction @ adjoint(odd) / norm**2)
        if abs(ratio - 1) <= _AGREED:
            return None
        found[length] = odd / length
        apart = [np.linalg.norm(odd - length * found[k]) for k in found if k != length]
        doubt = max(np.linalg.norm(even), min(apart, default=np.inf)) / norm
        if 5 * doubt < min(abs(ratio - 1), 1):
            return ratio
    return None


def rounding(departures: Departures, control: np.ndarray, here: np.ndarray) -> np.ndarray:
    """A sample (p,) of the rounding in d, or zeros. Unlike curvature, no step changes it."""
    direction = numbered_generator(0).standard_normal(len(control))
    evens = (differences(departures, control, here, k * direction)[1] for k in (1e-3, 1e-2, 1e-1))
    for short, long in pairwise(evens):
        if np.linalg.norm(long) < 3 * np.linalg.norm(short):
            return short / np.sqrt(1.5)
    return np.zeros(len(here))
