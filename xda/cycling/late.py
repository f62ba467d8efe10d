"""Checking a call's observations against what its store has committed, and can commit."""

import shlex
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda.cycling.matching import NEVER_CHECKED, WRITTEN_OVER, Matching
from xda.cycling.schedule import Schedule
from xda.errors import StoreError, XdaError, warn
from xda.grid.times import shown, time_text
from xda.grid.units import conversion
from xda.io.store import RunStore
from xda.obs.table import Table

Advice = Callable[[int], str]  # how to run a window again


def check_observations(
    run: xr.DataTree,
    schedule: Schedule,
    path: object,
    kept: list[int],
    *,
    skip: bool,
    may_be_free: bool,
) -> None:
    """Refuse, or `skip`, rows for committed windows that the store lacks. Others may be absent.

    Checkpoints are `kept` after some cycles. A run that `may_be_free`, in some cycles or
    components, has made observations passive itself.
    """
    if not len(schedule.observations):
        return
    counts = run.children["cycles"].variables["observations"].values
    stored, done = run.children["observations"].variables, len(counts)
    _check_units(stored, schedule.observations, path)
    # A time that has been rounded anew may have crossed the edge of a window.
    slack = schedule.rounding(*([stored["time"][-1000:].values] if counts.any() else []))
    rows = np.flatnonzero((schedule.since > 0) & (schedule.since <= schedule.edges[done] + slack))
    if not len(rows):
        return
    match = Matching(stored, counts, schedule, rows, slack, may_be_free)
    schedule.leave_out(rows[~match.new & (match.window > done)])
    late = match.consequential() & (match.window <= done) & (match.since > slack)
    advice = partial(_going_back, schedule, path, kept)
    if late.any():
        fault = _lateness(match, late, path, advice)
        if not skip:
            raise StoreError(f"{fault} To go on without them, give on_late='skip'.")
        warn(f"{fault} They are skipped.")
    elif match.reselected.any():
        _warn_of_selection(match, path)
    else:
        _warn_of_withdrawn(match, schedule, path, advice)


def check_storable(store: RunStore, schedule: Schedule) -> None:
    """Refuse now what a commit would refuse of the observations, after its forecast."""
    if (done := len(store.times)) < len(schedule):
        coming = (schedule.window > done) & (schedule.window <= len(schedule))
        rows = schedule.observations.take(coming).dataset()
        store.rehearse(rows.drop_vars(WRITTEN_OVER, errors="ignore"))


def warn_of_rewound(had: dict[str, int], schedule: Schedule, done: int) -> bool:
    """Notice if windows `had` observations before they were taken back, and now get none."""
    ends = {time_text(schedule.times[n]): n for n in range(done + 1, len(schedule) + 1) if had}
    empty = [key for key, n in ends.items() if had.get(key) and not len(schedule.table(n))]
    if empty:
        warn(
            f"{len(empty)} of the windows that are run again get no observation, but had "
            f"{sum(had[key] for key in empty):,}; the first ends at "
            f"{shown(schedule.times[ends[empty[0]]])}. Unless that is meant, rewind and give them."
        )
    return bool(empty)


def warn_of_missed(schedule: Schedule, done: int) -> None:
    """Notice new windows that lie before all the observations, as after a day that was missed."""
    windows = schedule.window[~np.isnan(schedule.since)]
    first = int(windows.min(initial=len(schedule) + 1))
    if done + 1 < first <= len(schedule):
        count = first - done - 1
        warn(
            ("1 new window lies" if count == 1 else f"{count} new windows lie")
            + f" before all the given observations, from {shown(schedule.times[done])} to "
            f"{shown(schedule.times[first - 1])}, and will be committed without any. If some are "
            "missing, go back with xda.rewind and give them."
        )


def _lateness(match: Matching, late: np.ndarray, path: object, advice: Advice) -> str:
    at = int(np.flatnonzero(late)[match.since[late].argmin()])
    differing, given = match.differing(late), match.given
    return (
        f"{late.sum():,} of the observations for the windows that {path} has committed "
        + (f"differ in {differing!r} from those it holds" if differing else "came late")
        + f"; the earliest is row {match.rows[at]}, of {str(given['quantity'][at])!r} at "
        f"{shown(given['time'][at])}. To assimilate them, {advice(match.window[at])}."
    )


def _warn_of_selection(match: Matching, path: object) -> None:
    warn(
        f"{match.reselected.sum():,} of the observations for the windows that {path} has committed "
        "differ only in being passive, thinned, duplicate or superobbed, and stay as they were "
        "committed. Unless quality control has changed, the cause is that Passive(fraction=), "
        "Thinning, DuplicateCheck and Superobs depend on a table's other rows. To avoid it, "
        "check each day's observations on their own."
    )


def _warn_of_withdrawn(match: Matching, schedule: Schedule, path: object, advice: Advice) -> None:
    # A rolling file has lost its oldest rows, by their time or by their place in it.
    first, cycle = match.window.min(), match.cycle
    leading = (cycle == first) & np.logical_and.accumulate(match.absent | (cycle < first))
    gone = match.absent & ~leading & (match.then > np.nanmin(schedule.since) + match.slack)
    gone &= match.then <= np.nanmax(schedule.since)
    if gone.any():
        warn(
            f"{gone.sum():,} of the observations that {path} holds are missing between those "
            f"given now. If they have been withdrawn, {advice(cycle[gone].min())}."
        )


def _going_back(schedule: Schedule, path: object, kept: list[int], window: int) -> str:
    cycles = max((each for each in kept if each < window), default=0)
    time = schedule.times[cycles]
    text = str(time) if isinstance(time, np.number) else shown(time)
    how = (
        f"xda.rewind(store, to={text if isinstance(time, np.number) else repr(text)}) or "
        f"`{shlex.join(['xda', 'rewind', str(path), '--to', text])}`"
    )
    if cycles == window - 1:
        return f"go back with {how} and run again"
    return (
        f"go back to the start with {how} and run again with all the observations, since too few "
        "`checkpoints` are kept"
    )


def _check_units(stored: Any, table: Table, path: object) -> None:
    """A stored column has one `units` attribute, which must be true of the rows to come."""
    for name in table.columns.keys() & stored.keys() - {*NEVER_CHECKED}:
        old, new = str(stored[name].attrs.get("units", "")).strip(), table.units_of(name)
        try:
            same = not (old and new) or old == new or np.allclose(conversion(new, old), (1, 0))
        except XdaError:
            same = False
        if not same:
            raise StoreError(
                f"The observations' {name!r} is in {new}, but {path} holds it in {old}. Convert it."
            )
