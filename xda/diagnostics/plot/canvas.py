"""Axes to draw on, their labels, and where times and longitudes go on them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from xda.errors import SettingsError, XdaError
from xda.grid.horizontal.space import Space, Sphere
from xda.grid.labels import holds_dates
from xda.grid.times import elapsed, later

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart in colour-blind eyes.
COLOURS = {"prior": "#D55E00", "posterior": "#0072B2"}


def axes(ax: "Axes | None", size: tuple[float, float] = (7.0, 3.6)) -> "Axes":
    """The given axes, or those of a new pyplot figure."""
    try:
        from matplotlib.axes import Axes
    except ImportError:
        raise XdaError(
            "Plots need the `plot` extra. Install it from xda's source folder with "
            'pip install ".[plot]", or run: pip install matplotlib'
        ) from None
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise SettingsError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def plain(text: object) -> str:
    """Text that matplotlib draws as it is, and does not read as mathematics."""
    return str(text).replace("$", r"\$")


def with_units(label: str, units: str) -> str:
    return plain(f"{label} ({units})" if units else label)


def title(ax: "Axes", text: str) -> None:
    ax.set_title(plain(text), loc="left", fontsize="medium")


def legend(ax: "Axes", **style: Any) -> None:
    ax.legend(fontsize="small", **style)


def legend_beside(ax: "Axes") -> None:
    legend(ax, loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, frameon=False)


def time_axis(ax: "Axes", times: np.ndarray, units: str = "") -> np.ndarray:
    """Label the x axis for numbers or dates of any calendar, and return the places of `times`."""
    from matplotlib import dates, ticker

    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        ax.set_xlabel("Time")
        return times
    if times.dtype.kind == "m":
        ax.set_xlabel("Time (h)")
        return times / np.timedelta64(1, "h")
    if not holds_dates(times):
        ax.set_xlabel(with_units("Time", units))
        return times
    # Matplotlib knows one calendar, so others are drawn as days or hours since a midnight.
    origin = times[0].replace(hour=0, minute=0, second=0, microsecond=0)
    seconds = elapsed(times, origin)
    step, form = (86400, "%Y-%m-%d") if np.ptp(seconds) > 3 * 86400 else (3600, "%H:%M\n%Y-%m-%d")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True, steps=[1, 2, 3, 6, 10]))
    ax.xaxis.set_major_formatter(lambda at, _: later(origin, float(at) * step).strftime(form))
    ax.set_xlabel(f"Time ({origin.calendar} calendar)")
    return seconds / step


def western_edge(lon: np.ndarray) -> float:
    """Where to cut the circle of longitudes, so that a region stays in one piece."""
    lon = lon[np.isfinite(lon)]
    if not lon.size:
        return -180.0
    circle = np.unique(lon % 360)
    gaps = np.diff(circle, append=circle[0] + 360)
    if len(gaps) > 2 and gaps.max() <= max(60, 1.5 * np.median(gaps)) and gaps.max() < 120:
        return -180.0 if lon.min() < 0 else 0.0
    first = circle[(gaps.argmax() + 1) % len(circle)]
    if first > 180 and (lon.min() < 0 or first + 360 - gaps.max() > 360):
        first -= 360
    return float(first - gaps.max() / 2)


def east_of(edge: float, lon: np.ndarray) -> np.ndarray:
    return (lon - edge) % 360 + edge


def axis_label(space: Space, axis: int) -> str:
    if isinstance(space, Sphere):
        return ("Longitude (°E)", "Latitude (°N)")[axis]
    return with_units(space.axes[axis], space.units[axis])
