"""Eastward and northward winds or currents, from components along a grid's axes."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from xda.errors import SettingsError, StateError, suggest
from xda.grid.conventions import conventions
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.cells import east_north
from xda.grid.horizontal.space import Sphere
from xda.grid.horizontal.tiles import Tiles
from xda.grid.labels import attribute
from xda.grid.layout import Field, Layout, units_in
from xda.grid.stencil import Stencil
from xda.grid.units import conversion
from xda.obs.operators import Operator
from xda.obs.position import horizontal_position
from xda.obs.sources import find_variable
from xda.obs.table import Table

Weights: TypeAlias = tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_X_NAMES = r"(x|xi|xaxis|n?i|nx|[rn]lon|west_east|grid_x|grid_longitude)(_\w+|[cghqtuv])?"
_LEAST_SINE = 0.5  # of the angle between two axes; on a cubed sphere it is at least 60 degrees


@dataclass(frozen=True)
class RotatedVector(Operator):
    """One geographic component of a vector that the state holds along its grid's axes.

    Each component is interpolated on its own grid, and the pair is turned at the observation.
    The result is undefined in a cell whose corners' axes oppose each other, as across a fold.
    On a cubed sphere's D grid, the components are projections on axes that are not at right angles.

    Args:
        x: The variable along the grid's x axis, such as "u".
        y: The variable along its y axis.
        component: "eastward" or "northward".
        angle: The variable that holds the angle from east to the x axis, anticlockwise, in radians
            unless its units are degrees. By default `angle` (ROMS), or `SINALPHA` and `COSALPHA`
            (WRF), or else the direction of the grid's rows.
    """

    x: str
    y: str
    component: Literal["eastward", "northward"]
    angle: str | None = None

    def __post_init__(self) -> None:
        self._check_choice("component", "eastward", "northward")
        if self.x == self.y:
            raise self._refuse("y", "another variable than x")

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.x, self.y

    def result_units(self, state: xr.Dataset) -> str | None:
        return units_in(state, self.x) or None

    def geometry(self, layout: Layout, table: Table) -> dict[str, np.ndarray]:
        fields = [layout.field(find_variable(layout, name, "operator")) for name in self.inputs]
        position = horizontal_position(table, layout.space)
        if position is None or not all(field.grid.positions for field in fields):
            raise StateError(f"RotatedVector: {self.x!r} and {self.y!r} need positions.")
        for field in fields:
            if is_geographic(field):
                raise SettingsError(
                    f"RotatedVector: {field.name!r} is already {field.standard_name}. Observe it "
                    "directly, or remove its standard_name if it does follow the grid."
                )
        if self.angle is None and all(map(_is_along_faces, fields, "xy")):
            weights = _from_skew_axes(fields, position)
        else:
            angle = self.grid_angle(layout, fields, position)
            weights = (np.cos(angle), -np.sin(angle)), (np.sin(angle), np.cos(angle))
        return dict(
            zip(("x_weight", "y_weight"), weights[self.component == "northward"], strict=True)
        )

    def grid_angle(
        self, layout: Layout, fields: list[Field], position: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Radians (n,) from east to the x axis of these fields' grids; NaN where undefined."""
        targets = [np.where(np.isfinite(axis), axis, 0.0) for axis in position]
        angle, opposed = np.full(len(targets[0]), np.nan), np.zeros(len(targets[0]), bool)
        for field in fields[::-1]:
            if len(field.grid.dims) == 2:
                stencil = field.grid.locate(targets).compact()
                axes = _row_directions(field.grid, stencil.index)
                opposed |= np.einsum("nik,njk->nij", axes, axes).min(axis=(1, 2)) < 0
                angle = _bearing(field.grid, stencil, axes, targets)
        if given := self._given_angle(layout):
            grid, values = given
            stencil = grid.locate(targets).compact()
            at_nodes = values[stencil.index][..., None]
            nodes = [p.ravel()[stencil.index] for p in np.broadcast_arrays(*grid.positions)]
            east, north = _axes(grid, nodes)
            axes = np.cos(at_nodes) * east + np.sin(at_nodes) * north
            stated = _bearing(grid, stencil, axes, targets)
            angle = np.where(stencil.inside & np.isfinite(stated), stated, angle)
        elif len(fields[0].grid.dims) != 2:
            raise StateError(f"RotatedVector: the grid of {self.x!r} has no rows. Give angle=.")
        return np.where(opposed, np.nan, angle)

    def evaluate(self, state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        x, y = state[self.x], state[self.y]
        if attribute(x, "units") and attribute(y, "units"):
            y = y * conversion(attribute(y, "units"), attribute(x, "units"))[0]
        return x * obs["x_weight"].variable + y * obs["y_weight"].variable

    def _given_angle(self, layout: Layout) -> tuple[Grid, np.ndarray] | None:
        """The state's own angle, in radians at each column of its grid."""
        variables = layout.template.variables
        if self.angle and self.angle not in variables:
            hint = suggest(self.angle, variables)
            raise StateError(f"The angle {self.angle!r} is not in the state. {hint}")
        options = [[self.angle]] if self.angle else [each.angle for each in conventions()]
        for names in options:
            if names and all(name in variables for name in names):
                field = layout.field(names[0])
                values = _columns(layout, field)
                if len(names) == 2:  # the sine and the cosine
                    return field.grid, np.arctan2(values, _columns(layout, layout.field(names[1])))
                return field.grid, np.radians(values) if "deg" in field.units.lower() else values
        return None


def is_geographic(field: Field) -> bool:
    return any(word in field.standard_name for word in ("eastward", "northward"))


def _columns(layout: Layout, field: Field) -> np.ndarray:
    if not field.grid.positions:
        raise StateError(f"RotatedVector: the angle {field.name!r} must be a field on the grid.")
    array = layout.array(layout.template, field.name)
    return np.asarray(array[(0,) * (1 + len(field.rows))], float).ravel()


def _axes(grid: Grid, position: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """East and north as embedded vectors; in a plane, the first and second axes."""
    if isinstance(grid.space, Sphere):
        return east_north(*position)
    return np.array([1.0, 0.0]), np.array([0.0, 1.0])


def _is_along_faces(field: Field, direction: str) -> bool:
    """Whether this is a component on the faces of tiles' cells that run in its own direction."""
    grid = field.grid
    if not (isinstance(grid, Tiles) and grid.on_faces):
        return False
    return grid.shape[_axis(grid, direction)] == min(grid.shape[1:])


def _from_skew_axes(fields: list[Field], position: Sequence[np.ndarray]) -> Weights:
    """The weights of two projections of a vector in its eastward, and its northward, component."""
    targets, shares = [np.where(np.isfinite(axis), axis, 0.0) for axis in position], []
    for field, direction in zip(fields, "xy", strict=True):
        stencil = field.grid.locate(targets).compact()
        axes = _row_directions(field.grid, stencil.index, direction)
        blended = (axes * stencil.weight[..., None]).sum(axis=1)
        shares += [(blended * each).sum(axis=1) for each in _axes(field.grid, targets)]
    x_east, x_north, y_east, y_north = shares
    sine = x_east * y_north - x_north * y_east
    # At a cube's corner the two may come from different tiles, and then be one direction.
    sine[abs(sine) < _LEAST_SINE] = np.nan
    return (y_north / sine, -x_north / sine), (-y_east / sine, x_east / sine)


def _axis(grid: Grid, direction: str) -> int:
    """The grid's axis along "x" or "y". That along x is the last, unless names differ."""
    x_first = bool(re.fullmatch(_X_NAMES, grid.dims[-2], re.IGNORECASE))
    return len(grid.dims) - 1 - (x_first == (direction == "x"))


def _row_directions(grid: Grid, index: np.ndarray, direction: str = "x") -> np.ndarray:
    """Unit vectors (n, s, k) along the grid's x or y axis at these columns."""
    axis = _axis(grid, direction)
    stride, place = math.prod(grid.shape[axis + 1 :]), np.unravel_index(index, grid.shape)[axis]
    moves = ((place + step).clip(0, grid.shape[axis] - 1) - place for step in (-1, 0, 1))
    before, here, after = (grid.points_at((index + stride * move).ravel()) for move in moves)
    along = np.nan_to_num(after - here) + np.nan_to_num(here - before)
    with np.errstate(invalid="ignore"):
        along /= np.linalg.norm(along, axis=1, keepdims=True)
    return along.reshape(*index.shape, along.shape[1])


def _bearing(
    grid: Grid, stencil: Stencil, vectors: np.ndarray, targets: list[np.ndarray]
) -> np.ndarray:
    """The angle from east of vectors (n, s, k), interpolated to the targets."""
    blended = (vectors * stencil.weight[..., None]).sum(axis=1)
    east, north = _axes(grid, targets)
    return np.arctan2((blended * north).sum(axis=1), (blended * east).sum(axis=1))
