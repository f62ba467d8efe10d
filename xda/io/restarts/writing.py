"""Writing an analysis into copies of the files that its members came from."""

import os
import uuid
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xda.errors import FileError, SettingsError, StateError, suggest, warn
from xda.grid.labels import attribute
from xda.grid.layout import as_dataset
from xda.io.cluster import again_if_torn, write_lock
from xda.io.ensembles.agreement import same_units
from xda.io.ensembles.origin import Place, origin_of, places_of
from xda.io.ensembles.roles import Role, assign_roles
from xda.io.ensembles.tiles import TILE, split_tiles
from xda.io.grib import is_grib
from xda.io.netcdf import keeping_files_open
from xda.io.output import atomic_outputs
from xda.io.restarts.packing import Packing
from xda.io.restarts.patching import Patch, copy_all, write_block
from xda.io.restarts.placement import Placement
from xda.io.writing import write_datasets

Names = str | Iterable[str] | None


def write_restarts(
    posterior: xr.Dataset | xr.DataArray,
    destination: str | os.PathLike[str],
    *,
    variables: Names = None,
    overwrite: bool = False,
) -> list[Path]:
    """Copy the members' own NetCDF files or Zarr stores to a folder, with new values in them.

    Nothing but those values changes: not the format, header, packing or any other data. A lazy
    ensemble is computed once, block by block. All the files appear, or none.

    Args:
        posterior: An ensemble from `open_ensemble`, analysed or otherwise changed. It may be a
            selection of the members, or of the grid by its coordinates, in any order.
        destination: The folder. Files keep their names, and if these are alike, their folders.
        variables: The variables to write; by default, all numeric ones with members.
        overwrite: Whether to replace earlier output. A member's own file is never replaced.

    Returns:
        The new files, in the order of the members.

    Raises:
        StateError: If a value does not fit the way it is stored, or has no place in the file.
    """
    restarts = Restarts.of(as_dataset(posterior), variables)
    if "log_weight" in posterior.coords and len(np.unique(posterior["log_weight"])) > 1:
        warn("The members have unequal weights, which restarts do not hold. Keep `log_weight`.")
    targets = restarts.targets(Path(destination))
    restarts.write(targets, overwrite)
    return targets


