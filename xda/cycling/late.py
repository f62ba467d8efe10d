"""Comparing the observations given for committed windows with those that the store holds."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.cycling.schedule import Schedule
from xda.errors import StoreError, XdaError, warn
from xda.grid.times import shown, time_text
from xda.grid.units import conversion
from xda.obs.status import Status
from xda.obs.table import RESULT_COLUMNS, VERTICAL_COLUMNS, Table

# A column that only one side has is not compared, unless it would have changed an analysis.
_ALWAYS_CHECKED = ("units", "lon", "lat", *VERTICAL_COLUMNS)
# Row numbers, and what an analysis writes over.
_NEVER_CHECKED = (
    "obs",
    "time",
    "status",
    "input_row",
    "cycle_time",
    "at_own_time",
    *RESULT_COLUMNS,
)

Columns = dict[str, tuple[np.ndarray, np.ndarray]]  # as stored, and as given


def check_observations(
    run: xr.DataTree, schedule: Schedule, path: object, *, skip: bool, may_be_free: bool
) -> None:
    """Refuse, or `skip`, rows for committed windows that the store lacks. Others may be absent.

    A run that `may_be_free`, in some cycles or components, has made observations passive itself.
    """
    counts = run.children["cycles"].variables["observations"].values
    stored = run.children["observations"].variables
    done, table = len(counts), schedule.observations
    if not len(table):
        return
    _check_units(stored, table, path)
    recent = [stored["time"][-1000:].values] if counts.any() else []
    slack = schedule.rounding(*recent)
    # A time that has been rounded anew may have crossed the edge of a window.
    rows = np.flatnonzero((schedule.since > 0) & (schedule.since <= schedule.edges[done] + slack))
    if not len(rows):
        return
    given, since, window = table.take(rows), schedule.since[rows], schedule.window[rows]
    first = max(int(np.searchsorted(schedule.edges, since.min() - slack)), 1)
    begin = int(counts[: first - 1].sum())
    cycle = np.repeat(np.arange(first, done + 1), counts[first - 1 :])
    then = schedule.elapsed(stored["time"][begin:].values) if len(cycle) else np.zeros(0)
    columns = _columns(stored, begin, cycle, given, np.minimum(window, done))
    columns["status"] = _withheld(
        stored, begin, cycle, given, np.minimum(window, done), may_be_free
    )
    absent, new = _unmatched(columns, then, since, slack)
    schedule.leave_out(rows[~new & (window > done)])
    new &= (window <= done) & (since > slack)

    def advice(earliest: int) -> str:
        time = schedule.times[earliest - 1]
        exact = time if isinstance(time, np.number) else repr(shown(time))
        return f"go back with xda.rewind(store, to={exact}) and run again"

    if new.any():
        at = int(np.flatnonzero(new)[since[new].argmin()])
        differing = _differing(columns, then, since, slack, absent)
        fault = (
            f"{new.sum():,} of the observations for the windows that {path} has committed "
            + (f"differ in {differing!r} from those it holds" if differing else "came late")
            + f"; the earliest is row {rows[at]}, of {str(given['quantity'][at])!r} at "
            f"{shown(given['time'][at])}. To assimilate them, {advice(window[at])}."
        )
        if not skip:
            raise StoreError(f"{fault} To go on without them, give on_late='skip'.")
        warn(f"{fault} They are skipped.")
    elif absent.any():
        # A rolling file has lost its oldest rows, by their time or by their place in it.
        leading = (cycle == window.min()) & np.logical_and.accumulate(
            absent | (cycle < window.min())
        )
        gone = absent & ~leading & (then > np.nanmin(schedule.since) + slack)
        gone &= then <= np.nanmax(schedule.since)
        if gone.any():
            warn(
                f"{gone.sum():,} of the observations that {path} holds are missing between those "
                f"given now. If they have been withdrawn, {advice(cycle[gone].min())}."
            )


def check_rewound(had: dict[str, int], schedule: Schedule, done: int) -> None:
    """Notice windows that `had` observations before they were taken back, and now get none."""
    ends = {time_text(schedule.times[n]): n for n in range(done + 1, len(schedule) + 1) if had}
    empty = [key for key, n in ends.items() if had.get(key) and not len(schedule.table(n))]
    if empty:
        warn(
            f"{len(empty)} of the windows that are run again get no observation, but had "
            f"{sum(had[key] for key in empty):,}; the first ends at "
            f"{shown(schedule.times[ends[empty[0]]])}. Unless that is meant, rewind and give them."
        )


def _check_units(stored: Any, table: Table, path: object) -> None:
    """A stored column has one `units` attribute, which must be true of the rows to come."""
    for name in table.columns.keys() & stored.keys() - {*_NEVER_CHECKED}:
        old, new = str(stored[name].attrs.get("units", "")).strip(), table.units_of(name)
        try:
            same = not (old and new) or old == new or np.allclose(conversion(new, old), (1, 0))
        except XdaError:
            same = False
        if not same:
            raise StoreError(
                f"The observations' {name!r} is in {new}, but {path} holds it in {old}. Convert it."
            )


def _columns(
    stored: Any, begin: int, cycle: np.ndarray, given: Table, window: np.ndarray
) -> Columns:
    """What makes an observation the one that it is, apart from its time."""
    columns = {}
    for name in dict.fromkeys([*given.columns, *_ALWAYS_CHECKED]):
        is_text, is_stored = name in ("quantity", "units"), name in stored
        blank, dtype = ("", object) if is_text else (np.nan, float)
        new = given[name] if name in given else np.full(len(given), blank)
        old = np.full(len(cycle), blank)
        if is_stored and "obs" in stored[name].dims:
            old = stored[name][begin:].values
        elif is_stored and not stored[name].ndim:
            old = np.full(len(cycle), stored[name].values)
        numeric = old.dtype.kind in "fiub" and new.dtype.kind in "fiub"
        if name in _NEVER_CHECKED or not (is_text or numeric) or old.shape[1:] != new.shape[1:]:
            continue
        old, new = old.astype(dtype), new.astype(dtype)
        if not is_text and name not in (*_ALWAYS_CHECKED, "value", "error"):
            had = np.isfinite(old).any(axis=tuple(range(1, old.ndim)))
            new[~np.isin(window, cycle[had])] = np.nan
        columns[name] = old, new
    return columns


def _withheld(
    stored: Any, begin: int, cycle: np.ndarray, given: Table, window: np.ndarray, may_be_free: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each stored row, and each given one, was unusable before any analysis."""
    then, now = stored["status"][begin:].values, given.given_status()
    old, new = (then >= Status.PROVIDER_FLAG) | (then == Status.MISSING_VALUE), now != Status.USED
    if may_be_free:
        quantity = stored["quantity"][begin:].values
        for name, rows in given.groups("quantity").items():
            analysed = cycle[(quantity == name) & (then == Status.USED)]
            old &= (quantity != name) | (then != Status.PASSIVE) | np.isin(cycle, analysed)
            new[rows] &= (now[rows] != Status.PASSIVE) | np.isin(window[rows], analysed)
    return old, new


