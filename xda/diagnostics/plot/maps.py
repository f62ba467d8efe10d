"""Maps of increments, spread and any other field."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xda.diagnostics.plot.canvas import axes, plain, title, with_units
from xda.diagnostics.plot.drawing import LAND, axis_label, draw_map, east_of, western_edge
from xda.diagnostics.plot.fields import Slice, choose_slice, find_variable
from xda.diagnostics.states import is_run, moments_of
from xda.engine.analysis import Analysis
from xda.errors import SettingsError, StateError
from xda.grid.horizontal.space import Sphere
from xda.grid.labels import attribute
from xda.grid.masks import MaskChoice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLE = ("cmap", "vmin", "vmax", "colorbar")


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
    new, old = (_moment(part, state, "mean") for state in (after, before))
    if new.sizes != old.sizes:
        raise StateError(
            f"The prior's {name!r} has sizes {dict(old.sizes)} and the posterior's "
            f"{dict(new.sizes)}. Give the prior of this analysis."
        )
    values = part.masked(new - old)
    return _draw(
        ax, after, part, values, f"Increment of {label}", "Increment", signed=True, **style
    )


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
    values = part.masked(_moment(part, state, "spread"))
    if np.isnan(values).all() and not np.isnan(part.masked(_moment(part, state, "mean"))).all():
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
    values = part.masked(_moment(part, state, "mean"))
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
    level = choices.pop("level", None)
    positions: Sequence[str] = choices.pop("positions", ())
    mask: MaskChoice = choices.pop("mask", None)
    columns = ["lon", "lat", "x", "y"]
    if isinstance(source, Analysis):
        columns = list(map(str, source.observations.variables))
    elif is_run(source) and "observations" in source.children:
        columns = list(map(str, source["observations"].variables))
    return choose_slice(state, name, columns, choices, level, positions, mask), style


def _moment(part: Slice, state: xr.Dataset, statistic: str) -> xr.Variable:
    mean, spread = moments_of(part.of(state), part.name)
    return spread if statistic == "spread" else mean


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
    style = {"cmap": colours.with_extremes(bad=LAND), "vmin": vmin, "vmax": vmax}
    artist = draw_map(ax, part.grid, values, **style)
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
