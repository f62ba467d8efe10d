"""Reading which nodes make each face and edge of an unstructured mesh."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.errors import StateError
from xda.grid.conventions import conventions
from xda.grid.conventions.base import MeshTables
from xda.grid.labels import attribute, is_time, member_dimension


def _known_meshes() -> list[MeshTables]:
    return [mesh for each in conventions() for mesh in each.meshes]


def table_names() -> set[str]:
    """The variables in which any model family keeps its connectivity."""
    names = {name for m in _known_meshes() for name in (m.faces, m.edges, m.counts) if name}
    return names.union(*(each.neighbours for each in conventions()))


@dataclass(frozen=True)
class Topology:
    """The names of a mesh's dimensions and tables. `start` is the tables' default first index."""

    nodes: Hashable
    tables: dict[Hashable, str]  # by the dimension along which each runs; the faces' comes first
    start: int

    def read(self, state: xr.Dataset, dim: Hashable, partial: bool = False) -> np.ndarray:
        """The nodes (n, most) of each face or edge, counted from 0; -1 where there is none.

        With `partial`, even a face that lacks a node keeps the others.
        """
        name = self.tables[dim]
        variable = _static(state, name).transpose(dim, ...)
        values = variable.values.astype(float)
        for key in ("_FillValue", "missing_value"):
            values[np.isin(values, variable.attrs.get(key, []))] = np.nan
        count = state.sizes[self.nodes]
        # Without start_index, a table that names node `count` can only count from 1.
        start = int(variable.attrs.get("start_index", self.start or (values == count).any()))
        table = np.where(values >= start, values - start, -1).astype(np.int64)
        rules = next((mesh for mesh in _known_meshes() if mesh.faces == name), None)
        if rules and rules.counts in state.variables:
            table[np.arange(table.shape[1]) >= _static(state, rules.counts).values[:, None]] = -1
        if table.max() >= count:
            raise StateError(
                f"{name!r} names node {table.max() + start}, but {self.nodes!r} has only {count}. "
                f"Use the whole mesh, or drop {name!r} to have the positions triangulated."
            )
        if rules and rules.whole_faces and not partial:
            table[(table < 0).any(axis=1)] = -1
        return np.take_along_axis(table, np.argsort(table < 0, axis=1, kind="stable"), axis=1)


def topologies(state: xr.Dataset) -> list[Topology]:
    """The meshes that a state describes, by UGRID's metadata and then by model families' names."""
    found = []
    for mesh in state.variables.values():
        positions = [n for n in attribute(mesh, "node_coordinates").split() if n in state.variables]
        if attribute(mesh, "cf_role") == "mesh_topology" and positions:
            declared = {
                attribute(mesh, f"{part}_node_connectivity"): attribute(mesh, f"{part}_dimension")
                for part in ("face", "edge")
            }
            nodes = _static(state, positions[0]).dims[0]
            found.append(Topology(nodes, _tables(state, declared), start=0))
    for known in _known_meshes():
        if known.nodes in state.dims:
            tables = _tables(state, {known.faces: "", known.edges: ""})
            found.append(Topology(known.nodes, tables, start=1))
    return [topology for topology in found if topology.tables]


def neighbours(state: xr.Dataset, source: Hashable, target: Hashable) -> np.ndarray | None:
    """The points along `source` around each along `target`, if a mesh links the two.

    Where there are fewer than the most, the rest are -1.
    """
    stated = [
        Topology(source, {target: name}, start=1)
        for each in conventions()
        for name, dim in each.neighbours.items()
        if dim == source and name in state.variables and target in state.variables[name].dims
    ]
    for topology in (*stated, *topologies(state)):
        if topology.nodes == source and target in topology.tables:
            return topology.read(state, target, partial=True)
    return None


def _tables(state: xr.Dataset, declared: dict[str, str]) -> dict[Hashable, str]:
    """`Topology.tables`, or none. `declared` maps the faces' table, then the edges', to a dim."""
    tables = {name: _static(state, name) for name in declared if name in state.variables}
    if next(iter(declared)) not in tables or any(table.ndim != 2 for table in tables.values()):
        return {}
    return {_along(table, declared[name]): name for name, table in tables.items()}


def _along(table: xr.Variable, declared: str) -> Hashable:
    if declared in table.dims:
        return declared
    corners_first = table.shape[0] <= 4 and table.shape[1] > 10
    return table.dims[1 if corners_first else 0]


def _static(state: xr.Dataset, name: str) -> xr.Variable:
    variable, member = state.variables[name], member_dimension(state)
    return variable.isel({d: 0 for d in variable.dims if d == member or is_time(state, d)})
