"""Numbers and times from the text of a table's cells. What is ambiguous is refused."""

import re
from calendar import monthrange
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import ObservationError, warn
from xda.io.readers.rows import MOST_STRAY, are_stray

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "nat", "-", "--"})


@dataclass(frozen=True)
class Column:
    """A column's cells, with the line of the file that each came from."""

    name: str
    units: str
    cells: Sequence[str]
    lines: Sequence[int]
    path: Path
    #: The lines that could not be read, which all the columns of a table share.
    faulty: set[int] = field(default_factory=set)

    def refuse(self, cell: str, problem: str) -> ObservationError:
        line = self.lines[self.cells.index(cell)]
        return ObservationError(
            f"{self.path}, line {line}: {cell!r} in column {self.name!r} {problem}"
        )

    def flag(self, odd: set[str], problem: str, advice: str) -> None:
        """Note the few rows that hold these cells as faulty. Many are refused."""
        rows = [row for row, cell in enumerate(self.cells) if cell in odd]
        if not rows:
            return
        first = self.cells[rows[0]]
        if not are_stray(len(rows), len(self.cells)):
            raise self.refuse(first, f"{problem}. {advice}")
        self.faulty.update(self.lines[row] for row in rows)
        warn(str(self.refuse(first, f"{problem}. {flagged_lines([self.lines[r] for r in rows])}")))

    def blanked(self, markers: Iterable[str | float] = ()) -> "Column":
        """This column with each marker of a missing value emptied."""
        gaps = MISSING | {str(marker).lower() for marker in markers}
        return replace(self, cells=["" if cell.lower() in gaps else cell for cell in self.cells])


def flagged_lines(lines: Sequence[int]) -> str:
    if len(lines) == 1:
        return "The row is flagged as out of range."
    more = ", ".join(map(str, lines[1:6])) + " and more" * (len(lines) > 6)
    return f"{len(lines)} such rows are flagged as out of range, also on line {more}."


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} '\u2019\xa0\u202f]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+\u2212]?{digits}(?:[eEdD][-+]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    decimal: str.maketrans(f"{decimal}\u2212dD", ".-ee", f"{grouping} '\u2019\xa0\u202f")
    for decimal, grouping in (".,", ",.")
}
_EITHER_WAY = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_HEMISPHERE = re.compile(r"([\d.,]+) ?°? ?([NSEW]?)", re.IGNORECASE)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal mark shown by the first cell that can be read only one way, if any."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = {mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)}
            if len(marks) == 1:
                return marks
    return set()


def numbers(
    column: Column, decimal: str | None, usual: str | None, stray: bool = False
) -> np.ndarray:
    """A blanked column as floats.

    `decimal` is the user's decimal mark, and `usual` the one that the rest of the file suggests.
    The latter can show that 1.234 is a fraction, but is too weak to make it a thousand.
    With `stray`, a few cells may be no numbers, and are then missing.
    """
    certain = decimal or next(iter(decimal_marks(column.cells)), None)
    mark = certain or usual
    if mark == ".":
        try:
            if "_" not in "".join(column.cells):  # Python alone reads 1_0 as ten.
                return np.array([float(cell or "nan") for cell in column.cells])
        except ValueError:
            pass
    parsed = {"": np.nan}
    odd = [
        cell
        for cell in column.cells
        if cell and not any(p.fullmatch(cell) for p in _NUMBER.values())
    ]
    if stray and odd and are_stray(len(odd), len(column.cells)):
        warn(str(column.refuse(odd[0], f"is not a number. {len(odd)} such are taken as missing.")))
        parsed |= dict.fromkeys(odd, np.nan)
    for cell in column.cells:
        if cell in parsed:
            continue
        if not certain and _EITHER_WAY.fullmatch(cell) and cell[-4] != mark:
            raise column.refuse(
                cell,
                f"is ambiguous: {cell[-4]!r} could mark decimals or thousands. "
                'Set decimal="." or decimal=",".',
            )
        if not _NUMBER[mark or "."].fullmatch(cell):
            raise column.refuse(
                cell,
                f"is not a number with the decimal mark {mark or '.'!r}. Correct it, or if it "
                f'stands for no value, set missing=["{cell}"].',
            )
        parsed[cell] = float(cell.translate(_TO_PYTHON[mark or "."]))
    return np.array([parsed[cell] for cell in column.cells], dtype=float)


def signed(column: Column, hemispheres: str) -> Column:
    """A column of degrees with 12.5S written as -12.5; `hemispheres` is "NS" or "EW"."""
    signs = {"": "", hemispheres[0]: "", hemispheres[1]: "-"}

    def sign(cell: str) -> str:
        match = _HEMISPHERE.fullmatch(cell)
        return signs[match[2].upper()] + match[1] if match and match[2].upper() in signs else cell

    cells = [cell if cell[-1:].isdigit() else sign(cell) for cell in column.cells]
    return replace(column, cells=cells)


