"""Drawing one value for each column of any grid."""

from typing import TYPE_CHECKING, Any

import numpy as np

from xda.diagnostics.plot.canvas import with_units
from xda.grid.horizontal.base import Grid, Rectilinear
from xda.grid.horizontal.space import Space, Sphere

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LAND, OFF_GRID = "0.55", "0.82"
_PIXELS = 200_000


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


def draw_map(ax: "Axes", grid: Grid, values: np.ndarray, **style: Any) -> Any:
    """Colour the cells of a grid with two axes, and return the artist."""
    x, y = grid.positions
    if isinstance(grid.space, Sphere):
        x = east_of(western_edge(x), x)
    if isinstance(grid, Rectilinear):
        values = values if x.shape[0] == 1 else values.T
        (x, columns), (y, rows) = (np.unique(axis, return_index=True) for axis in (x, y))
        columns, rows = columns[np.isfinite(x)], rows[np.isfinite(y)]
        x, y, values = x[np.isfinite(x)], y[np.isfinite(y)], values[np.ix_(rows, columns)]
        artist: Any = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)
    else:
        artist = _draw_pixels(ax, grid, x, y, values, style)
    if isinstance(grid.space, Sphere):
        south, north = ax.get_ylim()
        ax.set_ylim(max(south, -90), min(north, 90), auto=None)
    ax.set_facecolor(OFF_GRID)
    ax.set(xlabel=axis_label(grid.space, 0), ylabel=axis_label(grid.space, 1))
    return artist


def _draw_pixels(
    ax: "Axes", grid: Grid, x: np.ndarray, y: np.ndarray, values: np.ndarray, style: dict[str, Any]
) -> Any:
    """Give each pixel the column that an observation there would weigh most.

    The grid already knows its seams, folds, poles and coasts, so no cell can be smeared.
    """
    west, east, south, north = np.nanmin(x), np.nanmax(x), np.nanmin(y), np.nanmax(y)
    if isinstance(grid.space, Sphere) and (edge := western_edge(grid.positions[0])) in (0, -180):
        if east - west > 240:
            poles = grid.locate([np.zeros(2), np.array([-89.99, 89.99])]).inside
            west, east = edge, edge + 360
            south, north = np.where(poles, [-90, 90], [south, north])
    width = int(np.sqrt(2 * _PIXELS))
    across = west + (np.arange(width) + 0.5) * (east - west) / width
    up = south + (np.arange(width // 2) + 0.5) * (north - south) / (width // 2)
    stencil = grid.locate([axis.ravel() for axis in np.meshgrid(across, up)])
    inside = stencil.inside.reshape(len(up), len(across))
    image = values.ravel()[np.where(stencil.inside, stencil.nearest, 0)].reshape(inside.shape)
    place: dict[str, Any] = {"extent": (west, east, south, north), "origin": "lower"}
    place |= {"aspect": "auto", "interpolation": "nearest"}
    from matplotlib.colors import to_rgba

    land = (inside & np.isnan(image))[..., None] * np.array(to_rgba(LAND))
    ax.imshow(land, **place)
    clear = style["cmap"].with_extremes(bad=(0, 0, 0, 0))
    return ax.imshow(np.where(inside, image, np.nan), **place, **style | {"cmap": clear})
