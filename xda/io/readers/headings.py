"""What the columns of a CSV file or a DataFrame mean, from their headings."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import xarray as xr

from xda.errors import ObservationError, SettingsError, suggest
from xda.io.readers.cells import Column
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
CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def heading_key(name: str) -> str:
    """A heading without its letter case and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


class Headings:
    """A table's columns, sorted by what they hold."""

    def __init__(self, source: Source, columns: list[Column], named: dict[str, str]) -> None:
        self.source = source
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
        if "value" in self.roles:
            yield xr.Dataset(shared | _long_quantity(self.source, self.roles))
        for name, column in self.measured.items():
            table = {"quantity": name, "value": numbers(column)}
            if name in self.errors:
                table["error"] = numbers(self.errors[name])
            yield xr.Dataset(shared | table)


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
        others = {_error_heading(name, rest) for name in rest}
        return [
            name
            for name, column in rest.items()
            if name not in others and heading_key(name) not in CALENDAR and _holds_numbers(column)
        ]
    if source.wanted is None:
        raise ObservationError(
            f"{source.path} has no 'value' column. Say which columns hold observations, and of "
            f'what, as in quantities={{"column": "state variable"}}. Its columns: {list(rest)}.'
        )
    return source.choose(rest)


def _long_quantity(source: Source, roles: dict[str, Column]) -> dict[str, Any]:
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
