"""Pairing the observations given for committed windows with the rows that the store holds."""

from typing import Any

import numpy as np
import pandas as pd

from xda.cycling.schedule import Schedule
from xda.obs.status import Status
from xda.obs.table import RESULT_COLUMNS, VERTICAL_COLUMNS, Table

WRITTEN_OVER = ("status", "input_row", "cycle_time", "at_own_time", *RESULT_COLUMNS)
NEVER_CHECKED = ("obs", "time", *WRITTEN_OVER)
# A column that only one side has is not compared, unless it would have changed an analysis.
_ALWAYS_CHECKED = ("units", "lon", "lat", *VERTICAL_COLUMNS)
# Unlike being thinned or passive, these do not depend on a table's other rows.
_FAULTS = (Status.MISSING_VALUE, Status.PROVIDER_FLAG, Status.OUT_OF_RANGE)

Columns = dict[str, tuple[np.ndarray, np.ndarray]]  # as stored, and as given


class Matching:
    """Some `rows` of a schedule's observations, and the stored rows from their first window on."""

    def __init__(
        self,
        stored: Any,
        counts: np.ndarray,
        schedule: Schedule,
        rows: np.ndarray,
        slack: float,
        may_be_free: bool,
    ) -> None:
        self.rows, self.slack = rows, slack
        self.given = given = schedule.observations.take(rows)
        #: The time and the window of each given row.
        self.since, self.window = schedule.since[rows], schedule.window[rows]
        first = max(int(np.searchsorted(schedule.edges, self.since.min() - slack)), 1)
        begin = int(counts[: first - 1].sum())
        #: And of each stored one.
        self.cycle = cycle = np.repeat(np.arange(first, len(counts) + 1), counts[first - 1 :])
        self.then = schedule.elapsed(stored["time"][begin:].values) if len(cycle) else np.zeros(0)
        window = np.minimum(self.window, len(counts))
        self._columns = _columns(stored, begin, cycle, given, window)
        self._columns["status"] = _withheld(stored, begin, cycle, given, window, may_be_free)
        self._status = given.given_status()

        absent, new = self._unpaired(np.ones(len(cycle), bool), np.ones(len(rows), bool))
        old_fault = np.isin(stored["status"][begin:].values, _FAULTS)
        new_fault = np.isin(self._status, _FAULTS)
        left = self._unpaired(absent & ~old_fault, new & ~new_fault, "status")
        #: The stored rows, and the given ones, that have no counterpart.
        self.absent, self.new = left[0] | absent & old_fault, left[1] | new & new_fault
        #: The given rows that quality control has selected or merged in another way than before.
        self.reselected = (new & ~self.new) | self._regrouped()

    def consequential(self) -> np.ndarray:
        """The new rows that could be assimilated, or that take back one which was."""
        new, unusable = self.new & ~self.reselected, self._status != Status.USED
        was_used = self.absent & ~self._columns["status"][0]
        return new & ~self._unpaired(was_used, new & unusable, "status", "value", "error")[1]

    def differing(self, new: np.ndarray) -> str | None:
        """The column without which most of these given rows would be absent ones, if any."""
        left = {"": new.sum()}
        for name in (*self._columns, "time"):
            left[name] = self._unpaired(self.absent, new, name)[1].sum()
        # A value that has gone missing changes the status too.
        if (
            min(left.values())
            == left[""]
            > self._unpaired(self.absent, new, "value", "status")[1].sum()
        ):
            return "value"
        return min(left, key=lambda name: left[name]) or None

    def _regrouped(self) -> np.ndarray:
        """New super-observations whose parts are all known, as when a file's end cuts a cell."""
        parts = self._status == Status.SUPEROBBED
        if "merged" not in self.given or not parts.any() or (parts & self.new).any():
            return np.zeros(len(parts), bool)
        return self.new & (self.given["merged"] > 1)

    def _unpaired(
        self, old: np.ndarray, new: np.ndarray, *ignored: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which of these stored rows, and of these given ones, have no counterpart among them."""
        old, new = old.copy(), new.copy()
        if old.any() and new.any():
            columns = {
                n: (a[old], b[new]) for n, (a, b) in self._columns.items() if n not in ignored
            }
            slack = np.inf if "time" in ignored else self.slack
            left = _unmatched(columns, self.then[old], self.since[new], slack)
            old[np.flatnonzero(old)], new[np.flatnonzero(new)] = left
        return old, new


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
        if name in NEVER_CHECKED or not (is_text or numeric) or old.shape[1:] != new.shape[1:]:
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
