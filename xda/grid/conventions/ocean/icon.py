"""ICON's ocean: a mesh of triangles, with fixed levels that z* stretches in each column."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import xarray as xr

from xda.grid.conventions.base import Convention, MeshTables
from xda.grid.conventions.formulas import Recipe, Terms
from xda.grid.conventions.layers import MIDDLES, from_thickness, middles, stack_of


def _stretched(t: Terms) -> tuple[Any, Any]:
    return middles(t)[0] * t.get("stretch", 1.0), 0.0


_AT_REST = replace(MIDDLES, evaluate=_stretched, predicted="stretch", summed="")
_FLAT = "prism_thick_flat_sfc_c"


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if _FLAT in state.variables and dim == state.variables[_FLAT].dims[-2]:
        if stack_of(state, dim, _FLAT) == "whole":
            stretch = {"stretch": "stretch_c"} if "stretch_c" in state.variables else {}
            yield Recipe(dim, _AT_REST, {"thickness": _FLAT, **stretch})
    elif "prism_thick_c" in state.variables and dim == state.variables["prism_thick_c"].dims[-2]:
        yield from from_thickness(state, dim, "prism_thick_c", dim)


def _wet(state: xr.Dataset) -> dict[str, xr.Variable]:
    """Sea is -2, or -1 beside a coast. An edge on the coast is 0, and land is positive."""
    names = ("lsm_c", "lsm_e", "cell_sea_land_mask")
    return {name: state.variables[name] < 0 for name in names if name in state.variables}


CONVENTION = Convention(
    "ICON ocean",
    # Not by `depth`: the atmosphere's soil has one, and must not get the grid file's sea mask.
    recognised_by=["ncells to", "ncells zos", "ncells wet_c", "lsm_c", _FLAT],
    names={
        "sea_mask": "wet_e",  # wet_c is among MOM's names
        "geometry": f"lsm_[ce]|cell_sea_land_mask|{_FLAT}",
        "constant": r"lsm_(ctr_)?[ce]|\w+_sea_land_mask|dolic_[ce]|(basin|regio)_c"
        r"|bottom_thick_[ce]|prism_thick_flat_sfc_[ce]|wet_halo_zero_[ce]|constantPrism\w+",
    },
    meshes=[MeshTables("vertex", "vertex_of_cell", "edge_vertices")],
    levels=_levels,
    masks=_wet,
    notes="Triangles from the grid file. The masks `wet_c` and `wet_e`, or `lsm_c` and `lsm_e`. "
    "Depths from `prism_thick_flat_sfc_c` and `stretch_c`, or from `prism_thick_c`.",
)
