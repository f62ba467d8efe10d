"""Whether errors shrink, and whether the spread fits them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xda.diagnostics import ranks, scores
from xda.diagnostics.innovations import innovation_statistics
from xda.diagnostics.observation_groups import Statuses, has_status
from xda.diagnostics.plot.canvas import (
    COLOURS,
    axes,
    legend,
    legend_beside,
    time_axis,
    title,
    with_units,
)
from xda.diagnostics.plot.fields import find_variable
from xda.diagnostics.plot.rows import commonest, of_quantity, table_of, value_units
from xda.diagnostics.states import Source, is_run
from xda.errors import ObservationError, SettingsError, suggest
from xda.grid.labels import attribute
from xda.obs.table import VERTICAL_COLUMNS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BINS = 12


def sawtooth(
    run: xr.DataTree,
    name: str | None = None,
    *,
    truth: Any = None,
    area: bool | str | xr.DataArray = False,
    status: Statuses = "used",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the error and the spread before and after each analysis of a run.

    Args:
        run: What `cycle` or `open_run` returns.
        name: With a truth, a variable, by default the first. Without, an observed quantity, by
            default the commonest.
        truth: A single state along `time`. Without one, the error is the RMS departure of the
            observations, beside the size that spread and observation error predict for the prior's.
        area: With a truth, weigh by cell areas, as for `diagnostics.rmse`.
        status: Without a truth, the observations to score, such as "passive".
        ax: Where to draw; by default a new figure.
    """
    if not is_run(run):
        raise SettingsError(f"A sawtooth needs a run of xda.cycle, not a {type(run).__name__}.")
    if (truth is None and area is not False) or (truth is not None and status != "used"):
        raise SettingsError("area applies only with a truth, and status only without one.")
    expected = None
    if truth is None:
        obs, name, units = _scored(run, name, status)
        found = _only(innovation_statistics(obs, by="time", status=status), name)
        found = found.isel(time=found["count"].values > 0)
        error = np.stack([found["innovation_rms"], found["residual_rms"]], axis=1)
        spread = np.stack([found["prior_spread"], found["posterior_spread"]], axis=1)
        expected, label = found["expected_rms"].values, "RMS departure"
        heading = f"Observations of {name}, before and after each analysis"
    else:
        variable, _, name = find_variable(run["posterior"], name)
        both = scores.spread_and_error(run, truth, by="time", area=area, variables=[name])
        own = both[variable].transpose("statistic", "time", "stage").compute()
        error, spread = (own.sel(statistic=key).values for key in ("rmse", "spread"))
        found, units, label = own.to_dataset(name="both"), attribute(own, "units"), "RMSE"
        heading = f"Error of {variable}, before and after each analysis"
    ax = axes(ax)
    times = time_axis(ax, found["time"].values, attribute(found["time"], "units"))
    teeth = np.repeat(times, 2)
    ax.plot(teeth, error.ravel(), color="0.2", linewidth=1, label=label)
    if len(times) <= 60:
        for values, (stage, colour) in zip(error.T, COLOURS.items(), strict=True):
            ax.plot(times, values, ".", color=colour, label=stage)
    if np.isfinite(spread).any():
        ax.plot(teeth, spread.ravel(), color="#009E73", linewidth=1, label="spread")
    if expected is not None and np.isfinite(expected).any():
        ax.plot(times, expected, "--", color=COLOURS["prior"], label="expected of prior")
    ax.set_ylabel(with_units(f"{label} and spread", units))
    # From 0, with room for the legend. Fixed limits would clip a plot that shares this axis.
    ax.lines[-1].sticky_edges.y.append(0)
    ax.update_datalim([(0, 0)], updatex=False)
    ax.margins(y=0.25)
    legend(ax, ncols=3, loc="upper right", frameon=False)
    title(ax, heading)
    return ax


