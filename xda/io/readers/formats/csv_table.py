"""CSV and other delimited text, with a row per observation or a column per quantity."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xda.errors import ObservationError, SettingsError, warn
from xda.io.readers import cells, headings
from xda.io.readers.cells import Column
from xda.io.readers.delimited import split_table
from xda.io.readers.headings import heading_key
from xda.io.readers.protocol import Reader, Source
from xda.io.readers.rows import are_stray, status_column
from xda.obs.status import Status

_HEMISPHERES = {"lon": "EW", "lat": "NS"}
_CALENDAR_RANGES = {
    "year": (0, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 60),
}
_LIKELY_FILLS = (-999.0, -999.9, -9999.0, -99999.0)


def read(
    source: Source,
    *,
    columns: Mapping[str, str] | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    missing: Sequence[str | float] | str | float = (),
    encoding: str | None = None,
) -> Iterator[xr.Dataset]:
    """Read a table; the options are described under `open_observations`."""
    if decimal not in (None, ".", ","):
        raise SettingsError(f'decimal must be "." or ",", not {decimal!r}.')
    if delimiter is not None and len(delimiter) != 1:
        raise SettingsError(f"delimiter must be one character, not {delimiter!r}.")
    path, named = source.path, dict(columns or {})
    expected = [*(source.wanted or ()), *named.values(), "x", "y"]
    known = {heading_key(name) for name in expected if name}
    known.update(*headings.SPELLINGS.values())
    text = source.text(encoding)
    found, delimiter = split_table(path, text, lambda name: heading_key(name) in known, delimiter)
    table = headings.Headings(source, found, named)
    numeric = [table.roles[role] for role in headings.NUMERIC if role in table.roles]
    numeric += table.measured.values()
    markers = [missing] if isinstance(missing, str | int | float) else list(missing)
    lines = found[0].lines
    if _has_units_row(found, numeric, markers):
        lines = lines[1:]
        for group in (table.roles, table.measured, table.errors, table.rest):
            group.update({name: _lift_units(column) for name, column in group.items()})

    table.place_by_pressure()
    marks = set().union(*(cells.decimal_marks(column.cells) for column in numeric))
    usual = None if delimiter == ";" else "."  # semicolons often go with decimal commas
    if len(marks) > 1 and decimal is None:  # NOAA's ISD writes 12.3 with the flag 1 as "+0123,1".
        odd = next(column for column in numeric if cells.decimal_marks(column.cells) == {","})
        raise odd.refuse(
            next(cell for cell in odd.cells if "," in cell),
            "has a comma, but other columns have decimal points. If it joins a value and a code, "
            "split the column; otherwise write all numbers alike.",
        )
    if marks:
        usual = marks.pop()
    parser = _Parser(decimal, usual, markers, time_format, dayfirst)
    shared = _shared_columns(table.roles, table.rest, parser)
    unnamed = _unnamed_rows(table.roles["quantity"]) if "quantity" in table.roles else []
    if found[0].faulty:
        shared["status"] = status_column(np.isin(lines, [*found[0].faulty]), Status.OUT_OF_RANGE)
    for one in table.tables(shared, parser.variable):
        yield one.drop_isel(obs=unnamed) if unnamed else one


def _unnamed_rows(column: Column) -> list[int]:
    """The few rows that name no quantity, and so have no place in a table."""
    rows = [row for row, cell in enumerate(column.cells) if not cell]
    if rows and not are_stray(len(rows), len(column.cells)):
        raise column.refuse("", "does not name a quantity. Fill it in.")
    if rows:
        warn(str(column.refuse("", f"does not name a quantity. {len(rows)} such are left out.")))
    return rows


def _has_units_row(found: list[Column], numeric: list[Column], missing: list[Any]) -> bool:
    """Whether the first row has no number or date, and has words where there should be numbers."""
    if not found[0].cells or found[0].lines[0] in found[0].faulty:
        return False
    for column in found:
        cell = column.cells[0]
        is_scale = re.fullmatch(r"1|1[eE]-\d+|0\.001", cell) is not None
        if not is_scale and re.match(r"[-+\u2212]?[.,]?\d(?!/[a-zA-Z]|0[\^*])", cell):
            return False
    first = {column.cells[0] for column in numeric}
    words = {cell for cell in first if cell.lower() not in cells.MISSING and cell not in missing}
    return first == {"-"} or any(not cell[0].isdigit() or "/" in cell for cell in words)


def _lift_units(column: Column) -> Column:
    units = column.cells[0].strip("[]")
    if units.startswith("(") and units.endswith(")"):
        units = units[1:-1]
    units = column.units if units.lower() in cells.MISSING else units
    return replace(column, units=units, cells=column.cells[1:], lines=column.lines[1:])


@dataclass(frozen=True)
class _Parser:
    """Turns columns into arrays, by the conventions of one file."""

    decimal: str | None
    usual_decimal: str | None
    missing: list[str | float]
    time_format: str | None
    dayfirst: bool | None

    def numbers(self, column: Column, stray: bool = False) -> np.ndarray:
        values = cells.numbers(
            column.blanked(self.missing), self.decimal, self.usual_decimal, stray
        )
        fills = [marker for marker in self.missing if not isinstance(marker, str)]
        return np.where(np.isin(values, fills), np.nan, values)

    def variable(self, column: Column) -> xr.Variable:
        values = self.numbers(column, stray=True)
        if (suspects := np.flatnonzero(np.isin(values, _LIKELY_FILLS))).size:
            advice = (
                f"was read as a number. If it means none, set missing=[{values[suspects[0]]:g}]."
            )
            warn(str(column.refuse(column.cells[suspects[0]], advice)))
        return _variable(values, column.units)

    def extra(self, column: Column) -> xr.Variable:
        """Numbers if that loses nothing, as it would for the station 00123; otherwise text."""
        if not any(re.match(r"0\d+$|\d{16,}$|\d+[dDeE]\d+$", cell) for cell in set(column.cells)):
            try:
                values = self.numbers(column)
            except ObservationError:
                pass
            else:
                whole = all(cell.lstrip("-").isdigit() for cell in column.cells)
                whole = whole and bool(np.isfinite(values).all())
                return _variable(values.astype(np.int64) if whole else values, column.units)
        return _variable(np.array(column.cells, dtype=object), column.units)

    def times(self, column: Column) -> np.ndarray:
        units = self.time_format or column.units
        is_unix = heading_key(column.name) in headings.UNIX_TIME
        if is_unix and not self.time_format and " since " not in units:
            units = "seconds since 1970-01-01"
        if " since " in units:
            return cells.elapsed(column, self.numbers(column, stray=True), units)
        column = column.blanked(self.missing)
        first = next(filter(None, column.cells), "")
        is_date = self.time_format or "date" in heading_key(column.name)
        if not is_date and re.fullmatch(r"-?\d+([.,]\d*)?(e.\d+)?", first):
            return self.numbers(column, stray=True)  # A model's own clock.
        return cells.dates(column, self.time_format, self.dayfirst)


def _variable(values: np.ndarray, units: str) -> xr.Variable:
    return xr.Variable("obs", values, {"units": units} if units else {})


def _shared_columns(
    roles: dict[str, Column], rest: dict[str, Column], parser: _Parser
) -> dict[str, Any]:
    """The columns that do not depend on the quantity."""
    shared: dict[str, Any] = {}
    for role, column in roles.items():
        if role in ("quantity", "units"):
            shared[role] = ("obs", np.array(column.cells, dtype=object))
        elif role in _HEMISPHERES:
            shared[role] = parser.variable(cells.signed(column, _HEMISPHERES[role]))
        elif role not in ("time", "date"):
            shared[role] = parser.variable(column)
    if clock := _time_column(roles, rest, parser.missing):
        shared["time"] = ("obs", parser.times(clock))
    for name, column in rest.items():
        name = re.sub(r"^\W|/", "_", name)  # NetCDF does not allow these.
        # A column that was denied its role must not regain it through its name.
        taken = name in headings.SPELLINGS or name in shared or name in headings.RESERVED
        shared[f"{name}_column" if taken else name] = parser.extra(column)
    return shared


def _time_column(
    roles: dict[str, Column], rest: dict[str, Column], missing: list[Any]
) -> Column | None:
    """The time, joined up if the file spreads it over several columns."""
    date, time = roles.get("date"), roles.get("time")
    if date and time:
        if not re.match(r"\d\d?:\d\d|\d{4}$", next(filter(None, time.cells), "00:00")):
            rest[date.name] = date
            return time
        pairs = zip(date.blanked().cells, time.blanked().cells, strict=True)
        return replace(date, cells=[f"{day} {hour}" if day and hour else "" for day, hour in pairs])
    parts = headings.calendar_parts(rest)
    if date or time or not parts:
        return date or time
    year = rest[str(parts["year"])]
    zeros = ["0"] * len(year.cells)
    fields = []
    for part, name in parts.items():
        written = rest[name].blanked(missing).cells if name else zeros
        fields.append([re.sub(r"\.0*$", "", cell) for cell in written])
        if not _is_calendar_part(part, fields[-1]):
            return None
    layout = "{}-{:0>2}-{:0>2} {:0>2}:{:0>2}:{:0>2}"
    rows = zip(*fields, strict=True)
    return replace(year, cells=[layout.format(*row) if all(row) else "" for row in rows])


def _is_calendar_part(part: str, written: list[str]) -> bool:
    """Whether all but stray cells are valid. `dd` is also the direction of the wind."""
    low, high = _CALENDAR_RANGES[part]
    number = re.compile(r"\d+(\.\d+)?" if part == "second" else r"\d+")
    valid = {one for one in set(written) if number.fullmatch(one) and low <= float(one) <= high}
    faulty = sum(cell not in valid for cell in written if cell)
    return not faulty or are_stray(faulty, sum(map(bool, written)))


READER = Reader("csv", lambda source: source.is_text, read, generality=100)
