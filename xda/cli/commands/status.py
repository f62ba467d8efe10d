"""`xda status`, and the end of `xda run`: a run in words, from its tables alone."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.cli.terminal import aligned, printable, time_text
from xda.cycling.watch import run_faults
from xda.io.store import open_run, run_status
from xda.obs.status import Status

_DRIVER = {True: "running", False: "not running", None: "unknown, as its lock cannot be tested"}
_FIT = ["quantity", "observations", "used", "prior misfit", "posterior misfit", "prior spread"]


def status_report(store: Path, last: int = 5) -> str:
    """Progress, settings, and the fit to the observations of the `last` cycles."""
    status, run = run_status(store), open_run(store)
    times: Any = run["cycles/time"].values if "cycles" in run.children else []
    planned = f" of {status.planned}" if (status.planned or 0) >= max(len(times), 1) else ""
    lines = [f"{store}: {len(times)}{planned} cycles done", f"Driver: {_DRIVER[status.running]}"]
    if len(times):
        start = str(status.start).removesuffix(".000000")
        lines.append(f"Times: from {start}, analysed up to {time_text(times[-1])}")
        lines.append(
            f"Checkpoints: {len(status.checkpoints)}, from {time_text(status.checkpoints[0])}"
        )
    if status.branched_from:
        lines.append(f"Branched from: {status.branched_from}")
    lines += [
        f"Last written: {status.updated:%Y-%m-%d %H:%M:%S %Z}, by xda {status.xda_version}",
        *([f"Logs: {status.logs}"] if status.logs.is_dir() else []),
        "Settings:",
        *aligned([[key, json.dumps(v, ensure_ascii=False)] for key, v in status.settings.items()]),
    ]
    if len(times):
        counts = run.children["cycles"].dataset["observations"].values[-last:]
        table, rows = _last_observations(run, int(counts.sum())), []
        for time, count, stop in zip(times[-last:], counts, counts.cumsum(), strict=True):
            fits = _fit(table.iloc[stop - count : stop]) or [["-", "0", "0", "-", "-", "-"]]
            rows += [[time_text(time), *fit] for fit in fits]
        lines += ["Last cycles (root mean squares):", *aligned([["time", *_FIT], *rows])]
        lines += reasons_line("Not used", table.status)
        lines.append(f"Dropped members: {_dropped(run) or 'none'}")
        lines[1:1] = _warnings(run, table)
    return printable(lines)


def holding(store: Path) -> str:
    """What `xda rewind` and `xda branch` print."""
    times = run_status(store).times
    reached = f", up to {time_text(times[-1])}" if times else ""
    return printable([f"{store} holds {len(times)} cycle{'s' * (len(times) != 1)}{reached}."])


def closing_summary(run: xr.DataTree, store: Path, ran: int) -> str:
    """What `xda run` prints when it has run `ran` cycles."""
    cycles = run.children["cycles"].dataset
    total, reached = cycles.sizes["time"], time_text(cycles["time"].values[-1])
    did = f"Ran {ran} cycle{'s' * (ran > 1)}" if ran else "Nothing to do"
    lines = [f"{did}. {store} holds {total}, up to {reached}."]
    table = _last_observations(run, int(cycles["observations"].values.sum()))
    lines += _warnings(run, table)
    if len(table):
        lines += ["All cycles (root mean squares):", *aligned([_FIT, *_fit(table)])]
    lines += reasons_line("Not used", table.status)
    if outside := run.attrs.get("observations_outside_times"):
        lines.append(f"Observations outside the run's times: {outside:,}")
    if dropped := _dropped(run):
        lines.append(f"Dropped members: {dropped}")
    return printable(lines)


def _warnings(run: xr.DataTree, table: pd.DataFrame) -> list[str]:
    """Of the run as a whole, and of these last of its observations."""
    counts = run.children["cycles"].variables["observations"].values
    rows = np.arange(counts.sum() - len(table), counts.sum())
    cycle = np.searchsorted(counts.cumsum(), rows, side="right")
    return [f"Warning: {each}" for each in run_faults(run, table, cycle)]


def _last_observations(run: xr.DataTree, count: int) -> pd.DataFrame:
    """What `_fit` needs of the last `count` observations. No others are read."""
    names = ["quantity", "status", "value", "error", "prior_mean", "posterior_mean", "prior_spread"]
    if not count:
        return pd.DataFrame(columns=names)
    columns = run["observations"].variables
    return pd.DataFrame({name: columns[name][-count:].values for name in names})


def _fit(table: pd.DataFrame) -> list[list[str]]:
    """A row for each quantity, as their units differ. With none used, the passive are scored."""
    rows = []
    for quantity, group in table.groupby("quantity"):
        used = group[group.status == Status.USED]
        scored = used if len(used) else group[group.status == Status.PASSIVE]
        prior, posterior = scored.value - scored.prior_mean, scored.value - scored.posterior_mean
        sizes = [np.sqrt((one**2).mean()) for one in (prior, posterior, scored.prior_spread)]
        figures = ["-" if np.isnan(size) else f"{size:.3g}" for size in sizes]
        rows.append([str(quantity), f"{len(group):,}", f"{len(used):,}", *figures])
    return rows


def _dropped(run: xr.DataTree) -> str:
    cycles = run.children["cycles"].dataset
    if "dropped" not in cycles.variables:
        return ""
    flags, times = cycles["dropped"].values, cycles["time"].values
    return ", ".join(
        f"{label} (at {time_text(times[column.argmax()])})"
        for label, column in zip(cycles["member"].values, flags.T, strict=True)
        if column.any()
    )


def reasons_line(title: str, status: np.ndarray | pd.Series) -> list[str]:
    """A line that counts the observations of each status but USED, if there are any."""
    counts = pd.Series(status).value_counts().items()
    reasons = [f"{n:,} {Status(code).name.lower()}" for code, n in counts if code]
    return [f"{title}: {', '.join(reasons)}"] if reasons else []
