"""CAM and E3SM's atmosphere: hybrid levels whose coordinate is only a reference pressure."""

from collections.abc import Iterator
from dataclasses import replace

import xarray as xr

from xda.grid.conventions.atmosphere.air import HYBRID, height_fields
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
    if a in state.variables:
        if dim not in state.variables[a].dims or state.variables[a].attrs.get("units") == "Pa":
            return  # as CDO writes them
    elif "1000*(A+B)" not in str(state[dim].attrs.get("long_name")):
        return
    constants = ("hyam", "hybm", "hyai", "hybi")
    if "P0" in state.variables:
        yield Recipe(dim, HYBRID, {"a": a, "b": b, "p0": "P0", "ps": "PS"}, constants)
    else:
        yield Recipe(dim, _WITHOUT_P0, {"share": a, "b": b, "ps": "PS"}, constants)
    yield from height_fields(state, "Z3", dim)


CONVENTION = Convention(
    "CAM",
    names={"constant": "hy[ab][mi]|P0|gw|w_stag|area|PHIS|LANDFRAC|SGH(30)?"},
    levels=_levels,
    recognised_by=["source=^(CAM|E3SM.Atmosphere|EAM)", "hyam hybm PS"],
    notes="Finite-volume grids with `slat` and `slon`, and spectral elements along `ncol`. "
    "Pressure from `hyam`, `hybm` and `PS`; height from `Z3`.",
)
