"""The plots of a report. One that does not apply gives its reason instead."""

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda.diagnostics.plot import maps, network, statistics
from xda.diagnostics.plot.canvas import COLOURS, time_axis, title, with_units
from xda.diagnostics.reporting import page, sample
from xda.diagnostics.reporting.run_statistics import MOST_CYCLES, MisfitSeries, RunStatistics
from xda.errors import XdaError
from xda.obs.table import VERTICAL_COLUMNS

MOST_DRAWN = 6  # quantities
_MOST_MARKS = 20_000

Plot = tuple[str, Callable[..., Any] | str]  # a name, and how to draw it or why not to


def figures(stats: RunStatistics) -> Iterator[page.Html]:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        yield page.tag("h2", "Plots")
        yield page.note("Left out, as they need matplotlib. Run: pip install matplotlib")
        return
    for series in stats.observed[:MOST_DRAWN]:
        yield from _section(f"Observations of {series.name}", _of_quantity(stats, series))
    if (more := len(stats.observed) - MOST_DRAWN) > 0:
        yield page.note(f"{more} rarer quantities are not drawn. Use xda.plot for them.")
    for name in stats.variables:
        yield from _section(f"Variable {name}", _of_variable(stats, name))
    if "total_impact" in stats.counts:
        whole = stats.sample.counts.to_numpy().sum() <= sample.MOST_ROWS
        draw = partial(network.impact, stats.run) if whole else "Use xda.plot.impact for so many."
        yield from _section("Observation impact", [("Impact by quantity", draw)])


def _of_quantity(stats: RunStatistics, series: MisfitSeries) -> Iterator[Plot]:
    assert series.rows is not None
    rows, cycle = series.rows, series.rows["cycle"].values

    def run_of(chosen: xr.Dataset) -> xr.DataTree:
        return sample.at_cycles(stats.run, np.array([0]), chosen)

    if series.cycles.empty:
        yield "Departures, ranks and profile", "No observation was used."
    else:
        drawn = series.cycles.index[sample.evenly(len(series.cycles), MOST_CYCLES)]
        some = run_of(rows.isel(obs=np.isin(cycle, drawn)))
        yield "Departures in time", partial(statistics.sawtooth, some, status=series.status)
        settled = cycle >= min(stats.spin_up, series.cycles.index[-1])
        late = rows.isel(obs=settled)
        ranks = partial(statistics.rank_histogram, late, status=series.status)
        spreadless = series.cycles["spread"].isna().all()
        yield "Rank histogram", "The prior has no spread." if spreadless else ranks
        layered = any(
            name in rows.variables and rows[name].notnull().any() for name in VERTICAL_COLUMNS
        )
        profile = partial(statistics.profile, run_of(late), status=series.status)
        yield "Profile", profile if layered else "The observations have no levels."
    name, total = str(rows["quantity"].values[0]), rows.sizes["obs"]
    last = rows.isel(obs=slice(-_MOST_MARKS, None))

    def coverage(ax: Any) -> None:
        network.coverage(run_of(last), name, ax=ax)
        if total > _MOST_MARKS:
            title(ax, f"Observations of {name}: the last {_MOST_MARKS:,} read")

    yield "Coverage", coverage


def _of_variable(stats: RunStatistics, name: str) -> Iterator[Plot]:
    if name in stats.with_truth:
        draw = partial(statistics.sawtooth, stats.thinned, name, truth=stats.truth)
        yield "Error in time", draw
    if stats.all_variables[name].ndim == 2:
        yield "Value in time", partial(_number, stats.thinned[f"posterior/{name}"], name)
        return
    last = sample.at_cycles(stats.run, np.array([-1]), stats.sample.rows.isel(obs=slice(0)))
    yield "Mean", partial(maps.field, last, name)
    increment = partial(maps.increment, last, name)
    yield "Increment", "A free run has none." if stats.is_free else increment
    spread = partial(maps.spread, last, name)
    has_spread = stats.is_ensemble or stats.spread_change[name][1] > 0
    yield "Spread", spread if has_spread else "The posterior has none."


def _number(series: Any, name: str, ax: Any) -> None:
    """A parameter has no map, so its history stands in."""
    mean, spread = (series.sel(statistic=key).values for key in ("mean", "spread"))
    times = time_axis(ax, series["time"].values)
    ax.fill_between(times, mean - spread, mean + spread, color=COLOURS["posterior"], alpha=0.2)
    ax.plot(times, mean, ".-", color=COLOURS["posterior"], markersize=3)
    ax.set_ylabel(with_units(name, str(series.attrs.get("units", ""))))
    title(ax, f"Posterior mean and spread of {name}")


def _section(heading: str, plots: Any) -> Iterator[page.Html]:
    images, reasons = [], []
    for name, draw in plots:
        try:
            if isinstance(draw, str):
                reasons.append(f"{name}: left out. {draw}")
            else:
                images.append(page.image(_png(draw), f"{heading}: {name.lower()}"))
        # Matplotlib refuses the huge or infinite values of the runs that most need a report.
        except (XdaError, ValueError, OverflowError) as error:
            reasons.append(f"{name}: left out. {error}")
    yield page.tag("h2", heading)
    yield page.tag("div", *images, kind="plots")
    yield from map(page.note, reasons)


def _png(draw: Callable[..., Any]) -> bytes:
    """Drawn without pyplot, so that no window opens and no notebook shows it."""
    from matplotlib.figure import Figure

    figure, file = Figure(figsize=(6.0, 3.3), layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        draw(ax=figure.add_subplot())
        figure.savefig(file, format="png", dpi=120, metadata={"Software": None})
    return file.getvalue()
