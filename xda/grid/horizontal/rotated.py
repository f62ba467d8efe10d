"""Grids that are rectilinear about a displaced pole: CF's rotated_latitude_longitude."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import xarray as xr

from xda.errors import StateError
from xda.grid.horizontal.base import Grid, Rectilinear
from xda.grid.horizontal.cells import east_north, lon_lat
from xda.grid.horizontal.space import Sphere
from xda.grid.labels import attribute, marked_as
from xda.grid.stencil import Stencil


@dataclass(frozen=True, eq=False)
class RotatedPole(Grid):
    """`positions` are true longitudes and latitudes; interpolation is along the grid's own axes."""

    kind: ClassVar[str] = "rotated pole"

    own: Rectilinear = field(kw_only=True)
    frame: np.ndarray = field(kw_only=True)  # (3, 3): each row is an axis of the rotated sphere

    def locate(self, targets: Sequence[np.ndarray]) -> Stencil:
        return self.own.locate(lon_lat(self.space.embed(targets) @ self.frame.T))


def pole_mappings(state: xr.Dataset) -> list[str]:
    return [
        str(name)
        for name, variable in state.variables.items()
        if attribute(variable, "grid_mapping_name") == "rotated_latitude_longitude"
    ]


def rotated_axes(state: xr.Dataset, name: str) -> tuple[str, str, str] | None:
    """A variable's rotated longitude, rotated latitude and grid mapping, if it has all three."""
    variable, mappings = state.variables[name], pole_mappings(state)
    if listed := attribute(variable, "grid_mapping").replace(":", " ").split():
        mappings = [mapping for mapping in mappings if mapping in listed]
    if len(mappings) != 1:
        return None
    axes = {str(dim): state.variables[dim] for dim in variable.dims if dim in state.variables}
    x, y = (
        [dim for dim, axis in axes.items() if marked_as(axis, role) or dim.endswith(usual)]
        for role, usual in (("X", "rlon"), ("Y", "rlat"))
    )
    return (x[0], y[0], mappings[0]) if x and y else None


def rotated_grid(state: xr.Dataset, x: str, y: str, mapping: str) -> RotatedPole:
    given = {"north_pole_grid_longitude": 0.0, **state.variables[mapping].attrs}
    keys = "grid_north_pole_longitude", "grid_north_pole_latitude", "north_pole_grid_longitude"
    try:
        lon, lat, turn = (np.array(given[key], float).reshape(1) for key in keys)
    except (KeyError, ValueError):
        raise StateError(
            f"The grid mapping {mapping!r} needs a number for both {keys[0]} and {keys[1]}."
        ) from None
    sphere = Sphere()
    # Seen from the grid's pole, the true pole lies due north, at the grid longitude `turn`.
    east, north = east_north(lon, lat)
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    frame = np.concatenate(
        [cos * north + sin * east, sin * north - cos * east, sphere.embed([lon, lat])]
    )
    axes = state[x].values.astype(float)[None, :], state[y].values.astype(float)[:, None]
    own = Rectilinear(sphere, (y, x), axes)
    positions = lon_lat((sphere.embed(axes) @ frame).reshape(*own.shape, 3))
    return RotatedPole(sphere, own.dims, positions, own=own, frame=frame)
