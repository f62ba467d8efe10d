"""CAM and E3SM's atmosphere: hybrid levels whose coordinate is only a reference pressure."""

from collections.abc import Iterator
from dataclasses import replace

import xarray as xr

from xda.grid.conventions.atmosphere.air import (
    HYBRID,
    height_fields,
    in_any_case,
    is_pressure,
    surface_term,
)
from xda.grid.conventions.base import Convention
from xda.grid.conventions.formulas import Recipe

_REFERENCE = 1e5  # Pa; P0, which many files leave out
_WITHOUT_P0 = replace(
    HYBRID, evaluate=lambda t: (t["share"] * _REFERENCE + t["b"] * t["ps"], t["ps"])
)


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim not in ("lev", "ilev"):
        return
    a, b = ("hyam", "hybm") if dim == "lev" else ("hyai", "hybi")
    a, b, p0 = ([*in_any_case(state, name), name][0] for name in (a, b, "P0"))
    if a in state.variables:
        if dim not in state.variables[a].dims or is_pressure(state.variables[a]):
            return  # as CDO and GEOS-Chem write them
    elif "1000*(A+B)" not in str(state[dim].attrs.get("long_name")):
        return
    constants = ("hyam", "hybm", "hyai", "hybi")
    terms = {"b": b, "ps": "PS", **surface_term(state, "ps")}
    if p0 in state.variables:
        yield Recipe(dim, HYBRID, {"a": a, "p0": p0, **terms}, constants)
    else:
        yield Recipe(dim, _WITHOUT_P0, {"share": a, **terms}, constants)
    yield from height_fields(state, "Z3", dim, layers="lev")


CONVENTION = Convention(
    "CAM",
    names={"constant": "hy[ab][mi]|P0|gw|w_stag|area(_d)?|PHIS|LANDFRAC|SGH(30)?"},
    levels=_levels,
    recognised_by=["source=^(CAM|E3SM.Atmosphere|EAM)", "hyam hybm PS", "ncol lon lat", "ncol_d"],
    notes="Finite-volume grids with `slat` and `slon`, and spectral elements along `ncol` or "
    "`ncol_d`. Pressure from `hyam`, `hybm` and `PS`; height from `Z3`.",
)
