"""Unstructured meshes, and grids that come in a file of their own."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import xarray as xr
from scipy.spatial import ConvexHull, Delaunay, QhullError, cKDTree

from xda.errors import StateError, warn
from xda.grid.conventions import conventions, has_role
from xda.grid.conventions.layers import NUMBERS, stack_of
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.cells import Cells, east_north, lon_lat
from xda.grid.horizontal.space import Space, Sphere
from xda.grid.labels import attribute, is_time, marked_as, member_dimension, named_as
from xda.grid.mask_points import grid_point
from xda.grid.masks import is_mask
from xda.grid.stencil import Stencil
from xda.grid.topology import table_names
from xda.grid.vertical.coordinate import is_vertical
from xda.grid.vertical.parametric import coefficients

_GAP = 2.5  # a triangle with an edge this many times the spacing of its corners bridges a gap


@dataclass(frozen=True, eq=False)
class Mesh(Grid):
    """Columns along one dimension: a mesh's nodes, faces or edges, or points with no tables.

    `faces` (F, most) lists the nodes of each face, padded with -1. For columns that are not the
    nodes, `nodes` holds the nodes' positions and `touching` the nodes of each column.
    """

    kind: ClassVar[str] = "unstructured"

    faces: np.ndarray | None = None
    nodes: tuple[np.ndarray, ...] = ()
    touching: np.ndarray | None = None

    def locate(self, targets: Sequence[np.ndarray]) -> Stencil:
        stencil = self._cells.find(targets)[1]
        inside = stencil.inside
        if self.touching is not None:
            outline, owner = self._outline
            cell, within = outline.find(targets)
            inside = within.inside
        # Between the outermost faces' centres and the coast, a face's own value holds.
        rest = np.flatnonzero(~stencil.inside)
        if self.touching is not None and self.touching is self.faces:
            nearest = owner[cell[rest]]
        else:
            tree, placed = self._tree
            distance, found = tree.query(self.space.embed([axis[rest] for axis in targets]))
            nearest = placed[found]
            if self.touching is None:  # a node that is in no cell can still be observed
                inside[rest] = distance <= 1e-7 * np.abs(tree.data).max()
        stencil.index[rest], stencil.weight[rest] = nearest[:, None], [1.0, 0.0, 0.0, 0.0]
        return Stencil(stencil.index, stencil.weight, inside)

    @property
    def corners(self) -> np.ndarray:
        """The columns (C, 4) around each cell that joins them."""
        return self._cells.corners

    @cached_property
    def _tree(self) -> tuple[cKDTree, np.ndarray]:
        points = self.space.embed(self.positions)
        placed = np.flatnonzero(np.isfinite(points).all(axis=1))
        return cKDTree(points[placed]), placed

    @cached_property
    def _outline(self) -> tuple[Cells, np.ndarray]:
        assert self.faces is not None
        corners, owner = _split(self.faces)
        return Cells(self.space, self.nodes, corners), owner

    @cached_property
    def _cells(self) -> Cells:
        if self.faces is None:
            tree, placed = self._tree
            _warn_if_stacked(self.dims[0], tree.data)
            polygons = [placed[_triangulate(self.space, tree)]]
        elif self.touching is None:
            polygons = [self.faces]
        else:
            polygons = [self._around_nodes(self.touching)]
            if self.touching is not self.faces:
                polygons.append(_edges_of(self.faces, self.touching))
        return Cells(self.space, self.positions, np.concatenate([_split(p)[0] for p in polygons]))

    def _around_nodes(self, touching: np.ndarray) -> np.ndarray:
        """The dual mesh: for each node, the columns that touch it, in order of bearing."""
        column, slot = np.nonzero(touching >= 0)
        node = touching[column, slot]
        offset = self.space.embed(self.positions)[column] - self.space.embed(self.nodes)[node]
        if isinstance(self.space, Sphere):
            axes = east_north(*self.nodes)
            offset = np.stack([(offset * axis[node]).sum(axis=1) for axis in axes], axis=1)
        order = np.lexsort((np.arctan2(offset[:, 1], offset[:, 0]), node))
        node, column = node[order], column[order]
        place = np.arange(len(node)) - np.searchsorted(node, node)
        rings = np.full((len(self.nodes[0]), place.max(initial=0) + 1), -1)
        rings[node, place] = column
        return rings


def _warn_if_stacked(dim: str, points: np.ndarray) -> None:
    """Land models list several columns or plant types at the position of one grid cell."""
    places = len(np.unique(points, axis=0))
    if places < 0.75 * len(points):
        warn(
            f"The {len(points)} points along {dim!r} lie at only {places} positions, and an "
            "observation reads just one of those that coincide. Average them with an operator."
        )


def _split(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Corners (C, 4) of cells, and the polygon of each. Beyond four corners, a fan of triangles."""
    count = (polygons >= 0).sum(axis=1)
    owners = [np.flatnonzero(count == 4)]
    corners = [polygons[owners[0], :4].reshape(-1, 4)]
    for k in range(2, polygons.shape[1]):
        owners.append(np.flatnonzero((count > k) & (count != 4)))
        corners.append(polygons[owners[-1]][:, [0, k - 1, k, k]])
    return np.concatenate(corners), np.concatenate(owners)


