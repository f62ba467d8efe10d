"""Which variables give an observed variable its longitude, latitude and time."""

import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

from xda.grid.labels import attribute
from xda.io.readers.cf.variables import (
    Variables,
    column_name,
    description,
    has_units_of,
    likelihood,
    name_words,
    own_name,
)
from xda.io.readers.decoding import durations, numbers, text, times

_OFFSET = re.compile(
    r"(.*_)?(dtime|(delta|offset|elapsed|relative)_?time|time_?(offset|difference|delta|elapsed)"
    r"|time_?(since|from|after)_?(launch|release|start|ref\w*))"
)
# These times are spans, and say nothing of when.
_SPANS = {"integration", "exposure", "averaging", "dwell", "period", "interval", "duration"}
_OBSERVED = {"observation", "obs", "measurement", "acquisition", "scan", "pixel", "overpass"}
# These are the times of other events than the observation.
_EVENTS = {
    "max", "maximum", "min", "minimum", "peak", "first", "last", "reference", "received",
    "receipt", "creation", "update", "calibration", "location",
}  # fmt: skip
# These are in degrees, but are no measurement of the data's position.
_ELSEWHERE = {"satellite", "spacecraft", "sc", "subpoint", "solar", "uv", "error", "uncertainty"}
_OF_DAY = re.compile(r"(second|minute|hour)s? (?:of (?:the )?day|(?:since|from) midnight|gmt|utc)")
_WHEN = {"time", "date", "datetime", "timestamp", "utc", "year", "jd", "mjd"}


def _is_named_offset(variable: xr.DataArray) -> bool:
    return _OFFSET.fullmatch(own_name(variable)) is not None


def _counts_from(file: Variables, offset: xr.DataArray, clock: xr.DataArray) -> bool:
    """Whether `clock` is only a reference for an offset, and not already each value's time."""
    coarser = file.fits(clock, offset) and not file.fits(offset, clock)
    is_reference = not clock.ndim or set(clock.dims) < set(offset.dims) or coarser
    return is_reference and _is_named_offset(offset)


def is_time_offset(file: Variables, one: xr.DataArray) -> bool:
    """Whether it is a part of the time, and so no quantity."""
    clocks = file.along(one, file.roles["time"]) if _is_named_offset(one) else []
    return bool(clocks) and all(_counts_from(file, one, clock) for clock in clocks)


def coordinates(file: Variables, data: xr.DataArray, role: str) -> list[xr.DataArray]:
    """The variable that is the "lon", "lat" or "time" of `data`, then any that fills its gaps."""
    if (chosen := file.chosen(data, [role])) is not None:
        return chosen
    candidates = file.along(data, file.roles[role])

    def refines(one: xr.DataArray, other: xr.DataArray) -> bool:
        """Whether it is the time of each pixel, say, where the other is that of the scene."""
        if role != "time":
            return file.supersedes(one, other) and not description(one) & _ELSEWHERE
        words = description(one)
        is_time = attribute(one, "standard_name") == "time" or _is_named_offset(one)
        is_time = is_time or bool(words & _OBSERVED and not words & _EVENTS)
        finer = set(other.dims) < set(one.dims) or other.size == 1 < one.size
        finer = finer or file.supersedes(one, other)
        return is_time and finer and " since " in attribute(one, "units")

    def rank(one: xr.DataArray) -> tuple[bool, ...]:
        return any(refines(one, other) for other in candidates), *likelihood(one, data, role)

    found = sorted(candidates, key=rank, reverse=True)
    if len(found) > 1 and rank(found[0]) == rank(found[1]):
        raise file.ambiguous(data, role, found)
    return found[:1] + [one for one in found[1:] if refines(found[0], one)][:1]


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
        (one for one in spans if _counts_from(file, one, clock)),
        key=lambda one: not own_name(one).startswith(own_name(data)),
    )
    if offsets and columns["time"].dtype.kind == "M":
        return {"time": columns["time"] + durations(offsets[0])}
    for one in file.along(data, file.all):
        is_date = one.name in file.roles["time"] and not description(one) & _EVENTS
        if (is_date or _unit_of_day(one)) and not file.fits(one, clock):
            columns[column_name(one)] = _as_it_is(one, data)
            file.source.remark(
                f"{one.name!r} may be the time of each value, but {clock.name!r} is used. It is "
                f'kept as a column. Choose, as in columns={{"time": "{clock.name}"}}.'
            )
    for one in spans:
        finer = any(dim not in clock.dims and size > 1 for dim, size in one.sizes.items())
        if _is_named_offset(one) and np.unique(clock).size == 1 < np.unique(one).size:
            finer = True  # The time of a launch may be repeated in every row.
        if one.dtype.kind != "m" and finer and not _SPANS & name_words(str(one.name)):
            if column_name(one) in columns:
                continue
            columns[column_name(one)] = numbers(one)
            file.source.remark(
                f"{one.name!r} may be an offset from {clock.name!r}, but is not added to it. It is "
                f'kept as a column. Add it yourself, or confirm with columns={{"time": '
                f'"{clock.name}"}}.'
            )
    return columns


def undated_columns(file: Variables, data: xr.DataArray) -> Iterator[tuple[str, xr.Variable]]:
    """For data with no time coordinate: their time of day on the file's date, or what may tell."""
    others = [] if "time" in file.named else file.along(data, file.all)
    attrs = file.source.dataset.attrs  # JPL's swaths state the day on which the orbit began.
    year, day = (int(attrs.get(f"REV_START_{part}", 0)) for part in ("YEAR", "DAY_OF_YEAR"))
    for one in others:
        if (unit := _unit_of_day(one)) and year > 0:
            midnight = np.datetime64(f"{year}-01-01") + np.timedelta64(day - 1, "D")
            yield "time", times(one.assign_attrs(units=f"{unit}s since {midnight}"), file.label)
            return
    for one in others:
        words = name_words(str(one.name))
        if one.name in file.flags or words & (_SPANS | _EVENTS):
            continue
        if words & _WHEN or _unit_of_day(one):
            yield column_name(one), _as_it_is(one, data)
            file.source.remark(
                f"the observations have no time, since xda cannot make dates of {one.name!r}. It "
                'is kept as a column. Assign the times yourself, or give columns={"time": ""}.'
            )


def _unit_of_day(one: xr.DataArray) -> str:
    """The unit of a time of day, such as "second"; nothing for any other variable."""
    match = _OF_DAY.search(attribute(one, "units").lower())
    return match[1] if match and one.dtype.kind in "fiu" else ""


def _as_it_is(one: xr.DataArray, data: xr.DataArray) -> xr.Variable:
    if one.dtype.kind in "fiu":
        return numbers(one)
    return text(one, data.dims) if one.dtype.kind in "SU" else xr.Variable(one.dims, one.values)
