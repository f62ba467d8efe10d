"""A run's times, and the window that each observation belongs to."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xda.engine.notices import FEW
from xda.errors import ObservationError, SettingsError, warn
from xda.grid.blocks import group_indices
from xda.grid.labels import holds_dates
from xda.grid.times import elapsed, rounding, shown
from xda.obs.status import Status
from xda.obs.table import Table, as_times

# Times computed as k * 0.05 and as a running sum differ in their last digits, yet are one time.
_ROUNDING = 1e-9  # of the shortest window
MOST_CYCLES = 10_000_000


class Schedule:
    """`times` as an array, and the observations of each window (previous, this]."""

    def __init__(self, times: Any, table: Table) -> None:
        self.times = checked_times(times)
        self.observations = table
        self.edges = edges = elapsed(self.times, self.times[0])
        #: Each observation's window, counted from 1, and its time as `edges` measure it.
        self.window, self.since = np.zeros(0, np.intp), np.zeros(0)
        self._lacking = np.zeros(len(table), bool)
        if len(table):
            if "time" not in table:
                raise ObservationError("To be cycled, observations need a `time` column.")
            self.since = elapsed(table["time"], self.times[0])
            self._lacking = np.isnan(self.since) & ~pd.isna(table["time"])
            if self._lacking.any():
                self.since = self.elapsed(table["time"])
            slack = 0.0 if holds_dates(self.times) else _slack(edges, self.times, table["time"])
            self.window = np.searchsorted(edges + slack, self.since, side="left")
        window = self.window
        self._rows = {int(window[rows[0]]): rows for rows in group_indices(window)}
        self.unscheduled = int(np.count_nonzero((window == 0) | (window == len(edges))))
        self._latest = int(window[~np.isnan(self.since)].max(initial=0))

    def __len__(self) -> int:
        return len(self.times) - 1

    def elapsed(self, times: np.ndarray) -> np.ndarray:
        """Observations' times, as `edges` measure them."""
        since = elapsed(times, self.times[0])
        if (lacking := np.isnan(since) & ~pd.isna(times)).any():
            since[lacking] = self._day_before(times[lacking])
        return since

    def rounding(self, *others: np.ndarray) -> float:
        """How far an observation's time may lie from itself, in another call."""
        inside = (self.window > 0) & (self.window <= len(self))
        return rounding(self.edges, self.times, self.observations["time"][inside], *others)

    def leave_out(self, rows: np.ndarray) -> None:
        """Take observations out of their windows."""
        for cycle in set(self.window[rows].tolist()):
            self._rows[cycle] = np.setdiff1d(self._rows[cycle], rows)

    def warn_of_gaps(self, done: int, is_final: bool) -> None:
        """Notice if the observations miss the run's times, or its windows after the `done` ones.

        The latter matters only if what is committed `is_final`, as it is in a store.
        """
        if done >= len(self):
            return
        total, dated = len(self.observations), np.flatnonzero(~np.isnan(self.since))
        span, inside = "none has a time", total - self.unscheduled
        if len(dated):
            order = dated[[self.since[dated].argmin(), self.since[dated].argmax()]]
            span = "they lie from {} to {}".format(*map(shown, self.observations["time"][order]))
        # A long record beside a short run is usual, so long as it reaches past the run's start.
        is_scant = inside < min(FEW, 0.01 * total) and self._latest < len(self) and not done
        if total and (not inside or is_scant):
            warn(
                f"{'Almost no' if inside else 'No'} observation lies after {shown(self.times[0])} "
                f"and up to {shown(self.times[-1])}: {inside} of {total:,} do, and {span}."
            )
        elif is_final and (beyond := len(self) - max(self._latest, done)) > 0:
            warn(
                ("The last window lies" if beyond == 1 else f"The last {beyond} windows lie")
                + " past all observations"
                + (f" ({span})" if total else "")
                + ", and will be committed without any. If more are to come, end `times` at "
                f"{shown(self.times[len(self) - beyond])}, or take them back with xda.rewind."
            )

    def table(self, cycle: int) -> Table:
        """The observations of a cycle, counted from 1."""
        return self.observations.take(self._rows.get(cycle, np.zeros(0, np.int64)))

    def flagged_table(self, cycle: int) -> Table:
        """The same, withholding the rows on dates that the run's calendar lacks."""
        table = self.table(cycle)
        if (lacking := self._lacking[table.rows]).any():
            return replace(table, withheld=lacking * np.int8(Status.DATE_NOT_IN_CALENDAR))
        return table

    def span(self, cycle: int) -> tuple[Any, Any]:
        """The start and end of a cycle's window."""
        return self.times[cycle - 1], self.times[cycle]

    def _day_before(self, times: np.ndarray) -> np.ndarray:
        """For dates that the calendar lacks, the last instant before them that it has."""
        since = np.full(len(times), np.nan)
        dates = [pd.Timestamp(time) if times.dtype.kind == "M" else time for time in times]
        for back in range(1, 4):
            end_of_day = {"hour": 23, "minute": 59, "second": 59}
            earlier = [date.replace(day=max(date.day - back, 1), **end_of_day) for date in dates]
            found = elapsed(np.array(earlier, object), self.times[0])
            since = np.where(np.isnan(since), found, since)
        return since


def require_cycles(count: int) -> None:
    if count > MOST_CYCLES:
        raise SettingsError(
            f"The times make {count:,} windows, and a run can have {MOST_CYCLES:,}."
        )


def checked_times(given: Any) -> np.ndarray:
    with suppress(TypeError):  # one time alone has no length
        require_cycles(len(given) - 1)
    try:
        times = as_times(np.atleast_1d(np.asarray(given)))
    except (TypeError, ValueError):
        raise SettingsError(
            f"times must be numbers, or dates such as '2020-01-31T06:00', not {given!r}."
        ) from None
    if times.dtype.kind == "m":
        raise SettingsError("times must be dates or numbers, not durations: add a start date.")
    if times.ndim != 1 or len(times) < 2:
        raise SettingsError("times must hold the initial time and the end of at least one window.")
    steps = np.diff(elapsed(times, times[0]))
    if not (steps > 0).all():
        at = int(np.argmin(steps > 0))
        raise SettingsError(f"times must increase, but {times[at + 1]} follows {times[at]}.")
    return times.astype("M8[us]") if times.dtype.kind == "M" else times


def _slack(edges: np.ndarray, *times: np.ndarray) -> np.ndarray:
    precision = max(np.finfo(t.dtype if t.dtype.kind == "f" else float).eps for t in times)
    shortest = np.diff(edges).min()
    return np.minimum(_ROUNDING * shortest + 4 * precision * np.abs(times[0]), 1e-3 * shortest)
