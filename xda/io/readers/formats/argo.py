"""Argo profile files: core, biogeochemical and synthetic."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xda.grid.labels import attribute
from xda.io.readers.decoding import numbers, text, times
from xda.io.readers.legends import OCEAN_SCALE
from xda.io.readers.protocol import Reader, Source
from xda.io.readers.rows import flatten

_DIMS = ("N_PROF", "N_LEVELS")
_NEEDED = ("PLATFORM_NUMBER", "CYCLE_NUMBER", "JULD", "LATITUDE", "LONGITUDE", "PRES")
_STANDARD_NAMES = {"TEMP": "sea_water_temperature", "PSAL": "sea_water_practical_salinity"}


def detect(source: Source) -> bool:
    argo = source.dataset
    return all(name in argo for name in _NEEDED) and argo["PRES"].dims == _DIMS


def read(source: Source) -> Iterator[xr.Dataset]:
    argo = source.dataset
    pressure, _, bad_pressure = _parameter(source, "PRES")
    pressure.attrs = {"units": "dbar"}
    shared = {
        "lon": numbers(argo["LONGITUDE"]),
        "lat": numbers(argo["LATITUDE"]),
        "time": times(argo["JULD"], str(source.path)),
        "pressure": pressure,
        "platform": text(argo["PLATFORM_NUMBER"], _DIMS),
        "profile": text(argo["CYCLE_NUMBER"].fillna(-1).astype(int)),
    }
    if "DIRECTION" in argo:  # As in Argo's file names, "12D" is the descent of cycle 12.
        descent = np.where(text(argo["DIRECTION"], _DIMS).values == "D", "D", "")
        shared["profile"] = xr.Variable("N_PROF", np.char.add(shared["profile"].values, descent))
    if "DEPH" in argo:  # CORA shares the layout, and some of its instruments measure depth.
        depth, _, bad_depth = _parameter(source, "DEPH")
        depth.attrs, shared["depth"] = {"units": "m"}, depth
        bad_pressure = (bad_pressure & (pressure.notnull() | depth.isnull())) | (
            bad_depth & depth.notnull()
        )
    flags = [bad_pressure, _bad(source, "POSITION_QC"), _bad(source, "JULD_QC")]
    names = [
        str(name)
        for name, one in argo.data_vars.items()
        if one.dims == _DIMS and f"{name}_QC" in argo
        if name not in ("PRES", "DEPH") and not str(name).endswith("_ADJUSTED")
    ]
    for name in source.choose(names):
        value, error, bad = _parameter(source, name)
        value.attrs = {"units": attribute(argo[name], "units")}
        columns = {
            "quantity": name,
            "value": value,
            "error": error,
            "standard_name": _STANDARD_NAMES.get(name, attribute(argo[name], "standard_name")),
            "data_mode": _mode(argo, name),
        }
        # Delayed-mode control blanks what it rejects; the raw value shows there was a measurement.
        present = value.notnull() | numbers(argo[name]).notnull()
        yield flatten(columns | shared, [bad, value.isnull(), *flags], present=present)


def _mode(argo: xr.Dataset, name: str) -> xr.Variable:
    """Each profile's data mode for a parameter: R (real time), A (adjusted) or D (delayed)."""
    if "PARAMETER_DATA_MODE" not in argo:
        return text(argo["DATA_MODE"], _DIMS)
    own = text(argo["STATION_PARAMETERS"], ("N_PARAM",)).values == name
    modes = text(argo["PARAMETER_DATA_MODE"], ("N_PARAM",)).values
    mode = modes[np.arange(len(own)), own.argmax(axis=1)]
    return xr.Variable("N_PROF", np.where(own.any(axis=1), mode, "R"))


def _bad(source: Source, name: str) -> xr.Variable:
    argo = source.dataset
    if name not in argo:  # Biogeochemical files leave the pressure's flags to the core file.
        return xr.Variable((), False)
    verdict = source.flags.judge(argo[name].assign_attrs(OCEAN_SCALE), keep=_DIMS, quiet=True)
    return verdict.bad | verdict.doubtful  # A code that is not on the scale is a fault of the file.


def _parameter(source: Source, name: str) -> tuple[xr.Variable, xr.Variable | None, xr.Variable]:
    """Values, errors and rejections, raw or adjusted as each profile's mode says."""
    argo = source.dataset
    value, bad, adjusted = numbers(argo[name]), _bad(source, f"{name}_QC"), f"{name}_ADJUSTED"
    if adjusted not in argo:
        return value, None, bad
    raw = xr.Variable("N_PROF", ~np.isin(_mode(argo, name).values, ("A", "D")))
    error = numbers(argo[f"{adjusted}_ERROR"]).where(~raw) if f"{adjusted}_ERROR" in argo else None
    bad = (bad & raw) | (_bad(source, f"{adjusted}_QC") & ~raw)
    return value.where(raw, numbers(argo[adjusted])), error, bad


READER = Reader("argo", detect, read)
