"""MPAS-Atmosphere: MPAS's mesh, with the heights of interfaces in `zgrid`."""

from collections.abc import Iterator

import xarray as xr

from xda.grid.conventions.atmosphere.air import (
    FIXED_HEIGHT,
    PRESSURE,
    present,
    soil_depths,
    surface_term,
)
from xda.grid.conventions.base import Convention
from xda.grid.conventions.formulas import Recipe

_CONSTANTS = (
    r"zgrid|ter|zz|zxu|zb3?(_cell)?|dss|rdz[uw]|dzu|fz[mp]|cf[123]|d?zs|xland"  # of the levels
    r"|\w+_base|([uvt]|qv)_init"  # the base state
    r"|(f|d[cv]|angle|weightsOn)Edge|fVertex|area(Cell|Triangle)|kiteAreasOnVertex|mesh[DS]\w+"
    r"|\w+Vectors|cellTangentPlane|deriv_two|defc_[ab]|coeffs_reconstruct|east|north"
)


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim == "nSoilLevels":
        yield from soil_depths(state, "zs", "dzs", dim)
    if dim not in ("nVertLevels", "nVertLevelsP1") or not CONVENTION.recognises(state):
        return
    surface = surface_term(state, "ps")
    if "pressure" in state.variables:
        yield Recipe(dim, PRESSURE, {"p": "pressure", **surface})
    elif len(present(state, "pressure_p pressure_base")) == 2:
        yield Recipe(dim, PRESSURE, {"p": "pressure_p", "base": "pressure_base", **surface})
    yield Recipe(dim, FIXED_HEIGHT, {"z": "zgrid", "orog": "zgrid"})


CONVENTION = Convention(
    "MPAS-Atmosphere",
    names={
        "geometry": "zgrid|cellsOnEdge|zs",
        "on_land": "nSoilLevels",
        "constant": _CONSTANTS,
    },
    levels=_levels,
    recognised_by=["core_name=atmosphere", "nCells zgrid", "nCells theta"],
    notes="Height from `zgrid`; pressure from `pressure`, or `pressure_p` and `pressure_base`. "
    "Soil depths from `zs`, on the land of `landmask`.",
)