def _unmatched(
    columns: Columns, then: np.ndarray, now: np.ndarray, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """Which stored rows, and which given ones, have no counterpart. They may be in any order."""
    times = np.concatenate([then, now])
    content = np.zeros(len(times), np.uint64)
    for pair in columns.values():
        values = np.concatenate(pair).reshape(len(times), -1)
        if values.dtype.kind == "f":
            values = np.where(np.isnan(values), np.nan, values + 0.0)  # one NaN, and one zero
        for column in values.T:
            content = pd.util.hash_array(content) ^ pd.util.hash_array(column)
    order = np.lexsort((times, content))
    starts = np.append(True, (np.diff(content[order]) != 0) | (np.diff(times[order]) > slack))
    group = np.empty(len(times), int)
    group[order] = np.cumsum(starts) - 1
    old, new = group[: len(then)], group[len(then) :]

    def beyond(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        rank = pd.Series(own).groupby(own).cumcount().to_numpy()
        return rank >= np.bincount(other, minlength=len(times))[own]

    return beyond(old[::-1], new)[::-1], beyond(new, old)


def _differing(
    columns: Columns, then: np.ndarray, now: np.ndarray, slack: float, absent: np.ndarray
) -> str | None:
    """The column without which most rows would match, if any."""
    left = {"": absent.sum()}
    for name in columns:
        others = {key: pair for key, pair in columns.items() if key != name}
        left[name] = _unmatched(others, then, now, slack)[0].sum()
    left["time"] = _unmatched(columns, then, now, np.inf)[0].sum()
    return min(left, key=lambda name: left[name]) or None
