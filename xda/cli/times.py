"""A run's times, from the keys of [run]."""

import datetime
import math
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd

from xda.cycling.schedule import MOST_CYCLES
from xda.errors import SettingsError

KEYS = ("times", "start", "end", "step", "cycles", "calendar")
_FORMS = ({"times"}, {"start", "end", "step"}, {"start", "step", "cycles"})
_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d))?)?)?Z?")


def run_times(table: dict[str, Any], calendar: str | None = None) -> np.ndarray:
    """The initial time and each window's end. `calendar` serves if the table names none."""
    given = set(table) & set(KEYS) - {"calendar"}
    if given not in _FORMS:
        raise SettingsError(
            "[run] needs `times`, or `start`, `end` and `step`, or `start`, `step` and `cycles`. "
            f"It has {', '.join(sorted(given)) or 'none of them'}."
        )
    calendar = table.get("calendar", calendar)
    if "times" in table:
        if not isinstance(table["times"], list) or len(table["times"]) < 2:
            raise SettingsError("run.times must list the initial time and at least one more.")
        times = [_time(value, calendar, "times") for value in table["times"]]
        _check_alike(times)
    else:
        times = _stepped(table, calendar)
    if "calendar" in table and _is_number(times[0]):
        raise SettingsError("run.calendar needs dates, but the times are plain numbers.")
    return np.array(times, "M8[us]" if isinstance(times[0], datetime.datetime) else None)


def _stepped(table: dict[str, Any], calendar: str | None) -> list[Any]:
    start = _time(table["start"], calendar, "start")
    step, months = _step(table["step"], start)
    if "end" in table:
        end = _time(table["end"], calendar, "end")
        _check_alike([start, end])
        if months:
            steps = (12 * (end.year - start.year) + end.month - start.month) / months
        else:
            steps = (end - start) / step
        cycles = round(steps)
        whole = abs(steps - cycles) < 1e-9 * max(cycles, 1)
        if cycles < 1 or not whole or (months and _months_later(start, cycles * months) != end):
            raise SettingsError(
                f"run.end ({end}) must lie a whole number of steps of {table['step']!r} after "
                f"run.start ({start}). For uneven windows, list `times`."
            )
    else:
        cycles = table["cycles"]
    if type(cycles) is not int or not 1 <= cycles <= MOST_CYCLES:
        raise SettingsError(f"[run] must make from 1 to {MOST_CYCLES:,} cycles, not {cycles!r}.")
    try:
        if months:
            return [_months_later(start, n * months) for n in range(cycles + 1)]
        return [start + n * step for n in range(cycles + 1)]
    except OverflowError:
        raise SettingsError("[run] goes past the year 9999. Give a `calendar`.") from None


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _check_alike(times: list[Any]) -> None:
    if len(set(map(_is_number, times))) > 1:
        raise SettingsError("[run] mixes dates and plain numbers. Use one or the other.")


def _time(value: Any, calendar: str | None, key: str) -> Any:
    if _is_number(value):
        return value
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    # Parsed here, as 30 February is a date in some calendars.
    if not (match := _DATE.fullmatch(str(value).strip())):
        raise SettingsError(
            f'run.{key} takes numbers, or dates such as "2020-01-31T06:00", not {value!r}.'
        )
    fields: list[Any] = [int(part or 0) for part in match.groups()]
    try:
        if calendar is None:
            return datetime.datetime(*fields)
        options: dict[str, Any] = {"calendar": str(calendar) or "?"}
        return cftime.datetime(*fields, **options)
    except ValueError as error:
        raise SettingsError(
            f"run.{key} cannot be {value} in the {calendar or 'usual'!r} calendar: {error}"
        ) from None


def _step(value: Any, start: Any) -> tuple[Any, int]:
    """A fixed step, or else a number of calendar months."""
    if _is_number(start):
        if _is_number(value) and value > 0:
            return value, 0
        raise SettingsError(f"run.step must be a number above 0, as start is one, not {value!r}.")
    if isinstance(value, str) and re.search("[a-zA-Z:]", value):
        if match := re.fullmatch(r"([1-9]\d*) *(month|year)s?", value.strip()):
            return None, int(match[1]) * (12 if match[2] == "year" else 1)
        try:
            step = pd.Timedelta(re.sub(r"(?<![a-zA-Z])d\b", "D", value))
            if step >= pd.Timedelta(1, "us"):
                return step.to_pytimedelta(), 0
        except (ValueError, OverflowError):
            pass
    raise SettingsError(
        f'run.step must be a duration such as "6 h", "5 days" or "1 month", not {value!r}.'
    )


def _months_later(start: Any, months: int) -> Any:
    years, month = divmod(start.month - 1 + months, 12)
    try:
        return start.replace(year=start.year + years, month=month + 1)
    except ValueError:
        raise SettingsError(
            f"run.step: {start.year + years}-{month + 1:02} has no day {start.day}. "
            "Start earlier in the month, or list `times`."
        ) from None
