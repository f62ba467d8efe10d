"""MITgcm: a C grid with dimensions for each kind of point, and cells that are partly open."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from xda.grid.conventions.base import Convention, StaggeredDimension
from xda.grid.conventions.formulas import Formula, Recipe, Terms
from xda.grid.conventions.layers import DEPTHS, profile


def _open_middles(t: Terms) -> tuple[Any, Any]:
    """A cell is closed from below by the sea floor, or from above by an ice shelf."""
    dim, share = t["k"].dims[0], t["share"]
    z = t["z"].transpose(..., dim).values.ravel()
    step = 1 if z[0] >= z[-1] else -1
    roofed = share.shift({dim: step}, fill_value=1.0) == 0
    closed = (t["thickness"] * (1 - share) / 2).where(share > 0, 0.0)
    return -t["z"] + xr.where(roofed, closed, -closed), 0.0


_PARTIAL = Formula("depth", "z thickness share", "", _open_middles)


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    held, z = state.variables, profile(state, "Z", dim)
    if z is None or profile(state, "drF", dim) is None:
        return
    if (z > 0).any():  # pressures, or the heights of an atmosphere
        return
    for name in ("hFacC", "hFacW", "hFacS", "HFacC", "HFacW", "HFacS"):
        if name in held and dim in held[name].dims:
            terms = {"z": "Z", "thickness": "drF", "share": name}
            yield Recipe(dim, _PARTIAL, terms, in_place=True)
    if dim != "Z":
        yield Recipe(dim, DEPTHS, {"depth": "Z"})


CONVENTION = Convention(
    "MITgcm",
    recognised_by=["XC YC", "hFacC", "HFacC", "MITgcm_version=."],
    names={
        "level": r"Z[mlu]?d\d{6}",
        "wet_fraction": "[hH]Fac[CWS]",
        "geometry": "[hH]Fac[CWS]|drF",
        "constant": "[hH]Fac[CWS]|Depth|rA[wsz]?|d[xy][CGFUV]|dr[CF]|PHref[CF]|rhoRef|R[CFLU]"
        "|R_low|Ro_surf|fCoriG?|(Angle)?(CS|SN)|iter|diag_levels",
    },
    generic_names={"geometry": "Z"},
    staggered=[StaggeredDimension("([ij])_g", r"\1", -0.5)],
    mesh_dims={"Z": r"Zmd\d{6}"},
    levels=_levels,
    notes="The masks `maskC`, `maskW` and `maskS`, or the open fractions `hFacC`, `hFacW` and "
    "`hFacS`, which with `drF` place the partial cells. NetCDF files, or a Dataset from xmitgcm.",
)
