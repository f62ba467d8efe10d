"""FESOM: a mesh of triangles, whose fields hold 0 below the sea floor."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda.grid.conventions.base import Convention, MeshTables
from xda.grid.conventions.formulas import Formula, Recipe, Terms
from xda.grid.conventions.layers import DEPTHS, from_thickness, layer_numbers, relabelled


def _partial_cells(numbers: np.ndarray, t: Terms) -> tuple[Any, Any]:
    """The deepest wet layer ends at the sea floor. `count` is of interfaces."""
    top, bottom = (relabelled(abs(t["interfaces"])[numbers + i], "nz", t) for i in (0, 1))
    is_last = t["k"].copy(data=numbers) == t["count"] - 2
    return (top + xr.where(is_last, abs(t["floor"]), bottom)) / 2, 0.0


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim not in ("nz1", "nz_1", "nz"):
        return
    layers = "nz_1" if "nz_1" in state.dims else "nz1"  # as a restart calls them
    summed = list(from_thickness(state, dim, "hnode", layers, "nz"))
    yield from (each for each in summed if "thickness" in each.terms)
    if dim == layers and "nz" in state.variables:
        numbers = layer_numbers(state, dim, ["nz"])
        if numbers is None and state.sizes["nz"] == state.sizes[dim] + 1:
            numbers = np.arange(state.sizes[dim])
        # The elements' own floor comes first, since that of the nodes can be averaged onto them.
        for count, floor in (("nlevels", "zbar_e_bottom"), ("nlevels_nod2D", "zbar_n_bottom")):
            terms = {"interfaces": "nz", "count": count, "floor": floor}
            if numbers is not None and numbers.max() < state.sizes["nz"] - 1:
                if all(name in state.variables for name in terms.values()):
                    formula = Formula("depth", "", "", partial(_partial_cells, numbers))
                    yield Recipe(dim, formula, terms, along="nz")
    if dim == "nz_1" and "nz1" in state.variables:
        yield Recipe(dim, DEPTHS, {"depth": "nz1"})
    yield from (each for each in summed if "thickness" not in each.terms)


CONVENTION = Convention(
    "FESOM",
    recognised_by=["nod2", "node nz_1", "FESOM_model=."],
    names={
        "level": "(?i)nz(_?1)?",
        "geometry": "nz1?|zbar_[ne]_bottom",
        "constant": "zbar_[ne]_bottom|(nod|elem)_area|gradient_sca_[xy]|edge_cross_dxdy",
    },
    meshes=[
        MeshTables("nod2", "face_nodes", "edge_nodes"),
        MeshTables("nod2", "elements", "edges"),
        MeshTables("node", "face_nodes", "edge_nodes"),
    ],
    floor_counts={"nlevels_nod2D": 1, "nlevels": 1},
    first_layers={"nlevels_nod2D": "ulevels_nod2D", "nlevels": "ulevels"},
    floor_dims={"nz1": 0, "nz_1": 0, "nz": 1},
    mesh_dims={"nod2": "node", "nz1": "nz_1"},
    levels=_levels,
    notes="Triangles, the sea floor, ice shelves and partial bottom cells from "
    "`fesom.mesh.diag.nc`. Depths from the thickness `hnode` where the state has it.",
    tried_on="the pi mesh and a year's temperature",
)
