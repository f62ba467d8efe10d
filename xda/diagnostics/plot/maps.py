"""Maps of increments, spread and any other field."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xda.diagnostics.plot.canvas import (
    axes,
    axis_label,
    east_of,
    plain,
    title,
    western_edge,
    with_units,
)
from xda.diagnostics.plot.fields import Slice, choose_slice, find_variable
from xda.diagnostics.states import is_run
from xda.engine.analysis import Analysis
from xda.errors import SettingsError, StateError
from xda.grid.horizontal.base import Grid, Rectilinear
from xda.grid.horizontal.space import Sphere
from xda.grid.labels import attribute

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLE = ("cmap", "vmin", "vmax", "colorbar")
_LAND, _OFF_GRID = "0.55", "0.82"
_PIXELS = 200_000


def increment(
    source: Analysis | xr.DataTree,
    variable: str | None = None,
    *,
    prior: xr.Dataset | xr.DataArray | xr.DataTree | None = None,
    ax: "Axes | None" = None,
    **choices: Any,
) -> "Axes":
    """Map the posterior mean minus the prior mean.

    Args:
        source: A run or an Analysis.
        variable: By default the first. In a coupled state, such as "ocean/temp".
        prior: The ensemble that an Analysis was made from. A run holds its own.
        ax: Where to draw; by default a new figure.
        **choices: The slice and the colours, as for `field`.
    """
    if not isinstance(source, Analysis) and not is_run(source):
        raise SettingsError(
            f"An increment is drawn from a run or an Analysis, not a {type(source).__name__}. "
            "To draw a field of your own, use plot.field."
        )
    if isinstance(source, Analysis) == (prior is None):
        raise SettingsError("Give prior= with an Analysis, which does not keep it, and only then.")
    label, after, name = find_variable(_stage(source, "posterior"), variable)
    before = find_variable(_stage(source, "prior") if prior is None else prior, label).state
    part, style = _slice(source, after, name, choices)
    new, old = (part.moments(state)[0] for state in (after, before))
    if new.sizes != old.sizes:
        raise StateError(
            f"The prior's {name!r} has sizes {dict(old.sizes)} and the posterior's "
            f"{dict(new.sizes)}. Give the prior of this analysis."
        )
    values, heading = part.masked(new - old), f"Increment of {label}"
    return _draw(ax, after, part, values, heading, "Increment", signed=True, **style)


def spread(
    source: Analysis | xr.DataTree | xr.Dataset | xr.DataArray,
    variable: str | None = None,
    *,
    stage: str = "posterior",
    ax: "Axes | None" = None,
    **choices: Any,
) -> "Axes":
    """Map the ensemble's standard deviation.

    Args:
        source: A run, an Analysis or an ensemble.
        variable: By default the first. In a coupled state, such as "ocean/temp".
        stage: For a run, "prior" or "posterior".
        ax: Where to draw; by default a new figure.
        **choices: The slice and the colours, as for `field`.
    """
    label, state, name = find_variable(_stage(source, stage), variable)
    part, style = _slice(source, state, name, choices)
    mean, deviation = part.moments(state)
    values = part.masked(deviation)
    if np.isnan(values).all() and not np.isnan(part.masked(mean)).all():
        raise StateError(f"{name!r} is a single state, so it has no spread.")
    staged = isinstance(source, Analysis) or is_run(source)
    heading = f"{stage.capitalize()} spread of {label}" if staged else f"Spread of {label}"
    return _draw(ax, state, part, values, heading, "Spread", signed=False, **{"vmin": 0, **style})


def field(
    source: Analysis | xr.DataTree | xr.Dataset | xr.DataArray,
    variable: str | None = None,
    *,
    stage: str = "posterior",
    ax: "Axes | None" = None,
    **choices: Any,
) -> "Axes":
    """Map a state or an ensemble's mean. On a grid with one axis, the map is a line.

    Args:
        source: A run, an Analysis, an ensemble or a single state.
        variable: By default the first. In a coupled state, such as "ocean/temp".
        stage: For a run, "prior" or "posterior".
        ax: Where to draw; by default a new figure.
        **choices: `time`, or any dimension such as `depth`, takes the nearest label, and `level`
            an index along the levels. The defaults are the last time and the surface. `positions`
            and `mask` are as for `analyze`; `cmap`, `vmin` and `vmax` as for matplotlib; and
            `colorbar=False` leaves that out.
    """
    _, state, name = find_variable(_stage(source, stage), variable)
    part, style = _slice(source, state, name, choices)
    values = part.masked(part.moments(state)[0])
    low, high = -np.nanmin(values, initial=0), np.nanmax(values, initial=0)
    signed = bool(min(low, high) > max(low, high) / 5)  # not a sea that is a little below 0 °C
    heading = attribute(state.variables[name], "long_name") or name
    return _draw(ax, state, part, values, heading, name, signed=signed, **style)


def _stage(source: Any, stage: str) -> Any:
    if is_run(source):
        if stage not in source.children or stage in ("observations", "cycles"):
            raise SettingsError(f"stage must be 'prior' or 'posterior', not {stage!r}.")
        return source[stage]
    if stage != "posterior":
        raise SettingsError(f"Only a run keeps its {stage!r}. Give that ensemble itself.")
    return source.posterior if isinstance(source, Analysis) else source


def _slice(
    source: Any, state: xr.Dataset, name: str, choices: dict[str, Any]
) -> tuple[Slice, dict[str, Any]]:
    choices = {key: value for key, value in choices.items() if value is not None}
    style = {key: choices.pop(key) for key in _STYLE if key in choices}
    columns = ["lon", "lat", "x", "y"]
    if isinstance(source, Analysis):
        columns = list(map(str, source.observations.variables))
    elif is_run(source) and "observations" in source.children:
        columns = list(map(str, source["observations"].variables))
    return choose_slice(state, name, columns, **choices), style


def _draw(
    ax: "Axes | None",
    state: xr.Dataset,
    part: Slice,
    values: np.ndarray,
    heading: str,
    measure: str,
    *,
    signed: bool,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    colorbar: bool = True,
) -> "Axes":
    long = [dim for dim, size in zip(part.dims, values.shape, strict=True) if size > 1]
    if len(part.grid.positions) > 2:
        raise StateError(
            f"{part.name!r} has three axes. Select a plane, and give it to plot.field."
        )
    ax, label = axes(ax), with_units(measure, part.units)
    separator = "\n" if len(heading + part.caption) > 50 else ", "
    title(ax, separator.join(filter(None, [heading, part.caption])))
    if len(part.grid.positions) < 2 or (len(long) < 2 and part.grid.kind == "rectilinear"):
        _draw_line(ax, state, part, values.ravel())
        ax.set_ylabel(label)
        ax.set_ylim(vmin, vmax, auto=None)  # a further line may still widen them
        if signed:
            ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        return ax
    from matplotlib import colormaps

    if signed and vmin is None:
        vmax = (np.abs(values[np.isfinite(values)]).max(initial=0) or 1) if vmax is None else vmax
        vmin = -vmax
    colours = colormaps.get_cmap(cmap or ("RdBu_r" if signed else "viridis"))
    style = {"cmap": colours.with_extremes(bad=_LAND), "vmin": vmin, "vmax": vmax}
    artist = _draw_map(ax, part.grid, values, **style)
    if colorbar:
        below, above = (values < artist.norm.vmin).any(), (values > artist.norm.vmax).any()
        extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
        ax.figure.colorbar(artist, ax=ax, label=label, extend=extend, pad=0.02)
    return ax


def _draw_line(ax: "Axes", state: xr.Dataset, part: Slice, values: np.ndarray) -> None:
    grid = part.grid
    if grid.dims:
        axis = int(np.argmax([position.size for position in grid.positions]))
        x, label = grid.positions[axis].ravel(), axis_label(grid.space, axis)
        if isinstance(grid.space, Sphere) and axis == 0:
            x = east_of(western_edge(x), x)
    else:
        along = state[part.dims[0]]
        x, label = along.values, with_units(part.dims[0], attribute(along, "units"))
    ax.set_xlabel(label)
    if x.dtype.kind in "USO":
        ax.bar(np.arange(len(x)), values, tick_label=[plain(each) for each in x])
    else:
        order = np.argsort(x)
        ax.plot(x[order], values[order], marker="." if len(x) < 100 else None)


def _draw_map(ax: "Axes", grid: Grid, values: np.ndarray, **style: Any) -> Any:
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
    ax.set_facecolor(_OFF_GRID)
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

    land = (inside & np.isnan(image))[..., None] * np.array(to_rgba(_LAND))
    ax.imshow(land, **place)
    clear = style["cmap"].with_extremes(bad=(0, 0, 0, 0))
    return ax.imshow(np.where(inside, image, np.nan), **place, **style | {"cmap": clear})
