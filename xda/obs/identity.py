"""What tells one observation from another, whatever else is in its table."""

from collections.abc import Collection, Mapping
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

from xda.kernels.random import scrambled
from xda.obs.table import VERTICAL_COLUMNS


def place_columns(state: xr.Dataset, columns: Collection[str]) -> list[str]:
    """Those of a table's columns that place an observation in a state."""
    places = {"lon", "lat", *VERTICAL_COLUMNS, *state.dims, *state.coords} - {"time", "obs"}
    return [name for name in columns if name in places]


def hash_rows(columns: Mapping[str, np.ndarray], size: int) -> np.ndarray:
    """A uint64 (size,) from each row's numbers and text. A missing value counts as no column."""
    hashes = np.zeros(size, np.uint64)
    for name, column in columns.items():
        if column.dtype.kind in "fiu":  # 3 * 0.1 and 0.3 are one time
            column = column.astype(float).round(9) + 0.0
            hashed, present = scrambled(column.view(np.uint64)), column == column
        else:
            column = column.astype(object) if column.dtype.kind == "U" else column
            hashed, present = pd.util.hash_array(column), pd.notna(column)
        hashes += scrambled(hashed ^ _salt(name)) * present
    return hashes


@cache
def _salt(name: str) -> np.ndarray:
    return pd.util.hash_array(np.array([name], object))


def repeats(hashes: np.ndarray) -> np.ndarray:
    """For each of (n,), how often it has come before."""
    order = np.argsort(hashes, kind="stable")
    ascending, counts = hashes[order], np.empty(len(hashes), np.int64)
    counts[order] = np.arange(len(hashes)) - np.searchsorted(ascending, ascending)
    return counts
