"""ICON's atmosphere: numbered levels, whose heights are a field that is often written apart."""

import re
from collections.abc import Iterator

import xarray as xr

from xda.errors import StateError
from xda.grid.conventions.atmosphere.air import FIXED_HEIGHT, PRESSURE, along, present, surface_term
from xda.grid.conventions.base import Convention
from xda.grid.conventions.formulas import Recipe

_HEIGHTS = "z_ifc z_mc HHL"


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
    layers = [d for d in map(str, state.dims) if state.sizes[d] == state.sizes[dim] - 1]
    if any(_is_numbered(state, d) and d in state.get("pres", state[dim]).dims for d in layers):
        yield Recipe(dim, PRESSURE, {"p": "pres", **surface_term(state, "ps")})


def _is_icon(state: xr.Dataset) -> bool:
    titles = (str(state[dim].attrs.get("long_name")) for dim in state.dims)
    on_mesh = "ncells" in state.dims and ("clon" in state.variables or "uuidOfHGrid" in state.attrs)
    if on_mesh and "depth" not in state.dims:
        return True
    return bool(present(state, _HEIGHTS)) or "generalized_height" in titles


def levels_for(state: xr.Dataset, mesh: xr.Dataset) -> dict[str, xr.Variable]:
    """The heights in a file of constants, on the dimensions of a state.

    Each file numbers `height`, `height_2` and so on in order of use, so only sizes can be matched.
    """
    vertical = [d for d in map(str, state.dims) if _is_numbered(state, d)]
    found = {}
    for name in present(mesh, _HEIGHTS):
        heights = mesh.variables[name].to_base_variable().squeeze()
        if heights.ndim < 2:
            continue
        dims = [d for d in vertical if state.sizes[d] == heights.shape[0]][:1]
        dims = dims or ["full_level" if name == "z_mc" else "half_level"]
        for dim, size in list(heights.sizes.items())[1:]:
            taken = ("member", *vertical, *dims)
            alike = [d for d, n in state.sizes.items() if n == size and d not in taken]
            if not alike:
                raise StateError(
                    f"The mesh's {name!r} has {size} points along {dim!r}, which fits nothing in "
                    f"the state {dict(state.sizes)}. Give the file of this run."
                )
            dims.append(str(dim if dim in alike else alike[-1]))
        found[name] = xr.Variable(dims, heights.data, heights.attrs)
    return found


CONVENTION = Convention(
    "ICON atmosphere",
    names={
        "longitude": "[cev]lon",
        "latitude": "[cev]lat",
        "radians": "[cev](lon|lat)",
        "level": r"generalVertical(Layer)?|height_\d",
        "geometry": "z_ifc|z_mc|HHL|HSURF|topography_c",
        "constant": "z_ifc|z_mc|HHL|HSURF|topography_c|fr_land|FR_LAND",
    },
    levels=_levels,
    recognised_by=_is_icon,
    notes="Positions in radians, from the file or its grid file. Height from `z_mc`, `z_ifc` or "
    "`HHL`; pressure from `pres`.",
)
