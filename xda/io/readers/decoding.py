"""Decoding NetCDF variables one at a time, so that a faulty one matters only if it is used."""

import re
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import ObservationError, warn
from xda.grid.labels import attribute
from xda.grid.units import conversion, convertible

# The smallest of the customary fill values 1e20, 1e30, 9.97e36 and 3.4e38, in single precision.
_FILL = float(np.float32(1e20))
# What the netCDF library leaves in integers that were never written.
_DEFAULT_FILLS = {"int16": -32767, "int32": -2147483647, "int64": -9223372036854775806}
# Julian Day numbers, which SeaDataNet counts from midnight and astronomers from noon.
_JULIAN_DAYS = re.compile(r"days since -471[23]-0?1-0?1(?:[ T](\d\d?)\b.*)?")
_JULIAN_DAY_OF_1970 = 2440588


def _stored(variable: xr.DataArray, values: Any) -> np.ndarray:
    values = np.asarray(values)
    if attribute(variable, "_Unsigned").lower() == "true" and variable.dtype.kind == "i":
        return values.astype(variable.dtype).view(f"u{variable.dtype.itemsize}")
    return values


def numbers(variable: xr.DataArray, label: str | None = None) -> xr.Variable:
    """Unpacked floats with their units, NaN where missing. Undeclared fills warn under `label`."""
    raw, attrs = variable.values, variable.attrs
    fills = [
        attrs.get("_FillValue", _DEFAULT_FILLS.get(raw.dtype.name)),
        attrs.get("missing_value"),
    ]
    missing = np.zeros(raw.shape, bool)
    for fill in map(np.asarray, fills):
        if fill.dtype.kind in "fiu":
            with np.errstate(over="ignore"):
                missing |= np.isin(raw, fill.astype(raw.dtype) if raw.dtype.kind == "f" else fill)
    values = np.where(missing, np.nan, _stored(variable, raw).astype(float))
    # Number densities do reach 1e20, so below 1e30 only that very number is a fill.
    size = np.abs(values)
    undeclared = (size >= 1e30) | (size == _FILL) | (size == 1e20)
    if label and undeclared.any():
        warn(
            f"{label}: {undeclared.sum()} values of {variable.name!r}, such as "
            f"{values[undeclared][0]:.3g}, are an undeclared fill value: taken as missing."
        )
    values = np.where(undeclared, np.nan, values)
    values = values * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    units = attribute(variable, "units")
    return xr.Variable(variable.dims, values, {"units": units} if units else {})


def special_codes(variable: xr.DataArray) -> np.ndarray:
    """The `flag_values` that stand for no value in a measured quantity, as land does in sea ice.

    They are unpacked. A variable that holds nothing but codes has none.
    """
    attrs = variable.encoding | variable.attrs
    codes = np.atleast_1d(attrs.get("flag_values", ()))
    if not codes.size or codes.dtype.kind not in "fiu" or "flag_masks" in attrs:
        return np.array([])
    if codes.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        codes = codes.astype(attrs.get("dtype", variable.dtype))
    keys = {"scale_factor", "add_offset", "_Unsigned", "valid_range", "valid_min", "valid_max"}
    listed = xr.DataArray(codes, attrs={key: attrs[key] for key in keys & attrs.keys()})
    outside = outside_valid_range(listed).values
    units, standard = attribute(variable, "units"), attribute(variable, "standard_name")
    is_measured = (
        outside.all()
        or attrs.get("scale_factor", 1) != 1
        or standard.endswith("_fraction")
        or any(convertible(units, kind) for kind in ("m", "K", "m s-1", "Pa", "kg m-2") if units)
        or units in ("%", "percent")
    )
    if not is_measured:
        return np.array([])
    return numbers(listed).values[outside if outside.any() else slice(None)]


def measurements(variable: xr.DataArray, label: str) -> xr.Variable:
    """As `numbers`, with the special codes missing too."""
    values = numbers(variable, label)
    for code in special_codes(variable):
        values.values[np.isclose(values.values, code, rtol=1e-6, atol=0)] = np.nan
    return values


