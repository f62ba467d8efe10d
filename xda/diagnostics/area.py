"""The area of each column of a grid: the model's own, or else from the positions."""

import re

import numpy as np
import xarray as xr

from xda.errors import StateError
from xda.grid.horizontal.base import Grid, Rectilinear
from xda.grid.horizontal.mesh import Mesh
from xda.grid.horizontal.space import Sphere
from xda.grid.labels import attribute
from xda.grid.layout import Field
from xda.grid.mask_points import grid_point

_NAMES = r"(cell_?|grid_|nod_|elem_)?area(_?cell[oa]?|_?[tuv])?|[tu]area|rA[wsz]?"


def cell_areas(state: xr.Dataset, field: Field) -> xr.Variable:
    """Along the dimensions of a field's grid, in any unit."""
    grid = field.grid
    if (own := _own_areas(state, field)) is not None:
        return own
    if not grid.positions or isinstance(grid, Rectilinear):
        return xr.Variable(grid.dims, rectilinear_shares(grid))
    periods = () if isinstance(grid.space, Sphere) else grid.space.periods
    if len(grid.positions) == 2 and not any(0 < period < np.inf for period in periods):
        areas = _of_mesh(grid) if isinstance(grid, Mesh) else _of_quads(grid)
        if areas.any():  # points in a line form no cells
            return xr.Variable(grid.dims, areas)
    raise StateError(f"The cell areas of {field.name!r} are unknown. Give them as area=.")


def _own_areas(state: xr.Dataset, field: Field) -> xr.Variable | None:
    dims = set(field.grid.dims)
    fitting = {}
    for key, variable in state.variables.items():
        if dims and {dim for dim, size in variable.sizes.items() if size > 1} == dims:
            fitting[str(key)] = variable.to_base_variable().squeeze()
    named = re.findall(r"area:\s*(\S+)", attribute(state.variables[field.name], "cell_measures"))
    found = [key for key in named if key in fitting] or [
        key
        for key, variable in fitting.items()
        if attribute(variable, "standard_name") == "cell_area" or re.fullmatch(_NAMES, key, re.I)
    ]
    if len(found) > 1:
        raise StateError(
            f"Any of {', '.join(found)} could be the cell areas of {field.name!r}. "
            f"Choose with area={found[0]!r}."
        )
    if found:
        return fitting[found[0]]
    point = grid_point(field.name)
    if {f"e1{point}", f"e2{point}"} <= fitting.keys():  # NEMO's cell sides
        return fitting[f"e1{point}"] * fitting[f"e2{point}"]
    return None


def rectilinear_shares(grid: Grid) -> np.ndarray:
    """Each column's share of its grid's area, land included. Cells meet halfway between nodes."""
    area = np.ones((1,) * len(grid.dims))
    for axis, position in enumerate(grid.positions):
        if position.size == 1:
            continue
        nodes, on_sphere = position.ravel(), isinstance(grid.space, Sphere)
        if on_sphere and axis == 0:
            nodes = np.unwrap(nodes, period=360)
        padded = np.pad(nodes, 1, "reflect", reflect_type="odd")
        edges = (padded[1:] + padded[:-1]) / 2
        if on_sphere and axis == 1:
            edges = np.sin(np.radians(edges.clip(-90, 90)))
        area = area * np.abs(np.diff(edges)).reshape(position.shape)
    return area / area.sum()


def _points(grid: Grid, positions: tuple[np.ndarray, ...]) -> np.ndarray:
    """(n, 3), for cross products."""
    points = grid.space.embed(positions)
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _of_quads(grid: Grid) -> np.ndarray:
    """The parallelogram of each column's mean steps to its neighbours."""
    points, sides = _points(grid, grid.positions).reshape(*grid.shape, 3), []
    for axis in range(2):
        back = np.diff(points, axis=axis, prepend=np.nan)
        on = np.diff(points, axis=axis, append=np.nan)
        sides.append(np.where(np.isnan(back), on, np.where(np.isnan(on), back, (back + on) / 2)))
    return np.linalg.norm(np.cross(sides[0], sides[1]), axis=-1)


def _of_mesh(grid: Mesh) -> np.ndarray:
    """Faces have their own areas. Other columns get equal parts of the cells that join them."""
    if grid.faces is not None and grid.touching is grid.faces:
        return _polygon_areas(_points(grid, grid.nodes), grid.faces)
    corners = grid.corners
    areas = _polygon_areas(_points(grid, grid.positions), corners)
    corners = np.sort(corners, axis=1)
    counted = np.diff(corners, axis=1, prepend=-1) > 0  # a triangle repeats a corner
    parts = counted * (areas / counted.sum(axis=1))[:, None]
    return np.bincount(corners[counted], parts[counted], grid.size)


def _polygon_areas(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Of polygons whose corners (F, most) are padded with -1."""
    spokes = points[np.where(corners < 0, corners[:, :1], corners)] - points[corners[:, :1]]
    return np.linalg.norm(np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1), axis=-1) / 2
