"""Two xarray operations without their checks, which cost as much as a small model's analysis.

This is the only module that relies on xarray's internals.
"""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import xarray as xr


def is_chunked(variable: xr.Variable) -> bool:
    """`variable.chunks is not None`."""
    return isinstance(variable._data, da.Array)


def with_values(like: xr.Dataset, values: Mapping[Any, Any]) -> xr.Dataset:
    """`like.copy(data=values)`, for some of its data variables. Shapes must be unchanged."""
    variables = dict(like.variables)
    for name, old in variables.items():
        if name in values:
            variables[name] = xr.Variable(old.dims, values[name], old.attrs, old.encoding, True)
        elif not isinstance(old, xr.IndexVariable):
            variables[name] = old._replace()
    return like._replace(variables)
