"""GHRSST swaths (L2P) and their gridded forms (L3U, L3C, L3S)."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from xda.errors import SettingsError, warn
from xda.grid.labels import attribute
from xda.io.readers.cf.variables import has_role
from xda.io.readers.decoding import durations, numbers, times
from xda.io.readers.protocol import Reader, Source
from xda.io.readers.rows import flatten

_SST = "sea_surface_temperature"


def _coordinate(swath: xr.Dataset, role: str) -> str | None:
    fitting = (str(name) for name in swath.variables if has_role(swath[name], role))
    return role if role in swath.variables else next(fitting, None)


def detect(source: Source) -> bool:
    swath = source.dataset
    has_own = _SST in swath and "quality_level" in swath
    return has_own and all(_coordinate(swath, role) for role in ("lon", "lat", "time"))


def read(source: Source, *, min_quality: int = 4, remove_bias: bool = True) -> Iterator[xr.Dataset]:
    if min_quality not in range(6):
        raise SettingsError(f"min_quality must be from 0 to 5, not {min_quality!r}.")
    if not source.choose([_SST]):
        return
    swath, label = source.dataset, str(source.path)
    value, quality = numbers(swath[_SST], label), numbers(swath["quality_level"])
    lon, lat, clock = (swath[_coordinate(swath, role)] for role in ("lon", "lat", "time"))
    good = ~source.flags.judge(swath["quality_level"], rule=~(quality >= min_quality)).bad
    if remove_bias and "sses_bias" in swath:
        bias = numbers(swath["sses_bias"])
        if lacking := int((good & value.notnull() & bias.isnull()).sum()):
            warn(f"{label}: {lacking} pixels have no sses_bias and are left uncorrected.")
        value = value.copy(data=(value - bias.fillna(0)).values)
    time = times(clock, label)
    if "sst_dtime" in swath:
        time = time + durations(swath["sst_dtime"])
    columns: dict[str, Any] = {
        "quantity": _SST,
        "value": value,
        "standard_name": attribute(swath[_SST], "standard_name"),
        "lon": numbers(lon, label),
        "lat": numbers(lat, label),
        "depth": xr.Variable((), 0.0, {"units": "m"}),
        "time": time,
        "quality_level": quality,
        "platform": str(swath.attrs.get("platform", "")),
    }
    if "sses_standard_deviation" in swath:
        columns["error"] = numbers(swath["sses_standard_deviation"])
    flags = [~good]
    if "l2p_flags" in swath:  # `quality_level` sums these up, so they count only if asked for.
        bad, _, codes = source.flags.judge(swath["l2p_flags"], apply=False, quiet=True)
        columns["l2p_flags"], flags = codes, [*flags, bad]
    yield flatten(columns, flags)


READER = Reader("ghrsst", detect, read)
