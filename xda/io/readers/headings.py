"""What the columns of a CSV file or a DataFrame mean, from their headings."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import xarray as xr

from xda.errors import ObservationError, SettingsError, suggest
from xda.io.readers.cells import Column
from xda.io.readers.cf.datums import datum
from xda.io.readers.cf.variables import name_words
from xda.io.readers.cf.verticals import names_a_level
from xda.io.readers.flags import has_flag_name
from xda.io.readers.protocol import Source, match_name
from xda.obs.table import VERTICAL_COLUMNS

UNIX_TIME = ("unixtime", "epoch", "epochtime")
#: The headings of each role, in lower case and without punctuation.
SPELLINGS = {
    "quantity": ("quantity", "variable", "parameter"),
    "value": ("value", "obsvalue", "observation"),
    "error": ("error", "obserror", "err", "uncertainty", "errorstd"),
    "units": ("units", "unit"),
    "lon": ("lon", "longitude", "long", "lng", "londeg", "decimallongitude"),
    "lat": ("lat", "latitude", "latdeg", "decimallatitude"),
    "depth": ("depth", "depthm", "deph", "sensordepth"),
    "height": ("height", "altitude", "heightm", "altitudem"),
    "pressure": ("pressure",),
    "height_above_ground": ("heightaboveground", "heightagl", "heightaglm"),
    "time": ("time", "datetime", "timestamp", "timeutc", "datetimeutc", "validtime", *UNIX_TIME),
    "date": ("date", "dateutc"),
}
NUMERIC = ("value", "error", "lon", "lat", *VERTICAL_COLUMNS)
RESERVED = ("obs", "status", "longitude", "latitude", "vertical_units")
#: The headings of the parts of a time. NDBC's MM is the month, and its mm the minute.
_CALENDAR = {
    "year": ("year", "yr", "yyyy", "yy"),
    "month": ("month", "mon", "mo"),
    "day": ("day", "dy", "dd"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min", "mn", "mi"),
    "second": ("second", "sec", "ss"),
}
_DECIBARS = re.compile(r"(?i)d(eci)?bars?|db")
_SEA_PRESSURE = r"(ctd|sea|water|seawater)pre?s(sure)?"
_WHEN = {"time", "date", "datetime", "timestamp", "year", "yyyy", "yyyymmdd", "doy", "juld", "mjd"}


def heading_key(name: str) -> str:
    """A heading without its letter case and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def calendar_parts(names: Iterable[str]) -> dict[str, str | None]:
    """The heading, if any, of each part of a time from the year down; nothing without a day."""
    names = list(names)
    twins = [name for name in names if heading_key(name) == "mm"]
    parts: dict[str, str | None] = {}
    for part, spellings in _CALENDAR.items():
        name = next((n for one in spellings for n in names if heading_key(n) == one), None)
        if name is None and part in ("month", "minute") and twins:
            name = twins.pop(0)
        # Without an hour, "min" is a minimum.
        parts[part] = name if all(parts.values()) else None
    return parts if parts["day"] else {}


class Headings:
    """A table's columns, sorted by what they hold."""

    def __init__(self, source: Source, columns: list[Column], named: dict[str, str]) -> None:
        self.source, self.named = source, named
        self.rest: dict[str, Column] = {}
        for column in columns:
            if self.rest.setdefault(column.name, column) is not column:
                raise ObservationError(
                    f"{source.path} has two columns named {column.name!r}. Rename one."
                )
        self.roles = _assign_roles(source, self.rest, named)
        # In a table with a column for each quantity: those columns, and the ones of their errors.
        wide = [] if "value" in self.roles else _wide_quantities(source, self.rest)
        self.measured = {name: self.rest.pop(name) for name in wide}
        self.errors: dict[str, Column] = {}
        for name in wide:
            if other := _error_heading(name, self.rest):
                self.errors[name] = self.rest.pop(other)

    def tables(
        self, shared: dict[str, Any], numbers: Callable[[Column], xr.Variable]
    ) -> Iterator[xr.Dataset]:
        """The one table, or one for each measured column. All have the columns `shared`."""
        self._report_unused(shared)
        if "value" in self.roles:
            yield xr.Dataset(shared | _long_quantity(self.source, self.roles))
        for name, column in self.measured.items():
            table = {"quantity": name, "value": numbers(column)}
            if name in self.errors:
                table["error"] = numbers(self.errors[name])
            yield xr.Dataset(shared | table)

    def place_by_pressure(self) -> None:
        """A pressure in decibars is a level in the sea. Call this once the units are known."""
        if {*self.roles, *self.named} & {*VERTICAL_COLUMNS}:
            return
        columns = (self.rest | self.measured).values()
        found = list(filter(_is_sea_pressure, columns))
        if len(found) == 1:
            self.roles["pressure"] = found[0]
            self.rest.pop(found[0].name, None)

    def _report_unused(self, shared: dict[str, Any]) -> None:
        """Say if the rows lack a level or a time that some column seems to hold."""
        settled = {*shared, *self.named}
        names = [name for name in self.rest if not has_flag_name(name, self.rest[name].units)]
        if "lon" in shared and not settled & {*VERTICAL_COLUMNS} and "z" not in self.named:
            levels = [name for name in names if _may_be_level(name, shared.get(name))]
            if levels:
                self.source.remark(
                    f"xda cannot tell whether the column {levels[0]!r} is the data's position, "
                    f'so they have no level. Say so, as in columns={{"depth": "{levels[0]}"}}, '
                    '"height" (up from sea level) or "pressure", or give a name of "".'
                )
        for role in self.roles.keys() & {"depth", "height"} - self.named.keys():
            for name in names:
                if _contradicts(self.rest[name], shared.get(name), shared[role]):
                    self.source.remark(
                        f"{self.roles[role].name!r} is taken as the {role} of the data, but by "
                        f"{name!r} it may be that of the sensor or the sea floor. Name the level, "
                        f'as in columns={{"{role}": "{self.roles[role].name}"}} or "pressure".'
                    )
        dates = [name for name in names if name_words(name) & _WHEN]
        dates += filter(None, [calendar_parts(names).get("hour")])
        if dates and not settled & {"time", "date"}:
            self.source.remark(
                f"the observations have no time, though the column {dates[0]!r} may hold it. Say "
                f'so, as in columns={{"time": "{dates[0]}"}}, or give a name of "".'
            )


