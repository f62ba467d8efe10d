"""Finding the horizontal positions of a variable, and the grid that they make."""

import re
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xda.errors import StateError, suggest, warn
from xda.grid.conventions import has_role, recognised
from xda.grid.conventions.atmosphere.fv3 import counts_cells
from xda.grid.horizontal.base import Grid, Rectilinear
from xda.grid.horizontal.cells import combine
from xda.grid.horizontal.curvilinear import structured_grid
from xda.grid.horizontal.mesh import Mesh
from xda.grid.horizontal.rotated import pole_mappings, rotated_axes, rotated_grid
from xda.grid.horizontal.space import Space, Sphere
from xda.grid.horizontal.staggered import counterparts, staggered_positions
from xda.grid.horizontal.tiles import Tiles
from xda.grid.labels import attribute, is_time, marked_as, member_dimension, named_as, preferred
from xda.grid.mask_points import grid_point
from xda.grid.topology import Topology, topologies
from xda.grid.units import conversion
from xda.grid.vertical.coordinate import is_vertical

_ROLES = {"lon": "longitude", "lat": "latitude"}


class PositionFinder:
    """Gives each variable of a state its grid. Variables with the same positions share one.

    `columns` are the observations' columns, which decide between longitude and latitude and the
    state's own axes. `chosen` are the variables that the user named as positions.
    """

    def __init__(
        self, state: xr.Dataset, columns: Collection[str], chosen: Sequence[str] = ()
    ) -> None:
        self.state = state
        self.member = member_dimension(state)
        for name in chosen:
            if name not in state.variables:
                raise StateError(
                    f"The position {name!r} is not in the state. {suggest(name, state.variables)}"
                )
        self._grids: dict[tuple[str, ...], Grid] = {}
        self._chosen = list(chosen)
        self._candidates = {axis: self._geographic(role) for axis, role in _ROLES.items()}
        own = {column: found for column in columns if (found := self._own_axis(column))}
        on_sphere = all(self._candidates.values()) or bool(chosen and "lon" in columns)
        on_sphere = on_sphere or bool(pole_mappings(state))
        if on_sphere and (not own or {"lon", "lat"} <= set(columns)):
            self.space: Space = Sphere()
            if len(chosen) == 2 and not all(
                name in found for name, found in zip(chosen, self._candidates.values(), strict=True)
            ):
                self._candidates = {"lon": [chosen[0]], "lat": [chosen[1]]}
        else:
            self._candidates = dict(sorted(own.items()))
            leading = [state[found[0]].variable for found in self._candidates.values()]
            self.space = Space(
                tuple(self._candidates),
                tuple(attribute(axis, "units") for axis in leading),
                tuple(_period(axis) for axis in leading),
            )
        self.nowhere = Grid(self.space)

    def grid(self, name: str) -> Grid:
        """The grid of a variable; `nowhere` unless it has a position along every axis."""
        found = [self._choose(name, axis) for axis in self._candidates]
        names = tuple(position for position in found if position is not None)
        complete = bool(names) and len(names) == len(found)
        if complete and any(map(self._varying_dims, names)):
            if self._centres(name) and self._are_blank(names):
                return self._derived(name) or self.nowhere
        elif found and (derived := self._derived(name)):
            return derived
        if complete:
            return self._shared(names, lambda: self._build(names))
        if "lon" in self.state.variables[name].dims and counts_cells(self.state, "lon"):
            raise StateError(
                f"The lon and lat of {name!r} only count the cells of six tiles, as in a restart "
                "of GEOS. Unstack the tiles, and add their true longitudes and latitudes."
            )
        return self.nowhere

    def _shared(self, key: tuple, build: Callable[[], Grid]) -> Grid:
        if key not in self._grids:
            self._grids[key] = build()
        return self._grids[key]

    def _derived(self, name: str) -> Grid | None:
        """The grid of a variable whose positions the file only implies."""
        state, dims = self.state, self.state.variables[name].dims
        if isinstance(self.space, Sphere) and (axes := rotated_axes(state, name)):
            return self._shared(axes, lambda: rotated_grid(state, *axes))
        if centres := self._centres(name):
            own, positions = self._positions(centres)
            moves = counterparts(own, dims)
            moved = tuple(move.dim for move in moves)
            if len(moved) == len(positions) == 2:
                faces = staggered_positions(self.space, positions, moves, state.sizes)
                key = (*centres, *moved)
                return self._shared(key, lambda: structured_grid(self.space, moved, faces))
        for topology in topologies(state):
            for dim in topology.tables.keys() & set(dims):
                if self._along(topology.nodes):
                    key = (str(topology.nodes), str(dim))
                    return self._shared(key, partial(self._on_elements, topology, dim))
        return None

    def _centres(self, name: str) -> tuple[str, ...]:
        """The positions of the cells on whose faces a staggered variable lies, if there are any."""
        dims = self.state.variables[name].dims
        return self._first_positions(lambda varying: bool(counterparts(varying, dims)))

    def _first_positions(self, fits: Callable[[list[Hashable]], bool]) -> tuple[str, ...]:
        """For each axis, the first position whose dimensions fit; none unless each has one."""
        found = [
            [p for p in candidates if fits(self._varying_dims(p))]
            for candidates in self._candidates.values()
        ]
        return tuple(each[0] for each in found) if all(found) else ()

    def _are_blank(self, names: tuple[str, ...]) -> bool:
        """Whether positions are mere placeholders, as some tools leave those of the faces."""
        variables = [self.state.variables[name] for name in names]
        return not any((variable.max() > variable.min()).values for variable in variables)

    def _along(self, dim: Hashable) -> tuple[np.ndarray, ...]:
        """The positions that vary along just this dimension, if there is one for each axis."""
        names = self._first_positions(lambda varying: varying == [dim])
        return self._positions(names)[1] if names else ()

    def _on_elements(
        self, topology: Topology, dim: Hashable, positions: tuple[np.ndarray, ...] = ()
    ) -> Mesh:
        """The faces or edges of a mesh. Without positions, each lies at the mean of its nodes."""
        nodes, first = self._along(topology.nodes), next(iter(topology.tables))
        faces = topology.read(self.state, first)
        touching = faces if dim == first else topology.read(self.state, dim)
        if not positions:
            used = touching >= 0
            share = used / used.sum(axis=1, keepdims=True).clip(1)
            positions = combine(self.space, nodes, np.where(used, touching, touching[:, :1]), share)
            positions = tuple(np.where(used[:, 0], each, np.nan) for each in positions)
        return Mesh(self.space, (str(dim),), positions, faces, nodes, touching)

    def _mesh(self, dim: str, positions: tuple[np.ndarray, ...]) -> Mesh:
        for topology in topologies(self.state):
            if dim == topology.nodes:
                faces = topology.read(self.state, next(iter(topology.tables)))
                return Mesh(self.space, (dim,), positions, faces)
            if dim in topology.tables and self._along(topology.nodes):
                return self._on_elements(topology, dim, positions)
        return Mesh(self.space, (dim,), self._without_idle(dim, positions))

    def _without_idle(self, dim: str, positions: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        """No place for a masked point that shares its own with a valid one, as in CLM's lists."""
        rules = (each.masks for each in recognised(self.state) if each.masks)
        for mask in (mask for rule in rules for mask in rule(self.state).values()):
            if set(mask.dims) - {self.member} == {dim}:
                valid = mask.transpose(..., dim).values.reshape(-1, mask.sizes[dim]).any(axis=0)
                _, place = np.unique(np.column_stack(positions), axis=0, return_inverse=True)
                idle = ~valid & (np.bincount(place.ravel(), valid)[place.ravel()] > 0)
                positions = tuple(np.where(idle, np.nan, each) for each in positions)
        return positions

    def horizontal_dims(self) -> set[Hashable]:
        return {
            dim
            for found in self._candidates.values()
            for position in found
            for dim in self._varying_dims(position)
        }

    def _geographic(self, role: str) -> list[str]:
        other = "latitude" if role == "longitude" else "longitude"
        return [
            str(name)
            for name, variable in self.state.variables.items()
            if variable.dtype.kind in "fiu"
            and (
                has_role(name, role)  # ICON's grid files call true longitudes grid_longitude
                or not attribute(variable, "standard_name").startswith(("grid_", "projection_"))
            )
            and not counts_cells(self.state, name)
            and not marked_as(variable, other)
            and (marked_as(variable, role) or (named_as(name, role) and self._is_static(name)))
        ]

    def _is_static(self, name: Hashable) -> bool:
        return name in self.state.coords or self.member not in self.state.variables[name].dims

    def _own_axis(self, column: str) -> list[str]:
        """The coordinates that an observation column such as `x` refers to, its namesake first."""
        state, found = self.state, []
        letter = column.upper() if column in ("x", "y") else ""
        if column != "obs" and (column in state.dims or column in state.coords):
            axis = state[column]
            if column in _ROLES and (column not in state.coords or counts_cells(state, column)):
                return []  # degrees are not indices
            ruled_out = any(
                dim == self.member or is_time(state, dim) or is_vertical(state, dim)
                for dim in axis.dims
            )
            if axis.ndim and axis.dtype.kind in "fiu" and not ruled_out:
                found.append(column)
                letter = next((a for a in "XY" if marked_as(axis.variable, a)), letter)
        if letter:
            found += [
                str(name)
                for name, axis in state.coords.items()
                if name != column
                and axis.ndim
                and (marked_as(axis.variable, letter) or named_as(name, letter))
            ]
        return found

    def _varying_dims(self, position: str) -> list[Hashable]:
        dims = self.state[position].dims
        return [dim for dim in dims if dim != self.member and not is_time(self.state, dim)]

    def _choose(self, name: str, axis: str) -> str | None:
        variable = self.state.variables[name]
        listed = attribute(variable, "coordinates").split()
        fitting = [
            position
            for position in self._candidates[axis]
            if position != name and set(self._varying_dims(position)) <= set(variable.dims)
        ]
        role = _ROLES.get(axis) if isinstance(self.space, Sphere) else None
        point = grid_point(name, self.state)
        fitting = preferred(
            fitting,
            lambda p: p in self._chosen,
            lambda p: len(self._varying_dims(p)) > 0,
            lambda p: p in listed,
            lambda p: _named_by_family(p) and grid_point(p, self.state) == point,
            lambda p: marked_as(self.state.variables[p], role) if role else p == axis,
            # Beside true 2-D positions, 1-D ones are only nominal, as in MOM's tripolar output.
            lambda p: bool(role) and len(self._varying_dims(p)) >= 2 and self._is_static(p),
            lambda p: p in self.state.coords,
        )
        if len(fitting) > 1 and not self._all_equal(fitting):
            raise StateError(
                f"Any of {', '.join(fitting)} could be the {role or axis} of {name!r}. Choose with "
                f"positions=[{fitting[0]!r}, ...], or list one in its `coordinates` attribute."
            )
        return fitting[0] if fitting else None

    def _all_equal(self, names: list[str]) -> bool:
        return all(self.state[names[0]].variable.equals(self.state[n].variable) for n in names[1:])

    def _positions(self, names: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[np.ndarray, ...]]:
        variables = [self._read(name, axis) for axis, name in enumerate(names)]
        # Latitude before longitude, y before x: the order in which most files store them.
        dims = tuple(dict.fromkeys(str(dim) for v in reversed(variables) for dim in v.dims))
        return dims, tuple(variable.set_dims(dims).values for variable in variables)

    def _build(self, names: tuple[str, ...]) -> Grid:
        dims, positions = self._positions(names)
        if sum(len(self._varying_dims(name)) for name in names) == len(dims) <= len(names):
            return Rectilinear(self.space, dims, positions)
        if len(names) == 2 and len(dims) == 2:
            grid = structured_grid(self.space, dims, positions)
            if 1 in grid.shape and not isinstance(grid, Rectilinear):  # a list, stored as one row
                along = dims[int(np.argmax(grid.shape))]
                return self._mesh(along, tuple(p.ravel() for p in np.broadcast_arrays(*positions)))
            return grid
        if len(names) == 2 and len(dims) == 1:
            return self._mesh(dims[0], positions)
        if len(names) == 2 and len(dims) == 3:
            positions = tuple(np.broadcast_arrays(*positions))
            tile = _tile_axis(dims, positions[0].shape)
            dims = (dims[tile], *dims[:tile], *dims[tile + 1 :])
            return Tiles(self.space, dims, tuple(np.moveaxis(p, tile, 0).copy() for p in positions))
        raise StateError(
            f"The positions {', '.join(names)} vary along ({', '.join(dims)}), which is not a "
            "rectilinear, curvilinear, tiled or unstructured grid. Stack them into one dimension."
        )

    def _read(self, name: str, axis: int) -> xr.Variable:
        """One position, without member or time, in the units of the space; NaN where invalid."""
        variable = self.state[name].variable.to_base_variable().compute()
        varying = self._varying_dims(name)
        first = variable.isel({dim: 0 for dim in variable.dims if dim not in varying})
        if not (np.isclose(abs(variable - first), 0, atol=1e-4) | first.isnull().values).all():
            raise StateError(
                f"The position {name!r} differs between times or members. "
                "Select a single time, and put all members on one grid."
            )
        values, units = first.values.astype(float), attribute(variable, "units")
        limit = 1e19
        if isinstance(self.space, Sphere):
            unlabelled = not units and has_role(name, "radians")
            small = not np.any(np.abs(values) > (2 * np.pi, np.pi / 2)[axis] + 1e-5)
            if units.lower().startswith("rad") or (unlabelled and small):
                values = np.degrees(values)
            limit = (1080.0, 90.001)[axis]
        elif units and self.space.units[axis]:
            values = values * conversion(units, self.space.units[axis])[0]
        invalid = np.abs(values) > limit
        if invalid.any():
            example = values[invalid].flat[0]
            if np.any(np.abs(values[invalid]) < 999) or invalid.all():
                raise StateError(f"The position {name!r} holds {example:g}, which is not degrees.")
            warn(f"{invalid.sum()} values of {name!r}, such as {example:g}, are taken as missing.")
            values = np.where(invalid, np.nan, values)
        if np.isnan(values).all():
            raise StateError(f"The position {name!r} is missing everywhere.")
        return xr.Variable(first.dims, values)


def _tile_axis(dims: Sequence[str], shape: Sequence[int]) -> int:
    """Which dimension counts tiles: by its name, or else the shortest."""
    named = [axis for axis, dim in enumerate(dims) if re.fullmatch("nf|n?(tile|face)s?", dim)]
    return named[0] if named else int(np.argmin(shape))


def _named_by_family(position: str) -> bool:
    return any(has_role(position, role) for role in ("longitude", "latitude", "X", "Y"))


def _period(axis: xr.Variable) -> float:
    """The `modulo` attribute; where that is blank or true, the axis's length plus one step."""
    if "modulo" not in axis.attrs:
        return 0.0
    values, given = axis.values.astype(float), axis.attrs["modulo"]
    extent = float(np.ptp(values))
    if isinstance(given, bool | np.bool_) or str(given).strip().lower() in ("", "true"):
        return 0.0 if str(given) == "False" else extent * values.size / max(values.size - 1, 1)
    try:
        period = float(np.asarray(given).item())
    except ValueError:
        period = np.nan
    if not (period > 0 and period >= extent * (1 - 1e-6)):
        raise StateError(
            f"The axis {axis.dims[0]!r} spans {extent:g}, so its `modulo` attribute must be a "
            f"period of at least that, not {given!r}."
        )
    return period