def rank_histogram(
    source: Source,
    quantity: str | None = None,
    *,
    obs: xr.Dataset | None = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Draw where the observations fall in the prior: flat is right, a U is too little spread.

    Args:
        source: A run, an Analysis or its `observations`; or an ensemble, with `obs`.
        quantity: By default the commonest.
        obs: The observations to rank in an ensemble.
        ax: Where to draw; by default a new figure.
        **options: Those of `diagnostics.rank_histogram`, such as `bins` and `status`.
    """
    if "by" in options:
        raise SettingsError("One histogram is drawn, so by= does not apply. Select rows instead.")
    found = ranks.rank_histogram(source, obs, **options).compute()
    if not found.any():
        raise ObservationError("No observation has a rank: none was used, or there is no spread.")
    if quantity is None:
        quantity = str(found["quantity"].values[found.sum("rank").values.argmax()])
    counts = _only(found, quantity).values
    if not counts.any():
        raise ObservationError(f"No observation of {quantity!r} has a rank: none was used.")
    ax, bins = axes(ax, (6.0, 3.6)), len(counts)
    if found.attrs["kind"] == "members":
        places, width, label = np.arange(bins, dtype=float), 1.0, "Rank among the prior's members"
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    else:
        places, width = (np.arange(bins) + 0.5) / bins, 1 / bins
        label = "Quantile of a Gaussian prior"
    ax.bar(places, counts, 0.9 * width, color=COLOURS["posterior"])
    ax.axhline(counts.mean(), color="black", linestyle="--", linewidth=1, label="if reliable")
    ax.set(xlabel=f"{label}, with observation error", ylabel="Observations (count)")
    ax.margins(y=0.15)
    legend(ax, loc="upper center", frameon=False)
    title(ax, f"Ranks of {counts.sum():,} observations of {quantity}")
    return ax


def profile(
    source: Source,
    quantity: str | None = None,
    *,
    vertical: str | None = None,
    bins: Sequence[float] | None = None,
    status: Statuses = "used",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the mean and RMS of observation minus prior, and minus posterior, by level.

    Args:
        source: A run, an Analysis, or the `observations` of either.
        quantity: By default the commonest of those with levels.
        vertical: The column to draw upward. By default `depth`, `height` or `pressure`.
        bins: The layers' edges. By default each level, or 12 layers of equally many observations.
        status: The observations to score, such as "passive".
        ax: Where to draw; by default a new figure.
    """
    obs = of_quantity(table_of(source), quantity)
    numeric = [k for k, v in obs.variables.items() if v.dims == ("obs",) and v.dtype.kind in "fiu"]
    filled = {key: np.isfinite(obs[key].values) for key in numeric}
    wanted = [vertical] if vertical else VERTICAL_COLUMNS
    if not (present := [key for key in wanted if key in filled and filled[key].any()]):
        raise ObservationError(
            f"The observations have no {' or '.join(wanted)} to draw a profile along. Name a "
            f"column with vertical=. {suggest(wanted[0], numeric)}"
        )
    vertical = max(present, key=lambda key: filled[key].sum())
    obs, quantity, units = _scored(source, quantity, status, obs.isel(obs=filled[vertical]))
    levels = obs[vertical].values.astype(float)
    edges: Any = bins
    if bins is None and len(np.unique(levels)) > 2 * _MOST_BINS:
        edges = np.unique(np.quantile(levels, np.linspace(0, 1, _MOST_BINS + 1)))
        edges = edges if len(edges) > 1 else [levels.min(), levels.max()]
    found = _only(innovation_statistics(obs, by={vertical: edges}, status=status), quantity)
    found = found.isel({vertical: found["count"].values > 0})
    ax, y = axes(ax, (7.0, 4.4)), found[vertical].values
    for key, (stage, colour) in zip(("innovation", "residual"), COLOURS.items(), strict=True):
        ax.plot(found[f"{key}_rms"], y, ".-", color=colour, label=f"{stage}: RMS")
        ax.plot(found[f"{key}_mean"], y, ".--", color=colour, label=f"{stage}: mean")
    if np.isfinite(found["expected_rms"]).any():
        ax.plot(found["expected_rms"], y, ":", color="0.2", label="prior: expected RMS")
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.yaxis.set_inverted(attribute(found[vertical], "positive") == "down")
    ax.set_xlabel(with_units("Observation minus ensemble mean", units))
    ax.set_ylabel(with_units(vertical, attribute(found[vertical], "units")))
    legend_beside(ax)
    title(ax, f"Departures of {int(found['count'].sum()):,} observations of {quantity}")
    return ax


def _scored(
    source: Any, quantity: str | None, status: Statuses, obs: xr.Dataset | None = None
) -> tuple[xr.Dataset, str, str]:
    """One quantity's rows that have a status, with its name and units."""
    obs = of_quantity(table_of(source) if obs is None else obs, quantity)
    if "status" in obs.variables:
        obs = obs.isel(obs=has_status(obs["status"].values, status))
    if not obs.sizes["obs"]:
        which = f" of {quantity!r}" if quantity else ""
        raise ObservationError(
            f"No observation{which} has the status {status!r}. See plot.coverage."
        )
    quantity = quantity or commonest(obs)
    obs = of_quantity(obs, quantity)
    units = value_units(source, obs, quantity)
    return obs.drop_vars("units", errors="ignore"), quantity, units


def _only(found: Any, quantity: str) -> Any:
    if quantity not in (names := found["quantity"].values.tolist()):
        raise SettingsError(f"No observation is of {quantity!r}. {suggest(quantity, names)}")
    return found.isel(quantity=names.index(quantity))
