"""ROMS: a C grid with dimensions for each kind of point, and terrain-following levels."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from xda.grid.conventions.base import Convention, StaggeredDimension
from xda.grid.conventions.formulas import Formula, Recipe, Terms, ocean_g1, ocean_g2

_STRETCHING = {"s_rho": "Cs_r", "s_w": "Cs_w"}
_OLD_NAMES = {"s_rho": "sc_r", "s_w": "sc_w"}


def _depths(t: Terms) -> tuple[Any, Any]:
    return xr.where(t["transform"] == 1, ocean_g1(t)[0], ocean_g2(t)[0]), 0.0


_DEPTH = Formula("depth", "s c depth depth_c transform", "eta depth depth_c", _depths)


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim not in _STRETCHING:
        return
    s = dim if dim in state.variables else _OLD_NAMES[dim]
    stretching = "Cs_rho" if dim == "s_rho" and "Cs_rho" in state.variables else _STRETCHING[dim]
    terms = {
        "s": s,
        "c": stretching,
        "depth": "h",
        "depth_c": "hc",
        "transform": "Vtransform",
    }
    if all(name in state.variables for name in terms.values()):
        # ROMS runs by Vtransform, whatever the file's formula terms say.
        constants = ("theta_s", "theta_b", "Tcline")
        yield Recipe(dim, _DEPTH, {**terms, "eta": "zeta"}, constants, final=True)


CONVENTION = Convention(
    "ROMS",
    recognised_by=["xi_rho eta_rho", "lon_rho lat_rho", "s_rho"],
    names={
        "time": "(?i)ocean_time",
        "depth": "(?i)z_rho",
        "level": "(?i)s_rho|s_w",
        "level_field": "(?i)z_rho|z_w",
        "in_water": "z_rho|z_w",
        "sea_mask": "(?i)mask_(rho|psi|u|v)",
        "geometry": "angle|h|hc|Cs_([rw]|rho)|s_(rho|w)|Vtransform|Vstretching|theta_[sb]|Tcline",
        "constant": r"angle|h|hraw|hc|f|pm|pn|dndx|dmde|xl|el|[xy]_(rho|psi|u|v)|Cs_\w+|sc_[rw]"
        r"|Vtransform|Vstretching|theta_[sb]|Tcline|dt|dtfast|dstart|rho0|rdrg2?|Zo[bs]|gamma2"
        r"|Ak[tvkp]_bak|gls_\w+|(M2|M3|T|Z)nudg|(FS|M2|M3|T)obc_(in|out)|F(alpha|beta|gamma)"
        r"|\w+nudass|Charnok_alpha|CrgBan_cw|Zos_hsig_alpha|sz_alpha",
    },
    staggered=[
        StaggeredDimension("xi_(u|psi)", "xi_rho", 0.5),
        StaggeredDimension("eta_(v|psi)", "eta_rho", 0.5),
        StaggeredDimension("xi_v", "xi_rho", 0.0),
        StaggeredDimension("eta_u", "eta_rho", 0.0),
    ],
    levels=_levels,
    angle=["angle"],
    notes="Also CROCO. Masks, which are 1 on water whatever their standard name; staggered "
    "dimensions; depths by `Vtransform`; the grid's angle; the grid file.",
    tried_on="Nordic-4km output, and the WC13 grid",
)
