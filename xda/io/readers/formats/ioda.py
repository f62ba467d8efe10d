"""JEDI's IODA files: groups such as ObsValue and MetaData, or variables named name@Group."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from xda.io.files import open_file
from xda.io.netcdf import netcdf_handle
from xda.io.readers.decoding import numbers, text, times
from xda.io.readers.protocol import Reader, Source
from xda.io.readers.rows import flatten

_FLAGS = ("PreQC", "QualityMarker")
_GROUPS = ("ObsValue", "ObsError", "MetaData", "VarMetaData", *_FLAGS)
_COLUMNS = {
    "longitude": "lon",
    "latitude": "lat",
    "air_pressure": "pressure",
    "depthBelowWaterSurface": "depth",
    "heightAboveSurface": "height_above_ground",
    "stationIdentification": "platform",
    "station_id": "platform",
}
_TIMES = ("dateTime", "datetime", "time")
_STANDARD_NAMES = {
    "airTemperature": "air_temperature",
    "virtualTemperature": "virtual_temperature",
    "specificHumidity": "specific_humidity",
    "windEastward": "eastward_wind",
    "windNorthward": "northward_wind",
    "stationPressure": "surface_air_pressure",
    "waterTemperature": "sea_water_temperature",
    "sea_water_temperature": "sea_water_temperature",
    "seaSurfaceTemperature": "sea_surface_temperature",
}


def _group_names(source: Source) -> list[str]:
    if not source.head.startswith(b"\x89HDF"):
        return []
    with netcdf_handle(source.path) as handle:
        return list(handle.groups)


def detect(source: Source) -> bool:
    flat = any(str(name).endswith("@ObsValue") for name in source.dataset.variables)
    return flat or "ObsValue" in _group_names(source)


def _groups(source: Source) -> dict[str, dict[str, xr.DataArray]]:
    groups: dict[str, dict[str, xr.DataArray]] = {name: {} for name in _GROUPS}
    for key in source.dataset.variables:
        name, _, group = str(key).partition("@")
        groups.get(group, {})[name] = source.dataset[key]
    for group in groups.keys() & _group_names(source):
        dataset = open_file(source.path, group=group, decode_cf=False)
        groups[group] = {str(name): dataset[name] for name in dataset.variables}
    return groups


def _metadata(source: Source, found: dict[str, xr.DataArray]) -> dict[str, xr.Variable]:
    columns = {}
    for name, one in found.items():
        if name not in _TIMES:
            taken = name in ("quantity", "value", "error", "units", "status", "obs")
            key = f"{name}_column" if taken else _COLUMNS.get(name, name)
            columns[key] = numbers(one) if one.dtype.kind in "fiu" else text(one)
    if clock := next((name for name in _TIMES if name in found), None):
        time = found[clock]
        if clock == "time" and "date_time" in source.dataset.attrs:  # hours from YYYYMMDDHH
            epoch = pd.to_datetime(str(source.dataset.attrs["date_time"]), format="%Y%m%d%H")
            time = time.assign_attrs(units=f"hours since {epoch}")
        columns["time"] = times(time, str(source.path))
    for name in ("Channel", "nchans"):
        if name in source.dataset.variables:
            columns["channel"] = numbers(source.dataset[name])
    return columns


def read(source: Source, *, max_qc: float = 3) -> Iterator[xr.Dataset]:
    groups = _groups(source)
    values = {name: one for name, one in groups["ObsValue"].items() if one.dtype.kind in "fiu"}
    shared = _metadata(source, groups["VarMetaData"] | groups["MetaData"])
    if "pressure" in values and not shared.keys() & {"pressure", "height", "depth"}:
        shared["pressure"] = numbers(values["pressure"])  # Soundings converted from BUFR.
    for name in source.choose(values):
        value = numbers(values[name], str(source.path))
        columns: dict[str, Any] = {
            key: one for key, one in shared.items() if set(one.dims) <= set(value.dims)
        }
        columns.update(quantity=name, value=value, standard_name=_STANDARD_NAMES.get(name))
        if name in groups["ObsError"]:
            columns["error"] = numbers(groups["ObsError"][name])
        marks = {group: numbers(groups[group][name]) for group in _FLAGS if name in groups[group]}
        flags = [
            source.flags.judge(
                xr.DataArray(mark, name=group), rule=(mark > max_qc) | (mark < 0)
            ).bad
            for group, mark in marks.items()
        ]
        yield flatten(columns | marks, flags)


READER = Reader("ioda", detect, read)
