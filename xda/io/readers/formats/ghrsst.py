"""GHRSST swaths (L2P) and their gridded forms (L3U, L3C, L3S)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import SettingsError, warn
from xda.grid.labels import attribute
from xda.io.readers.decoding import numbers, times
from xda.io.readers.protocol import Reader, Source
from xda.io.readers.rows import flatten

_SST = "sea_surface_temperature"


def detect(source: Source) -> bool:
    return all(name in source.dataset for name in (_SST, "quality_level", "lon", "lat", "time"))


def read(source: Source, *, min_quality: int = 4, remove_bias: bool = True) -> Iterator[xr.Dataset]:
    if min_quality not in range(6):
        raise SettingsError(f"min_quality must be from 0 to 5, not {min_quality!r}.")
    if not source.choose([_SST]):
        return
    swath, label = source.dataset, str(source.path)
    value, quality = numbers(swath[_SST], label), numbers(swath["quality_level"])
    good = quality >= min_quality
    if remove_bias and "sses_bias" in swath:
        bias = numbers(swath["sses_bias"])
        if lacking := int((good & value.notnull() & bias.isnull()).sum()):
            warn(f"{label}: {lacking} pixels have no sses_bias and are left uncorrected.")
        value = value.copy(data=(value - bias.fillna(0)).values)
    time = times(swath["time"], label)
    if "sst_dtime" in swath:
        time = time + _offsets(swath["sst_dtime"])
    columns: dict[str, Any] = {
        "quantity": _SST,
        "value": value,
        "standard_name": attribute(swath[_SST], "standard_name"),
        "lon": numbers(swath["lon"], label),
        "lat": numbers(swath["lat"], label),
        "depth": xr.Variable((), 0.0, {"units": "m"}),
        "time": time,
        "quality_level": quality,
        "platform": str(swath.attrs.get("platform", "")),
    }
    if "sses_standard_deviation" in swath:
        columns["error"] = numbers(swath["sses_standard_deviation"])
    yield flatten(columns, [~good])


def _offsets(dtime: xr.DataArray) -> xr.Variable:
    if dtime.dtype.kind == "m":
        return dtime.variable
    return xr.Variable(dtime.dims, np.rint(numbers(dtime).values * 1000).astype("m8[ms]"))


READER = Reader("ghrsst", detect, read)