def _edges_of(faces: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The edges around each face, from the nodes of both."""
    count = (faces >= 0).sum(axis=1, keepdims=True)
    following = np.take_along_axis(faces, (np.arange(faces.shape[1]) + 1) % count.clip(1), axis=1)
    base = max(faces.max(), edges.max()) + 1
    keys = edges.min(axis=1) * base + edges.max(axis=1)
    wanted = np.minimum(faces, following) * base + np.maximum(faces, following)
    order = np.argsort(keys)
    found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    whole = ((keys[found] == wanted) | (faces < 0)).all(axis=1)
    return np.where(faces >= 0, found, -1)[whole]


def _triangulate(space: Space, tree: cKDTree) -> np.ndarray:
    """Delaunay triangles (T, 3) of a tree's points, without those that bridge gaps."""
    points = tree.data
    middle = points.mean(axis=0)
    try:
        if not isinstance(space, Sphere):
            triangles = Delaunay(points - middle).simplices
        elif (points @ middle).min() > 1e-6:  # stereographic projection keeps circles circles
            height = 1 + points @ middle / np.linalg.norm(middle)
            plane = points @ np.stack(east_north(*lon_lat(middle)), axis=1)
            triangles = Delaunay(plane / height[:, None]).simplices
        else:
            hull = ConvexHull(points)
            triangles = hull.simplices[hull.equations[:, -1] < -1e-6]
    except QhullError:  # too few points, or all in a line
        return np.empty((0, 3), np.int64)
    spacing = tree.query(points, k=[min(5, len(points))])[0][:, 0]
    edges = np.linalg.norm(points[triangles] - points[np.roll(triangles, 1, axis=1)], axis=-1)
    return triangles[edges.max(axis=1) <= _GAP * np.median(spacing[triangles], axis=1)]


def attach_mesh(state: xr.Dataset, mesh: xr.Dataset) -> xr.Dataset:
    """`state` with the positions, connectivity, masks, levels and bottom of a mesh or grid file.

    What the state already has is kept. Dimensions are matched by name, or else by size. Levels are
    matched by their nominal depths, so the state may hold any selection of them.
    """
    mesh = mesh.isel(
        {d: 0 for d, n in mesh.sizes.items() if is_time(mesh, d) or (d == "t" and n == 1)},
        drop=True,
    )
    positions = _position_names(mesh)
    renamed = _matching_dims(state, mesh, positions)
    terms = coefficients(state)
    added: dict[Hashable, xr.Variable] = {}
    levels: dict[tuple, np.ndarray | None] = {}
    for name, variable in mesh.variables.items():
        wanted = name in positions or name in state.dims or _describes_grid(str(name), variable)
        wanted = wanted or has_role(name, "geometry", mesh) or name in terms
        if not wanted or name in state.variables:
            continue
        own = renamed | _point_dims(state, mesh, str(name))
        dims = [own.get(d) or _level_dim(state, mesh, str(name), d) for d in variable.dims]
        for theirs, dim in zip(variable.dims, dims, strict=True):
            if (theirs, dim) not in levels:
                levels[theirs, dim] = _matching_levels(state, mesh, theirs, dim)
            if levels[theirs, dim] is not None:
                variable = variable.isel({theirs: levels[theirs, dim]})
        for dim, size in zip(dims, variable.shape, strict=True):
            if state.sizes.get(dim, size) != size:
                raise StateError(
                    f"The mesh's {name!r} has {size} points along {dim!r}, but the state has "
                    f"{state.sizes[dim]}. Give the mesh file of this run."
                )
        added[name] = xr.Variable(dims, variable.data, variable.attrs)
    counted = [each for each in conventions() if added.keys() & each.floor_counts.keys()]
    for each in counted:
        # Nothing else would tie these levels to the counts of wet layers, once some are selected.
        for theirs in each.mesh_levels.keys() & set(mesh.dims):
            for dim in each.floor_dims.keys() & set(state.dims):
                index = _matching_levels(state, mesh, theirs, dim)
                if index is None and state.sizes[dim] == mesh.sizes[theirs]:
                    index = np.arange(state.sizes[dim])
                if index is not None and NUMBERS.format(dim) not in state.variables:
                    added[NUMBERS.format(dim)] = xr.Variable(dim, index)
    placed = (added[name].dims if name in added else mesh[name].dims for name in positions)
    if not any({renamed.get(dim, dim) for dim in dims} & set(state.dims) for dims in placed):
        raise StateError(
            f"The mesh has no positions along the state's dimensions {dict(state.sizes)}. "
            "Give the mesh file of this run, or rename the dimensions to agree."
        )
    return state.assign(added).set_coords([name for name in positions if name in added])


def _position_names(mesh: xr.Dataset) -> list[Hashable]:
    positions = [
        name
        for name, variable in mesh.variables.items()
        if any(marked_as(variable, r) or named_as(name, r) for r in ("longitude", "latitude"))
        or attribute(variable, "standard_name").startswith("projection_")
    ]
    for topology in mesh.variables.values():
        for part in ("node", "face", "edge"):
            listed = attribute(topology, f"{part}_coordinates").split()
            positions += [name for name in listed if name in mesh.variables]
    in_plane = [name for name in mesh.variables if named_as(name, "X") or named_as(name, "Y")]
    return positions or in_plane


def _describes_grid(name: str, variable: xr.Variable) -> bool:
    return (
        attribute(variable, "cf_role").endswith(("mesh_topology", "_node_connectivity"))
        or "grid_mapping_name" in variable.attrs
        or is_mask(name, variable)
        or name in table_names()
        or any(name in (*c.floor_counts, *c.first_layers.values()) for c in conventions())
    )


def _matching_dims(
    state: xr.Dataset, mesh: xr.Dataset, positions: Sequence[Hashable]
) -> dict[Hashable, Hashable]:
    """The state's names for the mesh's dimensions, by a family's rule or else by size."""
    named = {
        theirs: dim
        for each in conventions()
        for theirs, form in each.mesh_dims.items()
        for dim in state.dims
        if theirs in mesh.dims and theirs not in state.dims and re.fullmatch(form, str(dim))
        if dim not in mesh.dims and mesh.sizes[theirs] == state.sizes[dim]
    }
    free = [
        dim
        for dim in state.dims
        if dim not in (*mesh.dims, *named.values())
        and dim != member_dimension(state)
        and not (is_time(state, dim) or is_vertical(state, dim))
    ]
    dims = {dim for name in positions for dim in mesh[name].dims} - {*state.dims, *named}
    pairs = [(dim, own) for dim in dims for own in free if mesh.sizes[dim] == state.sizes[own]]
    return {a: b for a, b in pairs if sum(a == c or b == d for c, d in pairs) == 1} | named


def _point_dims(state: xr.Dataset, mesh: xr.Dataset, name: str) -> dict[Hashable, Hashable]:
    """The dimensions of a mesh's variable, in a state that has its own for each kind of point."""
    forms = [rule for each in conventions() for rule in each.mesh_dims.items()]
    return {
        theirs: dim
        for point in ("t", grid_point(name))  # its own, if the state has them
        for theirs, form in forms
        for dim in state.dims
        if "{point}" in form and theirs in mesh.dims and theirs not in state.dims
        if re.fullmatch(form.replace("{point}", point), str(dim), re.IGNORECASE)
    }


def _level_dim(state: xr.Dataset, mesh: xr.Dataset, name: str, dim: Hashable) -> Hashable:
    """The state's name for a mesh's vertical dimension. It may have one for each kind of point."""
    forms = [each.mesh_levels[str(dim)] for each in conventions() if dim in each.mesh_levels]
    if dim in state.dims or not forms:
        return dim
    alike = [d for d, n in state.sizes.items() if n == mesh.sizes[dim] and is_vertical(state, d)]
    point = "w" if name.startswith(("gdepw", "wmask")) else grid_point(name)
    own = [form for each in (point, "t") if (form := forms[0].format(point=each)) in state.dims]
    any_point = [d for d in state.dims if re.fullmatch(forms[0].format(point="."), str(d))]
    return [*own, *any_point, *alike, dim][0]


def _matching_levels(
    state: xr.Dataset, mesh: xr.Dataset, theirs: Hashable, dim: Hashable
) -> np.ndarray | None:
    """Which of the mesh's levels the state has along `dim`, if its coordinate tells."""
    if dim not in state.indexes or not is_vertical(state, dim):
        return None
    own = state.variables[dim].values
    if own.dtype.kind != "f":
        return None
    profiles = [v for v in mesh.variables.values() if v.dims == (theirs,) and v.dtype.kind == "f"]
    for profile in profiles:
        same = np.isclose(abs(own)[:, None], abs(profile.values), rtol=1e-4, atol=1e-6)
        if (same.sum(axis=1) == 1).all():
            return same.argmax(axis=1)
    if not any(theirs in each.mesh_levels for each in conventions()):
        return None
    # Such a mesh may hold no depths, but its levels run from the top down.
    stack, size = stack_of(state, str(dim)), len(own)
    if size == mesh.sizes[theirs] or (size < mesh.sizes[theirs] and stack in ("whole", "reversed")):
        return np.arange(size)[:: -1 if abs(own[0]) > abs(own[-1]) else 1]
    raise StateError(
        f"The state's {size} levels along {dim!r} match none of the mesh's {mesh.sizes[theirs]}. "
        "Give the mesh file of this run, and select levels only after it is attached."
    )