def patch_copy(
    source: str | os.PathLike[str],
    destination: str | os.PathLike[str],
    state: xr.Dataset | xr.DataArray,
    *,
    variables: Names = None,
    group: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Copy one file or store to `destination`, with the values of a single state in it.

    This is `write_restarts` for one member. By default it writes every numeric data variable that
    does not describe the grid. Times are checked against the file's, and never changed.
    """
    single = as_dataset(state)
    if single.sizes.get("member", 1) > 1:
        raise StateError("patch_copy takes one member. For an ensemble, use write_restarts.")
    if variables is None:
        roles = assign_roles(single)
        variables = [str(name) for name in _numeric(single) if roles[name] is Role.FIELD]
    place = Place(Path(source).expanduser().absolute())
    Restarts(single, [place], variables, group).write([Path(destination)], overwrite)
    return Path(destination)


class Restarts:
    """Where each value of an ensemble belongs in its files. Making one reads no field."""

    @keeping_files_open()
    def __init__(
        self, state: xr.Dataset, places: Sequence[Place], variables: Names, group: str | None
    ) -> None:
        self.sources = list(dict.fromkeys(place.path for place in places))
        self._state, self._places, self._group = state, places, (group or "").strip("/")
        self._names = _chosen(state, variables)
        origin = origin_of(state)
        opened = {place.path for place in origin.places.values()} if origin else set()
        self._inputs = opened | set(self.sources)
        self._named_among = opened if opened.issuperset(self.sources) else set(self.sources)
        dims = {place.path: place.dim for place in places}
        for path in self.sources:
            if is_grib(path):
                raise FileError(f"{path} is GRIB, which xda does not write. Save NetCDF or Zarr.")
        self._files = {path: Placement(path, group, state, dims[path]) for path in self.sources}
        self._positions = {
            (name, place): self._locate(name, place) for name in self._names for place in places
        }

    @classmethod
    def of(cls, ensemble: xr.Dataset, variables: Names = None) -> "Restarts":
        if "member" not in ensemble.dims:
            raise StateError(
                "write_restarts needs a `member` dimension. Select one member as in "
                ".isel(member=[0]), or use xda.io.restarts.patch_copy."
            )
        if tiles := split_tiles(ensemble):
            if variables is None and TILE in ensemble.dims:  # the rest was read from one tile only
                own = (n for n in _numeric(ensemble) if {"member", TILE} <= set(ensemble[n].dims))
                variables = map(str, own)
            names = None if variables is None else _chosen(ensemble, variables)
            return _TiledRestarts(ensemble, [cls.of(tile, names) for tile in tiles])
        places, origin = places_of(ensemble), origin_of(ensemble)
        if origin:
            origin.check_mesh(ensemble)
        if variables is None:
            variables = [str(n) for n in _numeric(ensemble) if "member" in ensemble[n].dims]
        return cls(ensemble, places, variables, origin.group if origin else None)

    def targets(self, folder: Path) -> list[Path]:
        """A path for each source, the same whichever members have been selected."""
        folder, sources = folder.expanduser(), self._named_among
        if len({path.name for path in sources}) == len(sources):
            return [folder / path.name for path in self.sources]
        # Without '..', which would lead out of the folder.
        root = os.path.commonpath([os.path.normpath(path) for path in sources])
        return [folder / os.path.relpath(path, root) for path in self.sources]

    def write(self, targets: Sequence[Path], overwrite: bool) -> None:
        def attempt() -> None:
            with atomic_outputs(targets, inputs=self._inputs, overwrite=overwrite) as copies:
                self.report(write_datasets([], also=self.start(self._state, copies)))

        again_if_torn(attempt)

    def start(self, state: xr.Dataset, copies: Sequence[Path]) -> list[da.Array]:
        """Copy the sources. Computing the results patches the copies; `report` takes the values.

        `state` has the labels of the one that was planned for, as a posterior has its prior's.
        """
        copy_of = dict(zip(self.sources, (copy.absolute() for copy in copies), strict=True))
        copy_all(copy_of)
        writes = []
        for name in self._names:
            variable = state.variables[name].to_base_variable()
            dims = tuple(dim for dim in variable.dims if dim != "member")
            data = variable.transpose("member", ..., missing_dims="ignore").data
            if not isinstance(data, da.Array):
                data = da.from_array(data, name=False)
            if "member" not in variable.dims:
                data = da.broadcast_to(data, (len(self._places), *data.shape))
            patches = [self._patch(name, place, copy_of[place.path]) for place in self._places]
            token = uuid.uuid4().hex
            counts = data.map_blocks(
                write_block,
                # One copy of them in the graph, not one for each block.
                patches=dask.delayed(patches, f"xda-files-{token}", traverse=False),
                dims=dims,
                name=f"xda-patch-{token}",
                chunks=(1,) * data.ndim,
                meta=np.empty((0,) * data.ndim, int),
            )
            writes.append(counts.sum())
        return writes

    def report(self, left_out: Sequence[Any]) -> None:
        for name, count in zip(self._names, left_out, strict=True):
            if count:
                warn(
                    f"{name!r} is NaN at {int(count):,} points; there the files keep their values."
                )

    def _locate(self, name: str, place: Place) -> dict[Hashable, Any]:
        file, variable = self._files[place.path], self._state.variables[name]
        if name not in file.raw.variables:
            raise StateError(
                f"{place.path} has no variable {name!r}. Rename it, or choose what to write with "
                f"variables=. {suggest(name, file.raw.data_vars)}"
            )
        stored = file.raw.variables[name]
        ours, theirs = attribute(variable, "units"), attribute(stored, "units")
        if ours and theirs and not same_units(ours, theirs):
            raise StateError(
                f"{name!r} is in {ours!r}, but in {theirs!r} in {place.path}. Convert it back."
            )
        sharing = sum(other.path == place.path for other in self._places) > 1
        if sharing and place.dim not in stored.dims:
            raise StateError(
                f"{place.path} has one {name!r} for all members, so it cannot be written."
            )
        found = file.of(name, {d: n for d, n in variable.sizes.items() if d != "member"})
        return {dim: place.index if dim == place.dim else found[dim] for dim in stored.dims}

    def _patch(self, name: str, place: Place, copy: Path) -> Patch:
        import netCDF4

        stored = self._files[place.path].raw.variables[name]
        has_default = place.path.is_file() and stored.dtype.itemsize > 1
        fill = netCDF4.default_fillvals.get(stored.dtype.str[1:]) if has_default else None
        packing = Packing(f"{name!r} of {place.path}", dict(stored.attrs), fill)
        inside = f"{self._group}/{name}".lstrip("/")
        return Patch(copy, inside, self._positions[name, place], packing, write_lock(copy))


class _TiledRestarts(Restarts):
    """Those of each tile, written together."""

    def __init__(self, state: xr.Dataset, tiles: Sequence[Restarts]) -> None:
        self._state, self._tiles, self._names = state, tiles, tiles[0]._names
        by_member = zip(*(tile.sources for tile in tiles), strict=True)
        self.sources = [path for paths in by_member for path in paths]
        self._inputs = {path for tile in tiles for path in tile._inputs}
        self._named_among = {path for tile in tiles for path in tile._named_among}

    def start(self, state: xr.Dataset, copies: Sequence[Path]) -> list[da.Array]:
        count = len(self._tiles)
        writes = [
            tile.start(state.isel({TILE: index}, missing_dims="ignore"), copies[index::count])
            for index, tile in enumerate(self._tiles)
        ]
        return [da.stack(counts).sum() for counts in zip(*writes, strict=True)]


def _numeric(state: xr.Dataset) -> list[Hashable]:
    return [name for name in state.data_vars if state.variables[name].dtype.kind in "fiub"]


def _chosen(state: xr.Dataset, variables: Names) -> list[str]:
    names = [variables] if isinstance(variables, str) else list(dict.fromkeys(variables or ()))
    numeric = _numeric(state)
    if not names:
        raise SettingsError(f"There is no variable to write. {suggest('', numeric)}")
    for name in names:
        if name not in numeric:
            raise StateError(
                f"The state has no numeric variable {name!r}. {suggest(name, numeric)}"
            )
    return names
