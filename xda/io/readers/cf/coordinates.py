"""Which variables give an observed variable its longitude, latitude and time."""

import re

import xarray as xr

from xda.grid.labels import attribute
from xda.io.readers.cf.variables import (
    Variables,
    column_name,
    has_units_of,
    likelihood,
    name_words,
    own_name,
)
from xda.io.readers.decoding import durations, numbers, times

_OFFSET = re.compile(
    r"(.*_)?(dtime|(delta|offset|elapsed|relative)_?time|time_?(offset|difference|delta|elapsed)"
    r"|time_?(since|from|after)_?(launch|release|start|ref\w*))"
)
# These times are spans, and say nothing of when.
_SPANS = {"integration", "exposure", "averaging", "dwell", "period", "interval", "duration"}


def is_time_offset(variable: xr.DataArray) -> bool:
    return _OFFSET.fullmatch(own_name(variable)) is not None


def coordinate(file: Variables, data: xr.DataArray, role: str) -> xr.DataArray | None:
    """The variable that is the "lon", "lat" or "time" of `data`."""
    if (chosen := file.chosen(data, [role])) is not None:
        return chosen[0] if chosen else None
    candidates = file.along(data, file.roles[role])

    def refines(one: xr.DataArray) -> bool:
        """Whether it is the time of each pixel, say, where another is that of the scene."""
        is_time = attribute(one, "standard_name") == "time" or is_time_offset(one)
        return (is_time and " since " in attribute(one, "units")) and any(
            set(other.dims) < set(one.dims) or other.size == 1 < one.size for other in candidates
        )

    def rank(one: xr.DataArray) -> tuple[bool, ...]:
        return refines(one), *likelihood(one, data, role)

    found = sorted(candidates, key=rank, reverse=True)
    if len(found) > 1 and rank(found[0]) == rank(found[1]):
        raise file.ambiguous(data, role, found)
    return found[0] if found else None


def time_columns(
    file: Variables, data: xr.DataArray, clock: xr.DataArray
) -> dict[str, xr.Variable]:
    """The time, with any offset that each pixel or sample has from it.

    What may be an offset, but is not known to be one, rides along under its own name.
    """
    columns = {"time": times(clock, file.label)}
    if columns["time"].dtype.kind not in "MO" or "time" in file.named:
        return columns
    names = [n for n, one in file.all.items() if "time" in own_name(one) and n != clock.name]
    spans = [
        one for one in file.along(data, names) if one.dtype.kind == "m" or has_units_of(one, "s")
    ]
    offsets = sorted(
        filter(is_time_offset, spans), key=lambda one: not own_name(one).startswith(own_name(data))
    )
    if offsets and columns["time"].dtype.kind == "M":
        return {"time": columns["time"] + durations(offsets[0])}
    for one in spans:
        finer = any(dim not in clock.dims and size > 1 for dim, size in one.sizes.items())
        if one.dtype.kind != "m" and finer and not _SPANS & name_words(str(one.name)):
            columns[column_name(one)] = numbers(one)
            file.source.remark(
                f"{one.name!r} may be an offset from {clock.name!r}, but is not added to it. It is "
                f'kept as a column. Add it yourself, or confirm with columns={{"time": '
                f'"{clock.name}"}}.'
            )
    return columns
