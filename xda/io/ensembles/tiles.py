"""Ensembles with a file for each tile of each member, as FV3 writes them."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xda.errors import FileError, SettingsError, StateError
from xda.grid.conventions.atmosphere.fv3 import levels_for
from xda.grid.labels import is_time
from xda.grid.vertical.coordinate import is_vertical
from xda.io.ensembles.origin import Origin, origin_of
from xda.io.files import open_file

TILE = "tile"
TILE_FILES = "tile_source_file"
_NUMBERED = re.compile(r"(?<=[._]tile)\d+(?=\.|$)")


def by_tile(paths: Sequence[Path]) -> dict[int, list[Path]]:
    """The members' files for each tile; empty unless their names show several tiles."""
    members: dict[Path, dict[int, Path]] = {}
    for path in paths:
        if not (found := _NUMBERED.search(path.name)):
            return {}
        members.setdefault(path.with_name(_NUMBERED.sub("", path.name)), {})[int(found[0])] = path
    if all(len(files) == 1 for files in members.values()):
        return {}
    tiles = sorted({tile for files in members.values() for tile in files})
    for files in members.values():
        if lacking := set(tiles) - files.keys():
            raise FileError(
                f"{next(iter(files.values()))} has no companion for tile {min(lacking)}, which "
                "other members have. Give every member the same tiles."
            )
    return {tile: [files[tile] for files in members.values()] for tile in tiles}


def meshes_by_tile(paths: Sequence[Path], tiles: Iterable[int]) -> dict[int, list[Path]]:
    """The grid files of each tile: those named for it, and then those named for none."""
    numbers = {path: int(found[0]) for path in paths if (found := _NUMBERED.search(path.name))}
    shared = [path for path in paths if path not in numbers]
    meshes = {tile: [path for path in numbers if numbers[path] == tile] for tile in tiles}
    # Only the coefficients of the levels are the same in every tile.
    if not all(meshes.values()) and (numbers or not all(levels_for(open_file(p)) for p in shared)):
        raise SettingsError("mesh needs one file for each tile, as in 'grid_spec.tile*.nc'.")
    return {tile: own + shared for tile, own in meshes.items()}


def join_tiles(parts: Mapping[int, xr.Dataset]) -> xr.Dataset:
    """One ensemble from that of each tile. What is not horizontal is kept once, if it can be."""
    (number, first), *others = parts.items()
    for tile, part in others:
        if dict(part.sizes) != dict(first.sizes) or set(part.variables) != set(first.variables):
            raise StateError(
                f"Tile {tile} has other sizes or variables than tile {number}: {dict(part.sizes)} "
                f"against {dict(first.sizes)}. Open a nest by itself."
            )
    variables: dict[Hashable, xr.Variable] = {}
    for name, variable in first.variables.items():
        each = [part.variables[name] for part in parts.values()]
        across = [
            dim
            for dim in variable.dims
            if dim != "member" and not is_time(first, dim) and not is_vertical(first, dim)
        ]
        if name == "source_file" or len(across) > 1:
            dims = list(variable.dims)
            dims.insert(dims.index(across[-2]) if across else len(dims), TILE)
            variable = xr.Variable.concat(each, TILE).transpose(*dims)
        elif variable.chunks is None and variable.dtype.kind not in "SU":
            if not all(variable.equals(other) for other in each[1:]):
                raise StateError(
                    f"{name!r} differs between tiles. Give tiles of one run and time, or leave "
                    "it out with drop_variables=."
                )
        variables[TILE_FILES if name == "source_file" else name] = variable
    coords = {n: variables.pop(n) for n in (*first.coords, TILE_FILES) if n in variables}
    joined = xr.Dataset(variables, {**coords, TILE: np.array(list(parts))}, first.attrs)
    joined.encoding = dict(first.encoding)
    origins = {tile: found for tile, part in parts.items() if (found := origin_of(part))}
    if origins:
        Origin({}, origins[number].group, {}, origins).attach(joined)
    return joined


def split_tiles(ensemble: xr.Dataset) -> list[xr.Dataset]:
    """The ensemble of each tile, as if it had been opened alone; none if it was not joined."""
    origin = origin_of(ensemble)
    if not (origin and origin.tiles) and TILE_FILES not in ensemble.variables:
        return []
    if TILE not in ensemble.variables:
        raise StateError(f"The ensemble has lost its {TILE!r} coordinate. Keep it as it was read.")
    parts = each_tile(ensemble)
    for tile, part in parts.items():
        if origin and tile in origin.tiles:
            origin.tiles[tile].attach(part)
    return list(parts.values())


def each_tile(state: xr.Dataset) -> dict[int, xr.Dataset]:
    """The part of a state on each tile, with that tile's files as its `source_file`."""
    parts = {}
    for index, tile in enumerate(np.atleast_1d(state[TILE].values).tolist()):
        part = state.isel({TILE: index}, missing_dims="ignore").drop_vars(TILE, errors="ignore")
        part = part.copy()
        parts[tile] = part.rename({TILE_FILES: "source_file"}) if TILE_FILES in part else part
    return parts


def rejoin_tiles(like: xr.Dataset, parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Undo `each_tile(like)`, for parts that hold new fields, files and perhaps more times."""
    variables: dict[Hashable, xr.Variable] = {TILE: like[TILE].variable}
    for name, variable in parts[0].variables.items():
        old = like.variables.get(name)
        each = (part.variables[name] for part in parts)
        if name == "source_file":
            variables[TILE_FILES] = xr.Variable.concat(each, TILE).transpose(..., TILE)
        elif old is not None and TILE in old.dims:
            joined = xr.Variable.concat(each, TILE)
            variables[name] = joined.transpose(..., *old.dims, missing_dims="ignore")
        else:
            variables[name] = variable
    coords = {n: variables.pop(n) for n in (*parts[0].coords, TILE, TILE_FILES) if n in variables}
    return xr.Dataset(variables, coords, like.attrs)
