"""Reading which nodes make each face and edge of an unstructured mesh."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.errors import StateError
from xda.grid.labels import attribute, is_time, member_dimension

# Tables without UGRID's metadata, counted from 1: the nodes' dimensions, faces' table, edges'.
_USUAL_TABLES = (
    (("nVertices",), "verticesOnCell", "verticesOnEdge"),  # MPAS
    (("nCells",), "cellsOnVertex", ""),
    (("vertex",), "vertex_of_cell", "edge_vertices"),  # ICON
    (("nod2",), "face_nodes", "edge_nodes"),  # FESOM
    (("nod2",), "elements", "edges"),
    (("node",), "nv", ""),  # FVCOM
)
TABLE_NAMES = {name for _, *names in _USUAL_TABLES for name in names if name} | {"nEdgesOnCell"}


@dataclass(frozen=True)
class Topology:
    """The names of a mesh's dimensions and tables. `start` is the tables' default first index."""

    nodes: Hashable
    tables: dict[Hashable, str]  # by the dimension along which each runs; the faces' comes first
    start: int

    def read(self, state: xr.Dataset, dim: Hashable) -> np.ndarray:
        """The nodes (n, most) of each face or edge, counted from 0; -1 where there is none."""
        name = self.tables[dim]
        variable = _static(state, name).transpose(dim, ...)
        values = variable.values.astype(float)
        for key in ("_FillValue", "missing_value"):
            values[np.isin(values, variable.attrs.get(key, []))] = np.nan
        count = state.sizes[self.nodes]
        # Without start_index, a table that names node `count` can only count from 1.
        start = int(variable.attrs.get("start_index", self.start or (values == count).any()))
        table = np.where(values >= start, values - start, -1).astype(np.int64)
        if name == "verticesOnCell" and "nEdgesOnCell" in state.variables:
            table[np.arange(table.shape[1]) >= _static(state, "nEdgesOnCell").values[:, None]] = -1
        if table.max() >= count:
            raise StateError(
                f"{name!r} names node {table.max() + start}, but {self.nodes!r} has only {count}. "
                f"Use the whole mesh, or drop {name!r} to have the positions triangulated."
            )
        if name == "cellsOnVertex":
            table[(table < 0).any(axis=1)] = -1
        return np.take_along_axis(table, np.argsort(table < 0, axis=1, kind="stable"), axis=1)


def topologies(state: xr.Dataset) -> list[Topology]:
    """The meshes that a state describes, by UGRID's metadata and then by the usual names."""
    described = []
    for mesh in state.variables.values():
        if attribute(mesh, "cf_role") == "mesh_topology":
            nodes = [n for n in attribute(mesh, "node_coordinates").split() if n in state.variables]
            tables = [
                (attribute(mesh, f"{part}_node_connectivity"), attribute(mesh, f"{part}_dimension"))
                for part in ("face", "edge")
            ]
            described += [(_static(state, name).dims[0], tables, 0) for name in nodes[:1]]
    for dims, faces, edges in _USUAL_TABLES:
        described += [(dim, [(faces, ""), (edges, "")], 1) for dim in dims if dim in state.dims]
    found = []
    for dim, tables, start in described:
        present = {name: _static(state, name) for name, _ in tables if name in state.variables}
        if tables[0][0] in present and all(table.ndim == 2 for table in present.values()):
            along = {_along(present[n], given): n for n, given in tables if n in present}
            found.append(Topology(dim, along, start))
    return found


def _along(table: xr.Variable, declared: str) -> Hashable:
    if declared in table.dims:
        return declared
    return table.dims[table.shape[0] <= 4 and table.shape[1] > 10]


def _static(state: xr.Dataset, name: str) -> xr.Variable:
    variable, member = state.variables[name], member_dimension(state)
    return variable.isel({d: 0 for d in variable.dims if d == member or is_time(state, d)})
