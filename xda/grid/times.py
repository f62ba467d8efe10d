"""Times of any calendar, as numbers."""

import re
from datetime import timedelta
from typing import Any

import cftime
import numpy as np
import pandas as pd

from xda.errors import ObservationError, SettingsError
from xda.grid.labels import holds_dates
from xda.grid.units import conversion, split_amount

_DATE = re.compile(r"(-?\d{4,})-(\d\d)-(\d\d)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d)(\.\d+)?)?)?)?Z?")


def elapsed(times: np.ndarray, origin: Any) -> np.ndarray:
    """Seconds from a date `origin`, or the plain difference from a number.

    Across calendars, times match by calendar date. The result is NaN for a missing time and for a
    date that the origin's calendar lacks.
    """
    start = np.asarray(origin)
    if times.size == 0:
        return np.zeros(times.shape)
    if holds_dates(start) != (times.dtype.kind in "MO"):
        raise ObservationError(
            f"The time {times.flat[0]} cannot be compared with {origin}: "
            "give both as dates, or both as numbers."
        )
    if start.dtype.kind == "m" or times.dtype.kind == "m":
        return _seconds(times) - _seconds(start)
    if not holds_dates(start):
        return times.astype(float) - float(start)
    if start.dtype.kind == times.dtype.kind == "M":
        return _seconds(times.astype("M8[us]") - start.astype("M8[us]"))
    zero = _in_calendar(start[()], getattr(start[()], "calendar", "proleptic_gregorian"))
    assert zero is not None
    codes, distinct = pd.factorize(times.ravel())
    dates = (_in_calendar(time, zero.calendar, zero.has_year_zero) for time in distinct)
    seconds = [np.nan if date is None else (date - zero).total_seconds() for date in dates]
    return np.array([*seconds, np.nan])[codes].reshape(times.shape)


def since_epoch(times: np.ndarray) -> np.ndarray:
    """`elapsed` from a fixed origin: the start of 2000 in the times' own calendar, or else 0."""
    if times.dtype.kind != "O":
        return elapsed(times, np.datetime64("2000-01-01") if times.dtype.kind == "M" else 0.0)
    date = next((time for time in times if hasattr(time, "calendar")), None)
    if date is None:
        return np.full(times.shape, np.nan)
    epoch = cftime.datetime(2000, 1, 1, calendar=date.calendar, has_year_zero=date.has_year_zero)
    return elapsed(times, epoch)


def time_text(time: Any) -> str:
    """A time as it keys random draws: 0.1 + 0.2 is 0.3, and a date is one in any resolution."""
    if time is None or isinstance(time, str):
        return str(time or "")
    if not isinstance(time, float | int):
        time = since_epoch(np.array([time]))[0]
    return f"{float(time):.14g}"


def rounding(edges: np.ndarray, *times: np.ndarray) -> float:
    """How far one of these times may lie from itself, once computed or stored in another way.

    `edges` are those of a run's windows, as `elapsed` gives them. Dates that were kept as
    floating-point days are out by some microseconds, and numbers by their last digits.
    """
    shortest, slack = np.diff(edges).min(), 1e-3
    if not holds_dates(times[0]):
        values = [each[np.isfinite(each)].astype(float) for each in times]
        single = any((v == v.astype("f4")).all() and (v % 1).any() for v in values)
        size = max(abs(each).max(initial=0) for each in values)
        slack = 1e-9 * shortest + 4 * float(np.finfo("f4" if single else float).eps) * size
    return float(min(slack, 1e-3 * shortest))


def time_like(time: Any, like: Any) -> Any:
    """A time, perhaps given as text, as one of the same kind and calendar as `like`."""
    if not holds_dates(np.asarray(like)):
        if isinstance(time, np.datetime64 | bool):
            raise TypeError(f"{time} is no number")
        number = time if isinstance(time, np.number) else float(time)
        whole = isinstance(like, int | np.integer) and float(number).is_integer()
        return np.int64(number) if whole else np.asarray(number)[()]
    time = np.asarray(time)[()] if hasattr(time, "dims") else time
    text = str(time.astype("M8[us]") if isinstance(time, np.datetime64) else time).strip()
    if not (match := _DATE.fullmatch(text)):
        raise ValueError(f"{text} is no date")
    if isinstance(like, np.datetime64):
        return np.datetime64(text.removesuffix("Z"), "us")
    *whole_parts, fraction = (part or 0 for part in match.groups())
    parts: list[Any] = [*map(int, whole_parts), int(float(fraction) * 1e6 + 0.5)]
    names = "year", "month", "day", "hour", "minute", "second", "microsecond"
    return like.replace(**dict(zip(names, parts, strict=True)))


def shown(value: Any) -> str:
    """A coordinate's value, briefly."""
    value = np.asarray(value)[()]
    if isinstance(value, np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, np.floating):
        return f"{value:.6g}"
    return str(value).removesuffix(" 00:00:00")


def _seconds(span: np.ndarray) -> np.ndarray:
    return span / np.timedelta64(1, "s") if span.dtype.kind == "m" else span.astype(float)


def _in_calendar(time: Any, calendar: str, year_zero: bool | None = None) -> Any:
    if getattr(time, "calendar", None) == calendar:
        return time
    t = pd.Timestamp(time) if isinstance(time, np.datetime64) else time
    parts = t.year, t.month, t.day, t.hour, t.minute, t.second, t.microsecond
    try:
        return cftime.datetime(*parts, calendar=calendar, has_year_zero=year_zero)
    except ValueError:
        return None


def duration(amount: float | str, dated: bool) -> float:
    """A length of time that a user gave, in the measure of `elapsed`."""
    number, unit = split_amount(amount)
    if dated != bool(unit):
        wanted = "a unit, as in '6 h'" if dated else "no unit, as the times are plain numbers"
        raise SettingsError(f"The length of time {amount!r} must have {wanted}.")
    return number * conversion(unit, "s")[0] if dated else number


def later(origin: Any, span: float) -> Any:
    """The time that is `span` after `origin`: the inverse of `elapsed`."""
    if isinstance(origin, np.datetime64):
        return origin + np.timedelta64(round(span * 1e6), "us")
    return origin + (timedelta(seconds=span) if hasattr(origin, "calendar") else span)


def find_times(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted time stands among ascending `known` ones, to rounding; -1 if nowhere."""
    offered = elapsed(known, known[0])
    slack = 1e-6 * np.diff(offered).min() if len(known) > 1 else 0.0
    return pd.Index(offered).get_indexer(elapsed(wanted, known[0]), "nearest", tolerance=slack)
