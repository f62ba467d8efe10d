"""ROMS: a C grid with dimensions for each kind of point, and terrain-following levels."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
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
    absent = {term for term, name in terms.items() if name not in state.variables}
    stated = _from_attributes(state, dim) if absent else {}
    if absent and (not stated or absent - stated.keys() - {"depth", "transform"}):
        return
    # ROMS runs by Vtransform, whatever the file's formula terms say.
    given = {term: value for term, value in stated.items() if term in absent or term == "s"}
    formula = replace(_DEPTH, needs="depth", evaluate=lambda t: _depths({**t, **given}))
    terms = {term: name for term, name in terms.items() if term not in given}
    constants = ("theta_s", "theta_b", "Tcline")
    # A perfect restart holds several time levels of it, and the name says so in the warning.
    is_perfect = "zeta" in state.variables and "three" in state.variables["zeta"].dims
    eta = "zeta at one time level" if is_perfect else "zeta"
    yield Recipe(dim, formula, {**terms, "eta": eta}, constants, final=True)


def _from_attributes(state: xr.Dataset, dim: str) -> dict[str, Any]:
    """The terms that CROCO writes as global attributes, which hold every level of the run."""
    attrs = state.attrs
    if _STRETCHING[dim] not in attrs:
        return {}
    curve = np.ravel(attrs[_STRETCHING[dim]]).astype(float)
    whole = np.linspace(-1, 0, len(curve) + (dim == "s_rho"))
    whole = (whole[1:] + whole[:-1]) / 2 if dim == "s_rho" else whole
    s = whole = np.ravel(attrs.get(_OLD_NAMES[dim], whole)).astype(float)
    if dim in state.variables and (abs(state.variables[dim].values + 0.5) <= 0.5).all():
        s = state.variables[dim].values
    if len(s) != state.sizes[dim] or len(whole) != len(curve):
        return {}
    terms: dict[str, Any] = {
        "s": xr.Variable(dim, s),
        "c": xr.Variable(dim, np.interp(s, whole, curve)),
    }
    if "hc" in attrs:
        terms["depth_c"] = float(np.ravel(attrs["hc"])[0])
    if str(attrs.get("VertCoordType")).strip() == "NEW":
        terms["transform"] = 2
    elif "sc_r" in attrs and "VertCoordType" not in attrs:  # CROCO marks only the new one
        terms["transform"] = 1
    return terms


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
        "wet_now": "wetdry_mask_(rho|psi|u|v)",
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
    notes="Also CROCO, whose stretching may be in global attributes. Masks, which are 1 on water "
    "whatever their standard name, and those of drying; staggered dimensions; depths by "
    "`Vtransform`; the grid's angle; the grid file.",
    tried_on="Nordic-4km output, and the WC13 grid",
)
