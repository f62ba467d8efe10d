"""Joining tables of observations whose columns differ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ObservationError
from xda.grid.units import conversion
from xda.obs.status import Status
from xda.obs.table import observations


def join_observations(tables: Sequence[xr.Dataset]) -> xr.Dataset:
    """Tables end to end. A column that some lack is missing there."""
    tables = [table for table in tables if table.sizes["obs"]] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    names = dict.fromkeys(str(name) for table in tables for name in table.variables)
    columns: dict[str, Any] = {name: _join_column(name, tables) for name in names if name != "obs"}
    joined = observations(**columns)
    if unselected := sum(table.attrs.get("unselected_rows", 0) for table in tables):
        joined.attrs["unselected_rows"] = unselected
    return joined


def _join_column(name: str, tables: Sequence[xr.Dataset]) -> xr.DataArray:
    present = [table[name] for table in tables if name in table.variables]
    shapes = [{dim: n for dim, n in column.sizes.items() if dim != "obs"} for column in present]
    if any(shape != shapes[0] for shape in shapes):
        raise ObservationError(f"The files' {name!r} differ in shape: {shapes}. Make them alike.")
    kinds = {"f" if column.dtype.kind in "biu" else column.dtype.kind for column in present}
    if name == "time" and len(kinds) > 1:
        raise ObservationError(
            "The files' times are of different kinds (dates, plain numbers, model calendars). "
            'Read them alike, for instance with time_format="days since 2000-01-01".'
        )
    as_text = len(kinds) > 1 or kinds <= set("UST") or isinstance(present[0].values.flat[0], str)
    gap: Any = "" if as_text else Status.USED if name == "status" else np.nan
    if not as_text and kinds <= set("mM"):
        gap = present[0].dtype.type("NaT", "ns")
    attrs = next((column.attrs for column in present if "units" in column.attrs), present[0].attrs)
    parts = []
    for table in tables:
        values = table[name].values if name in table.variables else gap
        units = table[name].attrs.get("units") if name in table.variables else None
        if units and units != attrs["units"] and not as_text:
            scale, offset = conversion(units, attrs["units"])
            values = scale * values + offset
        parts.append(np.broadcast_to(values, (table.sizes["obs"], *shapes[0].values())))
    joined = np.concatenate([part.astype(str) for part in parts] if as_text else parts)
    return xr.DataArray(joined, dims=("obs", *shapes[0]), attrs=attrs)
