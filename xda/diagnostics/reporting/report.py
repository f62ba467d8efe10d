"""One web page on a run, and its findings as data."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.diagnostics.reporting import page, sample
from xda.diagnostics.reporting.checks import check
from xda.diagnostics.reporting.figures import figures
from xda.diagnostics.reporting.finding import Findings
from xda.diagnostics.reporting.page import Html, note, table, tag
from xda.diagnostics.reporting.run_statistics import MisfitSeries, RunStatistics, pooled
from xda.display import settings_text
from xda.errors import SettingsError, StateError
from xda.grid.components import as_tree, is_coupled
from xda.grid.times import shown
from xda.io.files import open_file
from xda.io.output import atomic_outputs
from xda.io.store import open_run, run_status
from xda.obs.status import Status

PathLike = str | os.PathLike[str]
Truth = xr.Dataset | xr.DataArray | xr.DataTree | PathLike | None

_NO_CYCLE = Findings((), ["Everything: no cycle has finished yet."])
_ALL_CLEAR = (
    "There is no sign of divergence, collapsing spread, bias, observation errors that do not fit, "
    "many rejections, dropped members or skipped points"
)


def findings(
    run: xr.DataTree | PathLike, truth: Truth = None, *, spin_up: int | None = None
) -> Findings:
    """What looks wrong in a run, as `report` finds it, with no page and no plots.

    Returns:
        A tuple, gravest first, of findings with a `kind`, `subject`, `title`, `evidence`, `advice`
        and `numbers`. Its `not_checked` says what could not be judged.
    """
    stats = _statistics(_opened(run), truth, spin_up)
    return _NO_CYCLE if stats is None else check(stats)


def report(
    run: xr.DataTree | PathLike,
    path: PathLike,
    truth: Truth = None,
    *,
    spin_up: int | None = None,
    overwrite: bool = False,
) -> Findings:
    """Write one self-contained web page on a run: findings, counts, settings and plots.

    Args:
        run: What `cycle` or `open_run` returns, or the path of a store, finished or not.
        path: The page. It is written whole or not at all.
        truth: The true state along `time`, or its file, with a group for each coupled component.
        spin_up: How many of the first cycles not to judge; by default a third of them.
        overwrite: Replace an existing page. An input is never replaced.

    Returns:
        The findings, as from `findings`.
    """
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
    if suffix not in (".html", ".htm"):
        raise SettingsError(f"A report's name ends in .html, as in 'report.html', not {path!r}.")
    inputs = [Path(each) for each in (run, truth) if isinstance(each, str | os.PathLike)]
    with atomic_outputs([Path(path)], inputs=inputs, overwrite=overwrite) as (temporary,):
        tree = _opened(run)
        stats = _statistics(tree, truth, spin_up)
        found, body = _NO_CYCLE, [_progress(run, stats), tag("h2", "Findings")]
        if stats is None:
            body += [tag("p", "No cycle has finished yet, so there is nothing to judge.")]
            body += _settings(tree)
        else:
            found = check(stats)
            body += [*_findings(found), *_fit(stats), *_counts(stats), *_settings(tree)]
            body += figures(stats)
        title = "Run report" if tree is run else f"Run report: {run}"
        temporary.write_text(page.document(title, body), encoding="utf-8")
    return found


def _opened(run: xr.DataTree | PathLike) -> xr.DataTree:
    if not isinstance(run, xr.DataTree | str | os.PathLike):
        raise SettingsError(
            f"A report is of a run of xda.cycle or of its store, not of a {type(run).__name__}."
        )
    return run if isinstance(run, xr.DataTree) else open_run(run)


def _statistics(run: xr.DataTree, truth: Any, spin_up: int | None) -> RunStatistics | None:
    if isinstance(truth, str | os.PathLike):
        file, truth = truth, open_file(truth, chunks={})
        if "posterior" in run.children and is_coupled(run["posterior"]):
            groups = run["posterior"].children
            parts = {name: open_file(file, group=name, chunks={}) for name in groups}
            truth = as_tree(
                {name: part.assign_coords(truth.coords) for name, part in parts.items()}
            )
    if run.is_leaf and not run.variables:
        return None
    if isinstance(truth, xr.DataArray):
        truth = truth.to_dataset(name=truth.name or next(iter(sample.state_variables(run))))
    if not isinstance(truth, xr.Dataset | xr.DataTree | None):
        raise StateError(f"The truth is a Dataset, a tree or a path, not a {type(truth).__name__}.")
    return RunStatistics(run, truth, spin_up)


def _progress(run: xr.DataTree | PathLike, stats: RunStatistics | None) -> Html:
    done = 0 if stats is None else len(stats.times)
    text = f"{done:,} cycle{'s' * (done != 1)}"
    status = None if isinstance(run, xr.DataTree) else run_status(run)
    if status is not None:
        finished = done > 0 and done >= (status.planned or 0)
        text = text if finished or not status.planned else f"{done:,} of {status.planned:,} cycles"
        stage = {True: "Running", False: "Stopped", None: "Not finished"}[status.running]
        text = f"{'Finished' if finished and not status.running else stage}: {text}"
    if stats is not None:
        text += f", from time {shown(stats.times[0])} to {shown(stats.times[-1])}"
        members = int(stats.counts["members"].values[-1])
        text += f", with {members} members" if stats.is_ensemble else ", of a single state"
    if status is not None:
        text += f". Last written {status.updated:%Y-%m-%d %H:%M %Z} by xda {status.xda_version}"
    return tag("p", f"{text}.")


def _findings(found: Findings) -> Iterator[Html]:
    for each in found[: page.MOST_ROWS]:
        advice = tag("p", tag("strong", "What to change: "), *_with_code(each.advice))
        yield tag("div", tag("h3", each.title), tag("p", each.evidence), advice, kind="finding")
    if more := found[page.MOST_ROWS :]:
        yield note(f"xda.diagnostics.findings gives the other {len(more)}.")
    if not found and found.not_checked:
        yield tag("p", tag("strong", "None seen"), ", but not all could be checked.")
    elif not found:
        yield tag("p", tag("strong", "None seen. "), f"{_ALL_CLEAR}.", kind="clear")
    if found.not_checked:
        yield note("Not checked:")
        yield page.bullets(found.not_checked)


def _with_code(text: str) -> list[str]:
    return [tag("code", part) if i % 2 else part for i, part in enumerate(text.split("`"))]


def _fit(stats: RunStatistics) -> Iterator[Html]:
    first, total = stats.spin_up, len(stats.times)
    yield tag("h2", "Fit")
    if first >= total:
        yield note(f"The spin-up of {first:,} cycles is not over.")
        return
    text = f"Cycles {first + 1:,} to {total:,}{'; those before are spin-up' * (first > 0)}."
    if (read := stats.sample.rows.sizes["obs"]) < stats.sample.counts.to_numpy().sum():
        text += f" Statistics and plots are of a sample of {read:,} observations."
    yield note(f"{text} A departure is observation minus prior. Chi-square should be near 1.")
    if stats.observed:
        header = ["quantity", "scored", "mean departure", "RMS departure", "prior spread"]
        header += ["error given", "error estimated", "chi-square"]
        yield table(header, [_departures(series, first) for series in stats.observed])
    rows = []
    for series in stats.verified:
        late = pooled(series.cycles.loc[first:])
        numbers = late["mean"], *np.sqrt(late[["square", "spread"]])
        rows.append([_label(series), *map(_number, numbers)])
    if rows:
        yield table(["posterior against truth", "bias", "RMSE", "spread"], rows)
        if len(stats.read_cycles) < total:
            yield note(f"The truth is compared in {len(stats.read_cycles)} of the cycles.")


def _departures(series: MisfitSeries, first: int) -> list[str]:
    late = pooled(series.cycles.loc[first:])
    estimate = series.observation_error(first) if late["count"] else np.nan
    numbers = late["mean"], *np.sqrt(late[["square", "spread", "error"]]), estimate, late["chi"]
    count = f"{late['count']:,.0f}" + " passive" * (series.status == "passive")
    return [_label(series), count, *map(_number, numbers)]


def _label(series: MisfitSeries) -> str:
    return f"{series.name} ({series.units})" if series.units else series.name


def _number(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.3g}"


def _counts(stats: RunStatistics) -> Iterator[Html]:
    yield tag("h2", "Counts")
    counts = stats.sample.counts
    if not counts.empty:
        rows = [
            [str(name), *(f"{n:,}" for n in (row.sum(), *row))]
            for name, row in zip(counts.index, counts.to_numpy(), strict=True)
        ]
        statuses = [Status(code).label for code in counts.columns]
        yield table(["quantity", "observations", *statuses], rows)
    if outside := stats.run.attrs.get("observations_outside_times"):
        yield note(f"{outside:,} more observations lie outside the run's times.")
    keys = ["updated", "skipped", "masked", "clamped"]
    totals = stats.counts[keys].sum("time").to_dataframe()[keys]
    rows = [[str(name), *(f"{n:,}" for n in row)] for name, row in totals.iterrows()]
    yield table(["variable", *(f"points {key}" for key in keys[:3]), "values clamped"], rows)
    yield note("Summed over all cycles.")


def _settings(run: xr.DataTree) -> Iterator[Html]:
    settings = json.loads(run.attrs.get("settings", "{}"))
    if isinstance(options := settings.pop("analysis", None), Mapping):
        settings |= {key: value for key, value in options.items() if key != "name"}
    yield tag("h2", "Settings")
    rows = [[key, tag("code", settings_text(value))] for key, value in settings.items()]
    yield table(["setting", "value, leaving out defaults"], rows, kind="words")