def outside_valid_range(variable: xr.DataArray) -> xr.Variable:
    """Where values break `valid_range`, `valid_min` or `valid_max`, in packed units."""
    attrs, encoding = variable.attrs, variable.encoding
    limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    outside = np.zeros(variable.shape, bool)
    packing = attrs if {"scale_factor", "add_offset"} & attrs.keys() else encoding
    scale, offset = packing.get("scale_factor", 1), packing.get("add_offset", 0)
    for limit, beyond in zip(np.atleast_1d(limits), (np.less, np.greater), strict=False):
        if np.asarray(limit).dtype.kind not in "fiu":
            continue
        values = _stored(variable, variable.values)
        if np.asarray(limit).dtype.kind == "f":  # Against CF, but common: in unpacked units.
            values = values * scale + offset if packing is attrs else values
            if values.dtype == "f4" and hasattr(limit, "astype"):
                limit = limit.astype(values.dtype)
        elif packing is encoding and (scale, offset) != (1, 0):
            values = np.rint((values - offset) / scale)
        else:
            limit = _stored(variable, limit)
        outside |= beyond(values, limit)
    return xr.Variable(variable.dims, outside)


def text(variable: xr.DataArray, keep: Collection[Hashable] = ()) -> xr.Variable:
    """Trimmed strings. Characters are joined along the last dimension unless it is in `keep`."""
    values, dims = variable.values, variable.dims
    if values.dtype == "S1" and dims and dims[-1] not in keep:
        joined = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")
        values, dims = joined[..., 0], dims[:-1]
    codes, labels = pd.factorize(values.ravel())
    words = (one.decode(errors="replace") if isinstance(one, bytes) else one for one in labels)
    trimmed = np.array([*(str(word).strip(" \0") for word in words), ""])
    return xr.Variable(dims, trimmed[codes].reshape(values.shape))


def times(variable: xr.DataArray, label: str) -> xr.Variable:
    """Dates, or plain numbers if the units name no epoch."""
    if variable.dtype.kind in "SU" or isinstance(next(variable.values.flat, None), str | bytes):
        words = text(variable)
        stated = np.char.replace(words.values.ravel(), ".***", ".999")  # Fortran's 1000 ms
        dates = pd.to_datetime(stated, utc=True, format="ISO8601", errors="coerce")
        if (unread := dates.isna() & (stated != "")).any():
            example = f"{variable.name!r} is not in ISO 8601, as in {str(stated[unread][0])!r}"
            if dates.isna().all():
                raise ObservationError(f"{label}: {example}.")
            warn(f"{label}: in {unread.sum()} places {example}. Those times are taken as missing.")
        return xr.Variable(words.dims, dates.tz_localize(None).to_numpy().reshape(words.shape))
    if variable.dtype.kind not in "fiu":
        return xr.Variable(variable.dims, variable.values)
    elapsed, units = numbers(variable), attribute(variable, "units")
    if " since " not in units:
        return elapsed
    calendar = attribute(variable, "calendar") or "standard"
    if julian := _JULIAN_DAYS.fullmatch(units):  # a count of real days, not a model's calendar
        elapsed = elapsed - _JULIAN_DAY_OF_1970 + int(julian[1] or 0) / 24
        units, calendar = "days since 1970-01-01", "proleptic_gregorian"
    known = np.isfinite(elapsed.values)
    try:
        found = _dates(elapsed.values[known], units, calendar) if known.any() else None
    except (ValueError, OverflowError) as error:
        raise ObservationError(
            f"{label}: {variable.name!r} cannot be read as {units!r} in the {calendar} calendar. "
            "Correct its units or its fill value."
        ) from error
    decoded = np.full(elapsed.shape, None, "M8[us]" if found is None else found.dtype)
    decoded[known] = found
    return xr.Variable(variable.dims, decoded)


def durations(variable: xr.DataArray) -> xr.Variable:
    """Offsets in time, which are in seconds unless they say otherwise."""
    if variable.dtype.kind == "m":
        return variable.variable
    seconds = numbers(variable).values * conversion(attribute(variable, "units") or "s", "s")[0]
    return xr.Variable(variable.dims, np.rint(seconds * 1000).astype("m8[ms]"))


def _dates(elapsed: np.ndarray, units: str, calendar: str) -> np.ndarray:
    def decode(values: np.ndarray) -> np.ndarray:
        coded = xr.Variable("time", values, {"units": units, "calendar": calendar})
        return xr.coders.CFDatetimeCoder(time_unit="us").decode(coded).values

    # Fractions of a day are not whole microseconds, and xarray warns rather than rounds.
    start = int(np.floor(elapsed.min()))
    first, second, _ = decode(np.array([start, start + 1, int(elapsed.max())], np.int64))
    if not isinstance(first, np.datetime64):
        return decode(elapsed)
    step = (second - first) / np.timedelta64(1, "ms")
    return first + np.rint((elapsed - start) * step).astype("m8[ms]")
