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
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise ObservationError(f"The DataFrame has two columns named {twice!r}. Rename one.")
    rest = {name: Column(name, "", [], [], source.path) for name in frame.columns}
    roles = headings.assign_roles(source, rest, dict(columns or {}))
    if "date" in roles and "time" in roles:
        raise ObservationError(
            'The DataFrame has both a date and a time. Join them, or choose: columns={"date": ""}.'
        )
    if "date" in roles:
        roles["time"] = roles.pop("date")
    measured = [] if "value" in roles else headings.wide_quantities(source, rest)
    errors = {name: headings.error_heading(name, rest) for name in measured}
    shared: dict[str, Any] = {
        role: _column(frame[one.name], role in headings.NUMERIC) for role, one in roles.items()
    }
    for name in rest:
        if name not in measured and name not in errors.values():
            taken = name in headings.SPELLINGS or name in headings.RESERVED
            if name == "status" and frame[name].dtype.kind in "iu":
                taken = False  # A table that came from xda keeps its flags.
            shared[f"{name}_column" if taken else name] = _column(frame[name], False)
    if "value" in roles:
        yield xr.Dataset(shared | headings.long_quantity(source, roles))
    for name, error in errors.items():
        own = {"quantity": name, "value": _column(frame[name], True)}
        yield xr.Dataset(shared | own | ({"error": _column(frame[error], True)} if error else {}))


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
