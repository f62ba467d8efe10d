"""Vertical positions that count from a sensor or the sea floor, or that lie above the sea."""

import re

import numpy as np
import xarray as xr

from xda.grid.labels import attribute
from xda.grid.units import conversion
from xda.io.readers.cf.variables import description

_DATUMS = {
    "sensor": "sensor|instrument|transducer|adcp|head|radar|lidar|platform|ship|deck|aircraft",
    "sea floor": "(sea ?)?(floor|bed|bottom)",
    "ice": "(sea )?ice",
}
_FROM = r"(above|below|relative to|(dist|range|height)[a-z ]* from)"
_RANGES = {"range", "dist", "distance"}
_OF_AIR = {"air", "wind", "wspd", "wdir", "humidity", "dew", "atmospheric", "barometric"}


def datum(one: xr.DataArray) -> str | None:
    """What a length counts from, if that is neither the sea's surface nor the ground."""
    said = f"{one.name}, {attribute(one, 'standard_name')}, {attribute(one, 'long_name')}"
    said = said.lower().replace("_", " ")
    stated = attribute(one, "reference_datum").lower()
    for name, words in _DATUMS.items():
        if re.search(rf"\b{_FROM} (the )?({words})\b", said):
            return name
        if re.fullmatch(words, stated):
            return name
    return None


def is_range(one: xr.DataArray) -> bool:
    """Whether it is named as the distance of a profiler's cells."""
    return bool(description(one) & _RANGES)


def upwards(one: xr.DataArray) -> int:
    """1 if it counts straight up from its datum, -1 if down, and 0 if that is not known."""
    words, positive = description(one), attribute(one, "positive").lower()
    if words & {"beam", "beams", "slant"}:
        return 0
    signs = {1} if "above" in words or positive == "up" else set()
    signs |= {-1} if "below" in words or positive == "down" else set()
    return signs.pop() if len(signs) == 1 else 0


def in_metres(column: xr.Variable) -> xr.Variable:
    scale = conversion(attribute(column, "units") or "m", "m")[0]
    return xr.Variable(column.dims, column.values * scale, {"units": "m"})


def lift_into_air(columns: dict[str, xr.Variable], data: xr.DataArray) -> None:
    """Moorings give the height of a weather sensor as a negative depth."""
    words = description(data)
    if "depth" not in columns or "height_above_ground" in columns:
        return
    depth = columns["depth"]
    aloft = depth.values < 0
    if aloft.any() and words & _OF_AIR and not {"sea", "water"} <= words:
        columns["height_above_ground"] = depth.copy(data=np.where(aloft, -depth.values, np.nan))
        columns["depth"] = depth.copy(data=np.where(aloft, np.nan, depth.values))
        if columns["depth"].isnull().all():
            del columns["depth"]
