"""What a dimension or variable is, from its CF metadata and then from its name."""

import re
from collections.abc import Callable, Collection, Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import StateError
from xda.grid.conventions import has_role

MEMBER_NAMES = ("member", "number", "ens", "ensemble", "realization")

# Names that many models share, tried where CF metadata are silent. Matched whole, in any case.
_SUFFIX = r"s?(_[a-z0-9]{1,3}|[a-z0-9]|cell|edge|vertex)?"
USUAL_NAMES = {
    "longitude": r"(nav_|geo|x|[tu])?(lon|long|longitude)" + _SUFFIX,
    "latitude": r"(nav_|geo|x|[tu])?(lat|latitude)" + _SUFFIX,
    "X": r"x([tuvqhcfg]|_\w+)?",
    "Y": r"y([tuvqhcfg]|_\w+)?",
    "time": r"(valid_)?time",
}

BIAS_OF = "bias_of"  # the attribute that ties an estimated bias to its variable

# Attributes by which one variable names others that describe the grid rather than the state.
_DESCRIBING: tuple[str, ...] = ("bounds", "climatology", "grid_mapping", "coordinates")
_DESCRIBING += ("node_coordinates", "face_coordinates", "edge_coordinates")


def attribute(variable: xr.Variable | xr.DataArray, name: str) -> str:
    """A text attribute, wherever xarray's decoding left it; empty if there is none."""
    value = variable.attrs.get(name, variable.encoding.get(name, ""))
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else str(value).strip()


def marked_as(variable: xr.Variable, role: str) -> bool:
    """Whether CF metadata give `variable` one of cf-xarray's roles, such as "longitude" or "Z"."""
    from cf_xarray.criteria import coordinate_criteria

    if attribute(variable, "standard_name") in ("grid_longitude", "grid_latitude"):
        return role == ("X" if "longitude" in attribute(variable, "standard_name") else "Y")
    return any(
        attribute(variable, key) in accepted for key, accepted in coordinate_criteria[role].items()
    )


def named_as(name: Hashable, role: str) -> bool:
    """Whether `name` is a usual name for `role`, or a model family's."""
    usual = re.fullmatch(USUAL_NAMES[role], str(name), re.IGNORECASE)
    return usual is not None or has_role(name, role)


def preferred(names: list[str], *preferences: Callable[[str], bool]) -> list[str]:
    """The names that are left by each preference in turn. One that none meets is passed over."""
    for prefers in preferences:
        names = [name for name in names if prefers(name)] or names
    return names


def member_dimension(state: xr.Dataset | xr.DataArray) -> str | None:
    """The dimension that counts ensemble members, or None for a single state."""
    if "member" in state.dims:
        return "member"
    marked = [
        str(coordinate.dims[0])
        for coordinate in state.coords.values()
        if coordinate.ndim == 1 and attribute(coordinate, "standard_name") == "realization"
    ]
    named = [str(dim) for dim in state.dims if str(dim).lower() in MEMBER_NAMES]
    candidates = sorted(set(marked or named))
    if len(candidates) > 1:
        raise StateError(
            f"Any of {', '.join(candidates)} could count the members. "
            f"Choose with .rename({candidates[0]}='member')."
        )
    return candidates[0] if candidates else None


def holds_dates(values: np.ndarray | xr.Variable) -> bool:
    """Whether these are datetime64 or cftime dates."""
    if values.dtype.kind == "M":
        return True
    if values.dtype.kind != "O" or values.size == 0:
        return False
    return hasattr(np.asarray(values).flat[0], "calendar")


