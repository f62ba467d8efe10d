"""ECMWF's IFS and ECHAM: hybrid coefficients in pascals, as CDO or cfgrib gives them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.grid.conventions.atmosphere.air import HYBRID, along, is_pressure, present, surface_term
from xda.grid.conventions.base import Convention
from xda.grid.conventions.formulas import Formula, Recipe, Terms

_LOGARITHMS = "lnsp LNSP lsp"


def _from_logarithm(t: Terms) -> tuple[Any, Any]:
    surface = np.exp(t["lnsp"])
    return t["ap"] + t["b"] * surface, surface


_LOGARITHMIC = replace(HYBRID, needs="ap b lnsp", evaluate=_from_logarithm, predicted="lnsp")


def is_surface(state: xr.Dataset, dim: str) -> bool:
    """Whether this is the "level 1" on which ECMWF files the logarithm of surface pressure."""
    return state.sizes[dim] == 1 and bool(along(state, _LOGARITHMS, dim))


def _from_grib(state: xr.Dataset, dim: str, pv: np.ndarray) -> Iterator[Recipe]:
    """GRIB's `pv` lists A at every interface from the top down, and then B."""
    numbers = state[dim].values
    if len(pv) % 2 or not np.isin(numbers, np.arange(1, len(pv) // 2)).all():
        return
    below = numbers.astype(int)
    a, b = (xr.Variable(dim, (each[below - 1] + each[below]) / 2) for each in pv.reshape(2, -1))

    def pressures(t: Terms) -> tuple[Any, Any]:
        surface = t["ps"] if "ps" in t else np.exp(t["lnsp"])
        return a + b * surface, surface

    terms = surface_term(state, "ps") or {"ps": "sp"}
    if terms["ps"] not in state and "lnsp" in state and dim not in state["lnsp"].dims:
        terms = {"lnsp": "lnsp"}
    yield Recipe(dim, Formula("pressure", "", "ps", pressures, predicted="ps lnsp"), terms)


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim == "hybrid" and dim in state.variables:
        for variable in state.variables.values():
            if dim in variable.dims and np.size(pv := variable.attrs.get("GRIB_pv", ())) > 2:
                yield from _from_grib(state, dim, np.asarray(pv, float))
                break
    if not present(state, "hyam hyai") or dim not in state.variables:
        return
    attrs = state.variables[dim].attrs
    labelled = attrs.get("standard_name") == "hybrid_sigma_pressure"
    plain = dim in ("lev", "mlev", "level", "hybrid") and attrs.get("units", "level") in (
        "level",
        "1",
    )
    interfaces = "interfaces" in str(attrs.get("long_name"))
    a, b = ("hyai", "hybi") if interfaces or "hyam" not in state.variables else ("hyam", "hybm")
    if not (labelled or plain) or a not in state.variables:
        return
    if not is_pressure(state.variables[a]) and dim in state.variables[a].dims:
        return  # CAM's are shares of a reference pressure
    constants = ("hyam", "hybm", "hyai", "hybi")
    surface = surface_term(state, "ps")
    logarithms = [] if surface else present(state, _LOGARITHMS)
    if not logarithms:
        yield Recipe(dim, HYBRID, {"ap": a, "b": b, "ps": "aps", **surface}, constants)
    elif dim not in state.variables[logarithms[0]].dims:  # its own "level 1" is not the top
        yield Recipe(dim, _LOGARITHMIC, {"ap": a, "b": b, "lnsp": logarithms[0]}, constants)


CONVENTION = Convention(
    "IFS and ECHAM",
    names={"constant": "hy[ab][mi]|geosp"},
    levels=_levels,
    recognised_by=["nhym", "nhyi", "hyam aps", "hybrid GRIB_centre=ecmf"],
    notes="GRIB, and NetCDF from CDO. Pressure from `pv`, or `hyam` and `hybm`, with `aps`, `sp` "
    "or `lnsp`, also on a selection of the levels.",
)
