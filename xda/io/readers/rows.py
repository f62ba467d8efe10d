"""From arrays on any dimensions to rows, and what each row of a reader's table says of itself."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.obs.status import Status, flag_attributes

#: For each ragged dimension, the dimension of its owners and each element's place along that.
Links = Mapping[Hashable, tuple[Hashable, np.ndarray]]
#: Gives a variable's value at each row.
Gather = Callable[[xr.Variable], xr.Variable]
#: The share of a table's rows that can be faulty by accident.
MOST_STRAY = 0.05


def are_stray(faulty: int, total: int) -> bool:
    """Whether so few rows are faulty that it is an accident, and no misreading of the file."""
    return faulty <= max(1, MOST_STRAY * total) and 2 * faulty < total


def status_column(flagged: np.ndarray, reason: Status = Status.PROVIDER_FLAG) -> xr.Variable:
    status = np.where(flagged, reason, Status.USED).astype(np.int8)
    return xr.Variable("obs", status, flag_attributes())


def reachable(dims: Iterable[Hashable], links: Links) -> list[Hashable]:
    """These dimensions and those of their owners, each after the one it owns."""
    found = list(dims)
    for dim in found:
        if dim in links and links[dim][0] not in found:
            found.append(links[dim][0])
    return found


def gatherer(present: xr.Variable, links: Links) -> Gather:
    """A function that gives a variable's value at each element that is `present`.

    It indexes and never broadcasts, so padding costs nothing.
    """
    places = np.nonzero(np.atleast_1d(present.values))
    index, size = dict(zip(present.dims, places, strict=False)), len(places[0])
    for dim in reachable(present.dims, links):
        if dim in links and links[dim][0] not in index:
            index[links[dim][0]] = links[dim][1][index[dim]]

    def gather(column: xr.Variable) -> xr.Variable:
        # Any other dimension has length one.
        values = column.values[tuple(index.get(dim, 0) for dim in column.dims)]
        return xr.Variable("obs", np.broadcast_to(values, size), column.attrs)

    return gather


def flatten(
    columns: Mapping[str, Any],
    flags: Iterable[xr.Variable] = (),
    *,
    present: xr.Variable | None = None,
    links: Links | None = None,
) -> xr.Dataset:
    """A row for each element that is `present` (by default, has a value), flagged by any flag.

    Columns are Variables or scalars.
    """
    present = columns["value"].notnull() if present is None else present
    gather, size = gatherer(present, links or {}), int(present.values.sum())
    flagged = np.zeros(size, bool)
    for flag in flags:
        flagged |= gather(flag).values
    table = {
        name: gather(column) if isinstance(column, xr.Variable) else column
        for name, column in columns.items()
        if isinstance(column, xr.Variable) or column not in (None, "")
    }
    return xr.Dataset(table | {"status": status_column(flagged)})


def flagged_rows(table: xr.Dataset) -> np.ndarray:
    status = table["status"].values if "status" in table else 0
    return np.broadcast_to(np.asarray(status) >= Status.PROVIDER_FLAG, table.sizes["obs"])


def usable_rows(table: xr.Dataset) -> np.ndarray:
    return ~flagged_rows(table) & pd.notna(table["value"].values)


def row_units(table: xr.Dataset) -> np.ndarray:
    units = table["units"].values.astype(str) if "units" in table else np.array("")
    units = np.where(units == "", str(table["value"].attrs.get("units", "")), units)
    return np.broadcast_to(units, table.sizes["obs"])