def same_values(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays of one shape hold the same bits or equal values. NaN equals NaN."""
    if first is second:
        return True
    if first.dtype == second.dtype and first.dtype.kind != "O":
        return first.tobytes() == second.tobytes()
    differ = first != second
    return bool(pd.isna(first[differ]).all() and pd.isna(second[differ]).all())


def same_labels(first: xr.Variable, second: xr.Variable) -> bool:
    """Whether two coordinates agree, in any order of dimensions and to single precision."""
    if first.dtype.kind == second.dtype.kind == "f":
        first, second = first.astype(np.float32), second.astype(np.float32)
    return first.broadcast_equals(second)


def time_coordinate(state: xr.Dataset, dim: Hashable) -> str | None:
    """The coordinate that gives valid times along `dim`, if it is a time axis."""
    along = [str(name) for name in state.coords if state.variables[name].dims == (dim,)]
    for name in sorted(along, key=lambda name: (name != "valid_time", name != dim)):
        variable = state.variables[name]
        if attribute(variable, "standard_name") == "forecast_reference_time" and len(along) > 1:
            continue
        if holds_dates(variable) or marked_as(variable, "T") or named_as(name, "time"):
            return name
    return None


def written_dates(state: xr.Dataset, dim: Hashable | None = None) -> np.ndarray | None:
    """The dates along `dim`, or the only one, that a model writes in a form that xarray leaves.

    These are the text of WRF and MPAS, and the numbers of ICON and CDO, such as 20200101.25.
    """
    for name, variable in state.variables.items():
        if not (variable.size == 1 if dim is None else variable.dims == (dim,)):
            continue
        with suppress(ValueError):  # such as 30 February
            if name in ("Times", "xtime") and variable.dtype.kind in "OSU":
                texts = np.char.strip(variable.values.ravel().astype(str))
                return np.char.replace(texts, "_", "T").astype("M8[us]")
            if variable.attrs.get("units") == "day as %Y%m%d.%f" and variable.dtype.kind in "fi":
                share, days = np.modf(variable.values.ravel())
                dates = [
                    f"{d // 10000:04}-{d // 100 % 100:02}-{d % 100:02}" for d in map(int, days)
                ]
                return np.array(dates, "M8[us]") + np.rint(share * 86400).astype("m8[s]")
    return None


def is_time(state: xr.Dataset, dim: Hashable) -> bool:
    return named_as(dim, "time") or time_coordinate(state, dim) is not None


def single_time(state: xr.Dataset) -> Any:
    """The one time at which a state is valid, under any name; None if it does not say."""
    single = {
        str(name): each
        for name, each in state.variables.items()
        if each.size == 1 and (name in state.coords or name == "time")
        if named_as(name, "time") or holds_dates(each) or marked_as(each, "T")
    }

    def rank(name: str) -> tuple[bool, bool]:
        return attribute(single[name], "standard_name") == "forecast_reference_time", name != "time"

    time = single[min(single, key=rank)].values.ravel()[0] if single else None
    if not holds_dates(np.asarray(time)) and (dates := written_dates(state)) is not None:
        return dates[0]
    return time


def placed_like(state: xr.Dataset, name: str) -> str:
    """The variable whose mask and levels this one has: itself, unless it is another's bias."""
    owner = attribute(state.variables[name], BIAS_OF)
    return owner if owner in state.data_vars else name


def with_biases(state: xr.Dataset, names: Collection[str]) -> list[str]:
    """Some variables, and the fields that hold their estimated biases."""
    others = (str(name) for name in state.data_vars if name not in names)
    return [*names, *(name for name in others if placed_like(state, name) in names)]


def series_dims(state: xr.Dataset) -> list[Hashable]:
    """The time dimensions that hold more than one time."""
    return [dim for dim, size in state.sizes.items() if size > 1 and is_time(state, dim)]


def describing_variables(state: xr.Dataset) -> set[str]:
    """Names of the bounds, grid mappings and positions: they are never part of the state."""
    names: set[str] = set()
    for name, variable in state.variables.items():
        for key in _DESCRIBING:
            names.update(attribute(variable, key).replace(":", " ").split())
        is_position = marked_as(variable, "longitude") or marked_as(variable, "latitude")
        is_table = attribute(variable, "cf_role").endswith(("_connectivity", "mesh_topology"))
        if is_position or is_table or "grid_mapping_name" in variable.attrs:
            names.add(str(name))
    return names
