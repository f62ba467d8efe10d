"""What any model's output must satisfy, whether a function or a program made it.

Each check gives its complaint as words that follow "its output" or "the forecast", or else None.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ObservationError
from xda.grid.labels import attribute
from xda.grid.times import elapsed
from xda.io.ensembles.agreement import same_units
from xda.kernels.spatial.points import LARGEST

ROUNDING = 1e-6  # of a window's length


def other_shape(
    name: Hashable, sizes: Mapping[Hashable, int], expected: Mapping[Hashable, int]
) -> str | None:
    if sizes == expected:
        return None
    return f"has {name!r} of shape {dict(sizes)}, not {dict(expected)}"


def other_units(name: Hashable, variable: xr.Variable, expected: str) -> str | None:
    units = attribute(variable, "units")
    if not (units and expected) or same_units(expected, units):
        return None
    return f"has {name!r} in {units!r}, not {expected!r}"


def usable(values: Any) -> Any:
    """False for NaN, infinity, and fill values such as netCDF's for what was never written."""
    return abs(values) < np.float64(LARGEST)


def lost_points(new: Any, old: Any) -> Any:
    """Where a forecast has no value, although what went in had one."""
    return ~usable(new) & usable(old)


def has_lost(name: Hashable, count: int) -> str | None:
    return f"has {name!r} NaN, infinite or unwritten at {count:,} new points" if count else None


def window_fractions(times: np.ndarray, start: Any, end: Any) -> np.ndarray | None:
    """Times as fractions of a window, or None if they are of another kind than the run's."""
    try:
        length = elapsed(np.array([end]), start)[0]
        return 1 + elapsed(times, end) / (length or 1)
    except (ObservationError, TypeError, ValueError):
        return None


def time_slack(times: np.ndarray, start: Any, end: Any) -> float:
    """The rounding of a model's times, as a fraction of the window."""
    if times.dtype.kind != "f" or np.asarray(end).dtype.kind not in "fiu":
        return ROUNDING
    spacing = float(np.spacing(np.abs(times).max()))
    return max(ROUNDING, 4 * spacing / (abs(end - start) or 1))


def other_time(times: np.ndarray, start: Any, end: Any) -> str | None:
    """Whether the last of `times` is not the window's end, if the two can be compared."""
    fractions = window_fractions(times, start, end)
    if fractions is None or abs(fractions[-1] - 1) <= time_slack(times, start, end):
        return None
    return f"is for the time {times[-1]}, not {end}"


STALE = "is stale, with the same values as its input"
