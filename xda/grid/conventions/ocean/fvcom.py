"""FVCOM: a mesh of triangles, with sigma levels that may differ from node to node."""

from collections.abc import Iterator

import xarray as xr

from xda.grid.conventions.base import Convention, MeshTables
from xda.grid.conventions.formulas import FORMULAS, Recipe


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim in ("siglay", "siglev") and dim in state.variables and state.variables[dim].ndim > 1:
        # The file's own formula terms name `siglay` for the interfaces too.
        terms = {"sigma": dim, "depth": "h", "eta": "zeta"}
        yield Recipe(dim, FORMULAS["ocean_sigma_coordinate"], terms, final=True)


CONVENTION = Convention(
    "FVCOM",
    recognised_by=["source=FVCOM", "node nele", "siglay node"],
    names={
        "level": "sigl(ay|ev)",
        "wet_now": "wet_(nodes|cells)",
        "geometry": "sigl(ay|ev)",
        "constant": "[xy]c?|h(_center)?|sigl(ay|ev)(_center)?|a[12]u|aw[0xy]|art[12]",
    },
    meshes=[MeshTables("node", "nv")],
    levels=_levels,
    notes="Triangles from `nv`. Depths from `siglay` or `siglev`, `h` and `zeta`, at the nodes and "
    "at the cells' centres. Drying by `wet_nodes` and `wet_cells`.",
    tried_on="NOAA's San Francisco Bay forecast",
)
