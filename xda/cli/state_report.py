"""What `xda inspect` says of a state: its convention, and each variable's grid, levels and mask."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xda.cli.terminal import aligned, listed, toml_value
from xda.errors import XdaError
from xda.grid.conventions import is_constant, recognised
from xda.grid.horizontal.space import Sphere
from xda.grid.labels import attribute, is_time, member_dimension, series_dims
from xda.grid.layout import Field, Layout
from xda.grid.mask_points import grid_point
from xda.grid.masks import find_mask
from xda.grid.vertical.coordinate import Vertical
from xda.grid.vertical.levels import LevelFinder
from xda.io.ensembles.meshes import mask_variables, with_meshes
from xda.io.ensembles.opening import open_ensemble
from xda.io.ensembles.roles import Role, assign_roles, is_vertical
from xda.io.ensembles.tiles import by_tile, join_tiles, meshes_by_tile
from xda.io.files import open_file

_HEADING = ["variable", "units", "grid", "positions", "vertical", "mask"]
_MOST_REASONS = 3


def state_report(files: list[Path], meshes: list[Path]) -> list[str]:
    """The lines on one state, or on the members of an ensemble, and then TOML to start from."""
    state = _opened(files, meshes)
    single, times = "member" not in state.dims, series_dims(state)
    what = "a single state" if single else f"an ensemble of {state.sizes['member']} members"
    # Positions may move, as in a nest that follows a storm.
    found = _Variables(state.isel({dim: [-1] for dim in times}))
    families = recognised(state)
    lines = [
        f"{files[0]}{f' and {len(files) - 1} more' if len(files) > 1 else ''}: {what}",
        f"Convention: {', '.join(each.name for each in families) or 'none known, so only CF'}",
    ]
    if found.rows:
        lines += ["Analysed:", *aligned([_HEADING, *found.rows.values()]), *found.notes]
    marine = any(each.floor_counts or "sea_mask" in each.names for each in families)
    lacks_mask = marine and bool(found.rows) and not mask_variables(state)
    if lacks_mask:
        lines.append("No mask was found. If land is stored as 0, give the mesh file with --mesh.")
    lines += listed("Analysed as global parameters", found.parameters)
    lines += listed("Passed through unchanged", found.unchanged)
    lines += listed("Not understood", found.faults)
    lines += [f"  {reason}" for reason in dict.fromkeys(found.faults.values())][:_MOST_REASONS]
    if not (found.rows or found.parameters or found.faults):
        return [*lines, "Nothing here would be analysed. If it is a grid file, give it as --mesh."]

    toml = ["[ensemble]", f"paths = {_paths(files)}"]
    if single:
        toml[1] += "  # list the same for each member, or give a pattern"
    for dim in times[:1]:
        toml.append(f"# select = {{ {toml_value(dim)} = -1 }}  # for the last time, as shown above")
        if single:
            toml.append(f"# member_dim = {toml_value(dim)}  # or take its times as members")
    if meshes:
        toml.append(f"mesh = {_paths(meshes)}")
    elif found.faults or found.lacks_levels or lacks_mask:
        toml.append('# mesh = "grid.nc"  # if the grid is in another file; try it with --mesh')
    if found.faults and (analysed := [*found.rows, *found.parameters]):
        toml += ["[analysis]", f"variables = {toml_value(analysed)}"]
    return [*lines, "", *toml]


def _paths(files: Sequence[Path]) -> str:
    return toml_value(files[0] if len(files) == 1 else files)


def _opened(files: list[Path], meshes: list[Path]) -> xr.Dataset:
    first, tiles = open_file(files[0], decode_timedelta=False), by_tile(files)
    if len(files) > max(len(tiles), 1) or member_dimension(first):
        return open_ensemble(files, mesh=meshes or None)
    if not tiles:
        return with_meshes(first, meshes)
    own = meshes_by_tile(meshes, tiles) if meshes else {}
    parts = {tile: open_file(path, decode_timedelta=False) for tile, (path,) in tiles.items()}
    return join_tiles({t: with_meshes(part.chunk(), own.get(t, ())) for t, part in parts.items()})


class _Variables:
    """What an analysis would do with each variable of a state."""

    def __init__(self, state: xr.Dataset) -> None:
        self.rows: dict[str, list[str]] = {}  # of those that are more than one number
        self.parameters: list[str] = []
        self.unchanged: list[str] = []
        self.faults: dict[str, str] = {}  # why each of the rest is not understood
        self.notes: dict[str, None] = {}  # a line on each set of levels and each mask
        self.lacks_levels = False
        self._state, self._masks = state, mask_variables(state)
        self._mask_names: dict[tuple, str] = {}
        # Dask-backed, so that finding the layout reads no field.
        layout = Layout(state.chunk(), ("lon", "lat"))
        if not isinstance(layout.space, Sphere):
            layout = Layout(layout.template, ("x", "y"))
        self._layout = layout
        self._levels = LevelFinder(layout.template, ("pressure", "depth", "height"))
        roles = assign_roles(state)
        for name in map(str, state.data_vars):
            varies = "member" in state[name].dims if layout.member else roles[name] is Role.FIELD
            if name not in layout.floating or not varies or is_constant(state, name):
                self.unchanged.append(name)
            else:
                self._add(name)

    def _add(self, name: str) -> None:
        try:
            field = self._layout.field(name)
            self._layout.require_place(field)
            if field.shape:
                self.rows[name] = self._row(field)
            else:
                self.parameters.append(name)
        except XdaError as error:
            placed = self._layout.space.axes
            self.faults[name] = str(error) if placed else "No longitudes and latitudes were found."

    def _row(self, field: Field) -> list[str]:
        grid, state = field.grid, self._state
        kind, extent, levels = "global parameter", "-", "-"
        if grid.positions:
            kind = f"{grid.kind} ({' x '.join(f'{dim} {state.sizes[dim]}' for dim in grid.dims)})"
            extent = ", ".join(
                f"{axis} {np.nanmin(values):.5g} to {np.nanmax(values):.5g}"
                for axis, values in zip(self._layout.space.axes, grid.positions, strict=True)
            )
        if field.vertical:
            levels = f"{field.shape[0]} of {self._kinds(field)} ({field.vertical.dim})"
        elif unknown := [dim for dim in field.rows if not is_time(state, dim)]:
            if grid.positions:
                levels = f"unknown ({', '.join(unknown)})"
            else:
                kind += f" ({' x '.join(f'{dim} {state.sizes[dim]}' for dim in unknown)})"
        elif grid.positions:
            levels = _single_level(state[field.name])
        return [field.name, field.units or "?", kind, extent, levels, self._mask(field)]

    def _kinds(self, field: Field) -> str:
        """What observations may be placed by. A note says what each kind is computed from."""
        assert field.vertical is not None
        title = f"Levels along {field.vertical.dim}"
        try:
            best = self._levels.vertical(field.name, field.rows) or field.vertical
        except XdaError as error:
            self.notes[f"{title}: {error}"], self.lacks_levels = None, True
            return "no known position"
        known = [each for each in (best, *best.others) if each.kind != "level"]
        known = known[:1] if best.in_soil else known
        sources = [
            f"{_kind(each)}{' above ground' * (each.above_ground and not each.in_soil)} from "
            + ", ".join(each.reads or [each.name])
            for each in known
        ]
        self.notes[f"{title}: {'; '.join(sources) or 'only their own numbers'}"] = None
        return " or ".join(map(_kind, known)) or "no known position"

    def _mask(self, field: Field) -> str:
        """The variable that alone gives the field's mask, and the share of points that it keeps."""
        if field.mask is None:
            return "-"
        state = self._state.isel(member=0, missing_dims="ignore")
        if (mask := find_mask(state, field.name, None)) is None:
            return "-"
        point, mask = grid_point(field.name, state), mask.compute()
        key = point, mask.dims, mask.values.tobytes()
        if key not in self._mask_names:

            def gives_it(name: str) -> bool:
                alone = find_mask(state.drop_vars(self._masks - {name}), field.name, None)
                return alone is not None and alone.compute().equals(mask)

            def unlikeness(name: str) -> tuple:
                apart = len(set(state[name].dims) - set(mask.dims))
                return grid_point(name, state) != point, apart, name

            found = next(filter(gives_it, sorted(self._masks, key=unlikeness)), "several")
            self._mask_names[key] = f"{found} ({mask.values.mean():.0%} valid)"
        return self._mask_names[key]


def _kind(vertical: Vertical) -> str:
    return "depth" if vertical.in_soil else vertical.kind


def _single_level(array: xr.DataArray) -> str:
    """The scalar vertical coordinates of a field, such as a slice at one depth."""
    found = [
        f"at {name} {float(level):.4g} {attribute(level, 'units')}".strip()
        for name, level in array.coords.items()
        if not level.ndim and level.dtype.kind in "fiu" and is_vertical(name, level.variable)
    ]
    return ", ".join(found) or "-"
