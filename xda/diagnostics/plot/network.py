"""Where the observations are, what became of them, and which of them helped."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.diagnostics.plot.canvas import (
    COLOURS,
    axes,
    axis_label,
    east_of,
    legend,
    legend_beside,
    plain,
    time_axis,
    title,
    western_edge,
    with_units,
)
from xda.diagnostics.plot.rows import column, of_quantity, table_of
from xda.diagnostics.sensitivity.cycled import observations_with_impact
from xda.diagnostics.states import is_run
from xda.engine.analysis import Analysis
from xda.errors import ObservationError
from xda.grid.horizontal.space import Sphere
from xda.grid.labels import attribute
from xda.grid.times import shown
from xda.obs.status import Status
from xda.obs.table import VERTICAL_COLUMNS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNUSED = ("#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000")
_MARKERS = "x+^sD"
_MOST_BARS = 40


def coverage(
    source: Analysis | xr.DataTree | xr.Dataset,
    quantity: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Mark each observation by its status. The legend counts them, those with no position too.

    Args:
        source: A run, an Analysis or a table of observations.
        quantity: By default all of them.
        x: The column to draw across. By default `lon` or `x`; with one axis or none, the time.
        y: The column to draw upward. By default `lat` or `y`, the only axis, or the quantity.
        ax: Where to draw; by default a new figure.
    """
    obs = of_quantity(table_of(source), quantity)
    usual = _usual_axes(source, obs)
    x, y = x or usual[0], y or usual[1]
    columns = column(obs, x), column(obs, y)
    ax = axes(ax)
    over_a_map = ax.has_data()
    known = ~(pd.isna(columns[0]) | pd.isna(columns[1]))
    across, up = (
        _placed(ax, obs, name, values[known], side)
        for name, values, side in zip((x, y), columns, "xy", strict=True)
    )
    status = column(obs, "status") if "status" in obs.variables else np.zeros(len(known), int)
    analysed = "prior_mean" in obs.variables
    size = float(np.clip(8000 / max(len(status), 1), 2, 16))
    for code in np.unique(status).astype(int):
        own, name = status == code, Status(code).label
        label = f"{name if code or analysed else 'not flagged'}: {own.sum():,}"
        if lost := (own & ~known).sum():
            label += f" ({lost:,} not drawn)"
        style: dict[str, Any] = {"color": COLOURS["posterior"], "s": size, "linewidths": 0}
        if code:  # a status looks the same in every picture
            style = {"color": _UNUSED[(code - 1) % 5], "marker": _MARKERS[(code + code // 5) % 5]}
            style |= {"s": 1.5 * size + 4, "linewidths": 0.9}
        ax.scatter(across[own[known]], up[own[known]], label=label, rasterized=True, **style)
    if over_a_map:
        legend(ax, loc="lower left")
    elif len(status):
        legend_beside(ax)
    if not ax.get_title(loc="left"):
        title(ax, f"Observations of {quantity}" if quantity else "Observations")
    return ax


def impact(
    source: xr.DataTree | xr.Dataset,
    by: str = "quantity",
    *,
    quantity: str | None = None,
    mean: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the observations' impact on the forecast error, summed for each value of a column.

    Past 40 values, numbers are put in bins, and of labels the 40 largest impacts are shown.

    Args:
        source: A run of `ObservationImpact`, or what `observation_impact` returns.
        by: Any column of the observations, such as "x", "depth" or a station's name.
        quantity: By default all of them.
        mean: Draw the impact per used observation, not the total.
        ax: Where to draw; by default a new figure.
    """
    obs = table_of(observations_with_impact(source) if is_run(source) else source)
    if "impact" not in obs.variables:
        raise ObservationError(
            "These observations have no impact. Give a run of xda.ObservationImpact(method), or "
            "the result of xda.observation_impact."
        )
    obs = of_quantity(obs, quantity)
    counted = np.isfinite(obs["impact"].values) & (column(obs, "status") == 0)
    if not counted.any():
        raise ObservationError("No used observation has been verified yet, so none has an impact.")
    keys: Any = column(obs, by)[counted]
    numeric = keys.dtype.kind in "fiuM"
    if numeric and len(np.unique(keys)) > _MOST_BARS:
        keys = pd.cut(keys, 20)
    groups = pd.Series(obs["impact"].values[counted]).groupby(keys, observed=True, dropna=False)
    totals = groups.mean() if mean else groups.sum()
    heading = f"Impact by {by}" + (f" for {quantity}" if quantity else "")
    if len(totals) > _MOST_BARS:
        heading += f": the largest {_MOST_BARS} of {len(totals):,}"
        totals = totals.iloc[np.argsort(-np.abs(totals.to_numpy()))[:_MOST_BARS]]
    totals = totals if numeric else totals.sort_values()
    ax = axes(ax, (7.0, max(2.4, 1.2 + 0.15 * len(totals))))
    colours = [COLOURS["prior" if total > 0 else "posterior"] for total in totals]
    names = [plain(shown(key)) for key in totals.index]
    ax.barh(np.arange(len(totals)), totals.to_numpy(), color=colours, tick_label=names)
    ax.set_ylim(len(totals) - 0.4, -0.6)
    ax.tick_params(axis="y", labelsize="x-small" if len(totals) > 15 else None)
    ax.axvline(0, color="black", linewidth=0.8)
    units = attribute(obs["impact"], "units") or "units of the norm"
    label = with_units(f"{'Mean' if mean else 'Total'} change of forecast error", units)
    ax.set(xlabel=f"{label}; negative helped", ylabel=with_units(by, attribute(obs[by], "units")))
    title(ax, heading)
    return ax


def _usual_axes(source: Any, obs: xr.Dataset) -> Sequence[str]:
    for pair in (("lon", "lat"), ("x", "y")):
        if set(pair) <= set(obs.variables):
            return pair
    own: list[str] = ["x", "y", *VERTICAL_COLUMNS]
    if isinstance(source, Analysis) or is_run(source):
        state = source.posterior if isinstance(source, Analysis) else source["posterior"]
        own = [*state.dims, *own]
    own = [n for n in dict.fromkeys(own) if n in obs.variables and n != "time"]
    times = [name for name in ("time", "cycle_time") if name in obs.variables]
    if len(own) > 1:
        return own[1], own[0]
    if times:
        return times[0], (*own, "quantity")[0]
    return (*own, "obs")[0], "quantity"


def _placed(ax: "Axes", obs: xr.Dataset, name: str, values: np.ndarray, side: str) -> np.ndarray:
    """Label one axis for a column, and return where its values go."""
    axis, units = ax.xaxis if side == "x" else ax.yaxis, attribute(obs[name], "units")
    if name in ("time", "cycle_time") and side == "x":
        return time_axis(ax, values, units)
    if name in ("lon", "lat"):
        axis.set_label_text(axis_label(Sphere(), int(name == "lat")))
        if name == "lat":
            return values
        over_a_map = side == "x" and ax.has_data()
        return east_of(sum(ax.get_xlim()) / 2 - 180 if over_a_map else western_edge(values), values)
    axis.set_label_text(with_units(name, units or ("m" if name in ("depth", "height") else "")))
    if name in ("depth", "pressure") and side == "y":
        axis.set_inverted(True)
    if values.dtype.kind in "fiuM":
        return values
    labels, codes = np.unique(values.astype(str), return_inverse=True)
    axis.set_ticks(range(len(labels)), [plain(label) for label in labels])
    return codes
