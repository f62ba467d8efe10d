"""CSV and other delimited text, with a row per observation or a column per quantity."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from xda.errors import ObservationError, SettingsError, suggest, warn
from xda.io.readers import cells
from xda.io.readers.cells import Column
from xda.io.readers.delimited import split_table
from xda.io.readers.protocol import Reader, Source, match_name
from xda.io.text import read_text

_UNIX_TIME = ("unixtime", "epoch", "epochtime")
#: The headings of each role, in lower case and without punctuation.
SPELLINGS = {
    "quantity": ("quantity", "variable", "parameter"),
    "value": ("value", "obsvalue", "observation"),
    "error": ("error", "obserror", "err", "uncertainty", "errorstd"),
    "units": ("units", "unit"),
    "lon": ("lon", "longitude", "long", "lng", "londeg", "decimallongitude"),
    "lat": ("lat", "latitude", "latdeg", "decimallatitude"),
    "depth": ("depth", "depthm"),
    "height": ("height", "altitude", "heightm", "altitudem"),
    "pressure": ("pressure",),
    "time": ("time", "datetime", "timestamp", "timeutc", "datetimeutc", "validtime", *_UNIX_TIME),
    "date": ("date", "dateutc"),
}
_VERTICAL = ("depth", "height", "pressure")
NUMERIC = ("value", "error", "lon", "lat", *_VERTICAL)
RESERVED = ("obs", "status", "longitude", "latitude", "vertical_units")
_HEMISPHERES = {"lon": "EW", "lat": "NS"}
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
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
    known = {_key(name) for name in (*(source.wanted or ()), *named.values(), "x", "y") if name}
    known.update(*SPELLINGS.values())
    text = read_text(path, encoding)
    found, delimiter = split_table(path, text, lambda name: _key(name) in known, delimiter)
    rest = _by_name(path, found)
    roles = assign_roles(source, rest, named)

    measured: dict[str, Column] = {}
    errors: dict[str, Column] = {}
    if "value" not in roles:
        measured = {name: rest.pop(name) for name in wide_quantities(source, rest)}
        for name in measured:
            if other := error_heading(name, rest):
                errors[name] = rest.pop(other)
    groups = roles, measured, errors, rest
    numeric = [*(roles[role] for role in NUMERIC if role in roles), *measured.values()]
    markers = [missing] if isinstance(missing, str | int | float) else list(missing)
    if _has_units_row(found, numeric, markers):
        for group in groups:
            group.update({name: _lift_units(column) for name, column in group.items()})

    marks = set().union(*(cells.decimal_marks(column.cells) for column in numeric))
    usual = marks.pop() if len(marks) == 1 else None if delimiter == ";" else "."
    parser = _Parser(decimal, usual, markers, time_format, dayfirst)
    shared = _shared_columns(roles, rest, parser)
    if "value" in roles:
        yield xr.Dataset(shared | long_quantity(source, roles))
    for name, column in measured.items():
        table = {"quantity": name, "value": parser.variable(column)}
        if name in errors:
            table["error"] = parser.variable(errors[name])
        yield xr.Dataset(shared | table)


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _by_name(path: Path, found: list[Column]) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for column in found:
        if columns.setdefault(column.name, column) is not column:
            raise ObservationError(f"{path} has two columns named {column.name!r}. Rename one.")
    return columns


def assign_roles(
    source: Source, rest: dict[str, Column], named: dict[str, str]
) -> dict[str, Column]:
    """Move the columns that have a meaning out of `rest`. A role named "" is left unfilled."""
    roles = {}
    for role, name in named.items():
        if name and (heading := match_name(name, rest)) is None:
            raise ObservationError(f"{source.path} has no column {name!r}. {suggest(name, rest)}")
        if role not in SPELLINGS and role not in ("x", "y", "z"):
            raise SettingsError(f"columns has the key {role!r}. {suggest(role, SPELLINGS)}")
        if name:
            roles[role] = rest.pop(str(heading))
    settled = {*named, *(_VERTICAL if roles.keys() & _VERTICAL else ())}
    is_long = "value" in roles or any(_key(name) in SPELLINGS["value"] for name in rest)
    wanted = () if is_long else source.wanted or ()
    for role, spellings in SPELLINGS.items():
        names = [name for name in rest if _key(name) in spellings and not match_name(name, wanted)]
        if role in settled or not names:
            continue
        names = [name for name in names if _key(name) == role] or names
        if len(names) > 1:
            raise ObservationError(
                f"{source.path}: any of {names} could be the {role}. "
                f'Choose, as in columns={{"{role}": "{names[0]}"}}.'
            )
        roles[role] = rest.pop(names[0])
    if len(vertical := [role for role in _VERTICAL if role in roles]) > 1:
        raise ObservationError(
            f"{source.path} has both {' and '.join(vertical)}. Choose the vertical position, "
            f'as in columns={{"{vertical[0]}": "{roles[vertical[0]].name}"}}.'
        )
    return roles


def error_heading(name: str, headings: Iterable[str]) -> str | None:
    """The column that holds the errors of the column `name`."""
    own = {_key(name) + suffix for suffix in SPELLINGS["error"]}
    return next((other for other in headings if _key(other) in own), None)


def _holds_numbers(column: Column) -> bool:
    # The first cell may be a unit.
    present = set(column.blanked().cells[len(column.cells) > 1 :]) - {""}
    number = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
    return bool(present) and all(map(number.fullmatch, present))


def wide_quantities(source: Source, rest: dict[str, Column]) -> list[str]:
    """The columns that hold observations, in a table with one for each quantity."""
    if source.survey:
        others = {error_heading(name, rest) for name in rest}
        return [
            name
            for name, column in rest.items()
            if name not in others and _key(name) not in _CALENDAR and _holds_numbers(column)
        ]
    if source.wanted is None:
        raise ObservationError(
            f"{source.path} has no 'value' column. Say which columns hold observations, and of "
            f'what, as in quantities={{"column": "state variable"}}. Its columns: {list(rest)}.'
        )
    return source.choose(rest)


def long_quantity(source: Source, roles: dict[str, Column]) -> dict[str, Any]:
    if "quantity" in roles:
        if "" in roles["quantity"].cells:
            raise roles["quantity"].refuse("", "does not name a quantity. Fill it in.")
        return {}
    if source.wanted is None or len(source.wanted) != 1:
        raise ObservationError(
            f"{source.path} has no 'quantity' column. Add one, or say what was observed, "
            f'as in quantities={{"{roles["value"].name}": "state variable"}}.'
        )
    return {"quantity": source.wanted[0]}


def _has_units_row(found: list[Column], numeric: list[Column], missing: list[Any]) -> bool:
    """Whether the first row has no number or date, and has words where there should be numbers."""
    if not found[0].cells:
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
    units = column.cells[0].strip("[]") or column.units
    if units.startswith("(") and units.endswith(")"):
        units = units[1:-1]
    units = "" if units.lower() in cells.MISSING else units
    return replace(column, units=units, cells=column.cells[1:], lines=column.lines[1:])


@dataclass(frozen=True)
class _Parser:
    """Turns columns into arrays, by the conventions of one file."""

    decimal: str | None
    usual_decimal: str | None
    missing: list[str | float]
    time_format: str | None
    dayfirst: bool | None

    def numbers(self, column: Column) -> np.ndarray:
        values = cells.numbers(column.blanked(self.missing), self.decimal, self.usual_decimal)
        fills = [marker for marker in self.missing if not isinstance(marker, str)]
        return np.where(np.isin(values, fills), np.nan, values)

    def variable(self, column: Column) -> xr.Variable:
        values = self.numbers(column)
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
        if not self.time_format and " since " not in units and _key(column.name) in _UNIX_TIME:
            units = "seconds since 1970-01-01"
        if " since " in units:
            return cells.elapsed(column, self.numbers(column), units)
        column = column.blanked(self.missing)
        first = next(filter(None, column.cells), "")
        is_date = self.time_format or "date" in _key(column.name)
        if not is_date and re.fullmatch(r"-?\d+([.,]\d*)?(e.\d+)?", first):
            return self.numbers(column)  # A model's own clock.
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
    if clock := _time_column(roles, rest):
        shared["time"] = ("obs", parser.times(clock))
    for name, column in rest.items():
        name = re.sub(r"^\W|/", "_", name)  # NetCDF does not allow these.
        # A column that was denied its role must not regain it through its name.
        taken = name in SPELLINGS or name in shared or name in RESERVED
        shared[f"{name}_column" if taken else name] = parser.extra(column)
    return shared


def _time_column(roles: dict[str, Column], rest: dict[str, Column]) -> Column | None:
    """The time, joined up if the file spreads it over several columns."""
    date, time = roles.get("date"), roles.get("time")
    if date and time:
        if not re.match(r"\d\d?:\d\d|\d{4}$", next(filter(None, time.cells), "00:00")):
            rest[date.name] = date
            return time
        pairs = zip(date.blanked().cells, time.blanked().cells, strict=True)
        return replace(date, cells=[f"{day} {hour}" if day and hour else "" for day, hour in pairs])
    parts = {_key(name): column for name, column in rest.items() if _key(name) in _CALENDAR}
    if date or time or not parts.keys() >= set(_CALENDAR[:3]):
        return date or time
    zeros = ["0"] * len(parts["year"].cells)
    fields = [parts[name].blanked().cells if name in parts else zeros for name in _CALENDAR]
    layout = "{}-{:0>2}-{:0>2} {:0>2}:{:0>2}:{:0>2}"
    rows = zip(*fields, strict=True)
    return replace(parts["year"], cells=[layout.format(*row) if all(row) else "" for row in rows])


READER = Reader("csv", lambda source: source.is_text, read, generality=100)
