"""FESOM: a mesh of triangles, whose fields hold 0 below the sea floor."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from xda.grid.conventions.base import Convention, MeshTables
from xda.grid.conventions.formulas import Formula, Recipe, Terms
from xda.grid.conventions.layers import from_thickness, relabelled


def _partial_cells(t: Terms) -> tuple[Any, Any]:
    """The deepest wet layer ends at the sea floor. `count` is of interfaces."""
    interfaces = abs(t["interfaces"])
    top, bottom = (relabelled(each, "nz", t) for each in (interfaces[:-1], interfaces[1:]))
    return (top + xr.where(t["k"] == t["count"] - 1, abs(t["floor"]), bottom)) / 2, 0.0


_PARTIAL = Formula("depth", "interfaces count floor", "", _partial_cells)


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim in ("nz1", "nz"):
        yield from from_thickness(state, dim, "hnode", "nz1")
    if dim == "nz1" and state.sizes.get("nz") == state.sizes[dim] + 1:
        # The elements' own floor comes first, since that of the nodes can be averaged onto them.
        for count, floor in (("nlevels", "zbar_e_bottom"), ("nlevels_nod2D", "zbar_n_bottom")):
            terms = {"interfaces": "nz", "count": count, "floor": floor}
            if all(name in state.variables for name in terms.values()):
                yield Recipe(dim, _PARTIAL, terms, along="nz")


CONVENTION = Convention(
    "FESOM",
    recognised_by=["nod2", "FESOM_model=."],
    names={
        "level": "(?i)nz1?",
        "geometry": "nz1?|zbar_[ne]_bottom",
        "constant": "zbar_[ne]_bottom|(nod|elem)_area|gradient_sca_[xy]|edge_cross_dxdy",
    },
    meshes=[
        MeshTables("nod2", "face_nodes", "edge_nodes"),
        MeshTables("nod2", "elements", "edges"),
    ],
    floor_counts={"nlevels_nod2D": 1, "nlevels": 1},
    floor_dims={"nz1": 0, "nz": 1},
    levels=_levels,
    notes="Triangles, the sea floor and partial bottom cells from `fesom.mesh.diag.nc`. Depths "
    "from the thickness `hnode` where the state has it.",
    tried_on="the pi mesh and a year's temperature",
)
