"""pandas DataFrames, with the headings of a CSV file."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from xda.errors import ObservationError
from xda.io.readers import headings
from xda.io.readers.cells import Column
from xda.io.readers.protocol import Reader, Source


def detect(source: Source) -> bool:
    return isinstance(source.data, pd.DataFrame)


def read(source: Source, *, columns: Mapping[str, str] | None = None) -> Iterator[xr.Dataset]:
    assert isinstance(source.data, pd.DataFrame)
    frame = source.data
    levels = [name for name in frame.index.names if name not in (None, "obs", *frame.columns)]
    frame = (frame.reset_index(levels) if levels else frame).rename(columns=str)
    found = [Column(name, "", [], [], source.path) for name in frame.columns]
    table = headings.Headings(source, found, dict(columns or {}))
    roles = table.roles
    if "date" in roles and "time" in roles:
        raise ObservationError(
            'The DataFrame has both a date and a time. Join them, or choose: columns={"date": ""}.'
        )
    if "date" in roles:
        roles["time"] = roles.pop("date")
    shared: dict[str, Any] = {
        role: _column(frame[one.name], role in headings.NUMERIC) for role, one in roles.items()
    }
    for name in table.rest:
        taken = name in headings.SPELLINGS or name in headings.RESERVED
        if name == "status" and frame[name].dtype.kind in "iu":
            taken = False  # A table that came from xda keeps its flags.
        shared[f"{name}_column" if taken else name] = _column(frame[name], False)
    yield from table.tables(shared, lambda column: _column(frame[column.name], True))


def _column(series: pd.Series, numeric: bool) -> xr.Variable:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    if numeric or (series.dtype.kind in "fiub" and series.hasnans):
        try:
            return xr.Variable("obs", pd.to_numeric(series).to_numpy(float, na_value=float("nan")))
        except (ValueError, TypeError) as error:
            raise ObservationError(
                f"The DataFrame's column {series.name!r} must hold numbers: {error}"
            ) from None
    if series.dtype.kind == "O":
        return xr.Variable("obs", series.to_numpy(object, na_value=""))
    return xr.Variable("obs", series.to_numpy())


READER = Reader("pandas", detect, read)