def _is_sea_pressure(column: Column) -> bool:
    is_named = names_a_level(column.name) or re.fullmatch(_SEA_PRESSURE, heading_key(column.name))
    return bool(is_named and _DECIBARS.fullmatch(column.units))


def _contradicts(column: Column, values: xr.Variable | None, level: xr.Variable) -> bool:
    """Whether a column shows that the level is not the data's. WOCE's DEPTH is the sea floor's."""
    if values is None or values.dtype.kind not in "fiu":
        return False
    if _is_sea_pressure(column):
        return bool((abs(abs(level) - values) > 15 + 0.1 * values).mean() > 0.5)
    return datum(xr.DataArray(0, name=column.name)) == "sensor"


def _may_be_level(name: str, column: xr.Variable | None) -> bool:
    if column is None or column.dtype.kind not in "fiu":
        return False
    if name_words(name) & {"pres", "press", "pressure"} and names_a_level(name):
        # A barometer on the ground reads over 500 hPa, or about 30 inches of mercury.
        scale = 100 if column.attrs.get("units") == "Pa" else 1
        return bool(((column > 35 * scale) & (column < 500 * scale)).any() or (column < 20).any())
    # PANGAEA's "Depth water" and ISMN's depth_from may be levels; "water depth" is not.
    return bool(re.match(r"(?i)z$|(depth|height|altitude)[\W_]", name)) or names_a_level(name)


def _assign_roles(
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
    settled = {*named, *(VERTICAL_COLUMNS if roles.keys() & VERTICAL_COLUMNS else ())}
    is_long = "value" in roles or any(heading_key(name) in SPELLINGS["value"] for name in rest)
    wanted = () if is_long else source.wanted or ()
    for role, spellings in SPELLINGS.items():
        names = [
            name for name in rest if heading_key(name) in spellings and not match_name(name, wanted)
        ]
        if role in settled or not names:
            continue
        names = [name for name in names if heading_key(name) == role] or names
        if len(names) > 1:
            raise ObservationError(
                f"{source.path}: any of {names} could be the {role}. "
                f'Choose, as in columns={{"{role}": "{names[0]}"}}.'
            )
        roles[role] = rest.pop(names[0])
    if len(vertical := [role for role in VERTICAL_COLUMNS if role in roles]) > 1:
        raise ObservationError(
            f"{source.path} has both {' and '.join(vertical)}. Choose the vertical position, "
            f'as in columns={{"{vertical[0]}": "{roles[vertical[0]].name}"}}.'
        )
    return roles


def _error_heading(name: str, headings: Iterable[str]) -> str | None:
    own = {heading_key(name) + suffix for suffix in SPELLINGS["error"]}
    return next((other for other in headings if heading_key(other) in own), None)


def _holds_numbers(column: Column) -> bool:
    # The first cell may be a unit.
    present = set(column.blanked().cells[len(column.cells) > 1 :]) - {""}
    number = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
    return bool(present) and all(map(number.fullmatch, present))


def _wide_quantities(source: Source, rest: dict[str, Column]) -> list[str]:
    """The columns that hold observations, in a table with one for each quantity."""
    if source.survey:
        others = {_error_heading(name, rest) for name in rest} | {*calendar_parts(rest).values()}
        others |= {name for name, column in rest.items() if has_flag_name(name, column.units)}
        return [
            name
            for name, column in rest.items()
            if name not in others and heading_key(name) not in _CALENDAR and _holds_numbers(column)
        ]
    if source.wanted is None:
        raise ObservationError(
            f"{source.path} has no 'value' column. Say which columns hold observations, and of "
            f'what, as in quantities={{"column": "state variable"}}. Its columns: {list(rest)}.'
        )
    return source.choose(rest)


def _long_quantity(source: Source, roles: dict[str, Column]) -> dict[str, Any]:
    if "quantity" in roles:
        return {}
    if source.wanted is None or len(source.wanted) != 1:
        raise ObservationError(
            f"{source.path} has no 'quantity' column. Add one, or say what was observed, "
            f'as in quantities={{"{roles["value"].name}": "state variable"}}.'
        )
    return {"quantity": source.wanted[0]}