_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)(.*)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4})(?!\d)(.*)")
_MONTH_NAME = re.compile(r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")
_ISO = re.compile(r"\d{4}-\d\d(?:-\d\d(?:[T ].*)?)?|\d{8}(?:[T ].*)?")
_GIVE_FORMAT = (
    'Correct it, or give its layout, as in time_format="%d/%m/%y %H:%M" or, for the day numbers '
    'of a spreadsheet, "days since 1899-12-30".'
)


def dates(column: Column, time_format: str | None, dayfirst: bool | None) -> np.ndarray:
    """A blanked column of written dates as datetime64 in UTC."""
    codes, unique = pd.factorize(np.array(column.cells, dtype=object))
    cells = list(unique)
    if time_format:
        try:
            times = pd.to_datetime(cells, format=time_format, utc=True, errors="coerce")
        except (ValueError, re.error) as error:
            raise ObservationError(f"time_format={time_format!r} is invalid: {error}") from error
    else:
        if dayfirst is None:
            dayfirst = _is_day_first(column, cells)
        texts = [_unambiguous(cell, dayfirst) for cell in cells]
        times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if (again := np.flatnonzero(times.isna() & np.array(texts, bool))).size:
            mixed = pd.Series(times).dt.as_unit("us")
            retried = pd.to_datetime(
                [texts[i] for i in again], format="mixed", utc=True, errors="coerce"
            )
            mixed.iloc[again] = retried.as_unit("us")
            times = pd.DatetimeIndex(mixed)
    unread = {cell for cell, absent in zip(cells, times.isna(), strict=True) if cell and absent}
    column.flag(unread, "is not a date that xda can read", _GIVE_FORMAT)
    return _common_resolution(times.tz_localize(None).to_numpy())[codes]


def elapsed(column: Column, values: np.ndarray, units: str) -> np.ndarray:
    """Numbers in CF units such as "days since 2000-01-01" as times."""
    try:
        variable = xr.Variable("obs", values, {"units": units})
        return xr.coders.CFDatetimeCoder().decode(variable).values
    except (ValueError, OverflowError) as error:
        raise ObservationError(
            f"{column.path}: column {column.name!r} cannot be read as {units!r}. "
            'Set time_format to its units, as in "milliseconds since 1970-01-01".'
        ) from error


def _common_resolution(times: np.ndarray) -> np.ndarray:
    """Nanoseconds, as xarray decodes times, unless the dates lie beyond their range."""
    years = times[~np.isnat(times)].astype("datetime64[Y]").astype(int) + 1970
    return times.astype("datetime64[ns]") if np.all((years > 1677) & (years < 2262)) else times


def _is_date(year: str, month: str, day: str) -> bool:
    return 1 <= int(month) <= 12 and 1 <= int(day) <= monthrange(int(year), int(month))[1]


def _is_day_first(column: Column, cells: list[str]) -> bool:
    matches = [match for cell in cells if (match := _YEAR_LAST.fullmatch(cell))]
    # An impossible date shows nothing of the order.
    matches = [m for m in matches if _is_date(m[3], m[1], m[2]) or _is_date(m[3], m[2], m[1])]
    days, months = ({m[0] for m in matches if int(m[place]) > 12} for place in (1, 2))
    day_first, month_first = (next((c for c in cells if c in s), None) for s in (days, months))
    if day_first and month_first:
        counts = [sum(cell in one for cell in column.cells) for one in (days, months)]
        if min(counts) == 1 and max(counts) >= 1 / MOST_STRAY:  # a slip, which is flagged later
            return counts[0] > counts[1]
        raise column.refuse(month_first, f"has the month first, unlike {day_first!r}.")
    doubtful = next((match[0] for match in matches if int(match[1]) != int(match[2])), None)
    if doubtful and not (day_first or month_first):
        raise column.refuse(
            doubtful, "could be day-first or month-first. Set dayfirst to true or false."
        )
    return day_first is not None


def _unambiguous(cell: str, dayfirst: bool) -> str:
    """The date in a form that pandas need not guess at, or nothing if it has none."""
    if _ISO.fullmatch(cell):
        return cell
    if match := _YEAR_FIRST.fullmatch(cell):
        year, month, day, rest = match.groups()
    elif match := _YEAR_LAST.fullmatch(cell):
        month, day, year, rest = match.groups()
        if dayfirst:
            day, month = month, day
    else:
        return cell if _MONTH_NAME.search(cell) and re.search(r"\d{4}", cell) else ""
    return f"{year}-{month:0>2}-{day:0>2}{rest}" if int(month) <= 12 else ""
