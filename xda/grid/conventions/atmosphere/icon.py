"""ICON's atmosphere: numbered levels, whose heights are a field that is often written apart."""

import re
from collections.abc import Iterator

import xarray as xr

from xda.grid.conventions.atmosphere.air import FIXED_HEIGHT, along, present, surface_term
from xda.grid.conventions.base import Convention
from xda.grid.conventions.formulas import Recipe


def _is_numbered(state: xr.Dataset, dim: str) -> bool:
    title = str(state[dim].attrs.get("long_name")).replace("_", " ")
    unlabelled = re.fullmatch(r"height(_\d)?", dim) and dim not in state.variables
    return title == "generalized height" or dim.startswith("generalVertical") or bool(unlabelled)


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if not _is_numbered(state, dim) or not CONVENTION.recognises(state):
        return
    interfaces = present(state, "z_ifc HHL zghalf")
    ground = {"orog": interfaces[0]} if interfaces else {}
    ground |= surface_term(state, "orog")
    heights = along(state, "z_mc zg", dim) or interfaces or present(state, "z_mc zg") or ["z_ifc"]
    yield Recipe(dim, FIXED_HEIGHT, {"z": heights[0], **ground})


def _is_icon(state: xr.Dataset) -> bool:
    titles = (str(state[dim].attrs.get("long_name")) for dim in state.dims)
    return bool(present(state, "z_ifc z_mc HHL")) or "generalized_height" in titles


CONVENTION = Convention(
    "ICON atmosphere",
    names={
        "longitude": "[cev]lon",
        "latitude": "[cev]lat",
        "radians": "[cev](lon|lat)",
        "level": r"generalVertical(Layer)?",
        "geometry": "z_ifc|z_mc|HHL|HSURF|topography_c",
        "constant": "z_ifc|z_mc|HHL|HSURF|topography_c|fr_land|FR_LAND",
    },
    levels=_levels,
    recognised_by=_is_icon,
    notes="Positions in radians, from the file or its grid file. Height from `z_mc`, `z_ifc` or "
    "`HHL`; pressure from `pres`.",
)
