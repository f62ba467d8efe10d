"""How the components of one member lie in a program's files.

A single state has a file to itself. A tree is a NetCDF file with a group for each component, or a
folder with a file such as `ocean.nc` for each. A name such as `core.tile*.nc` stands for a file for
each tile of a single state. The tiles are then handled as components "tile1", "tile2" and so on.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from xda.errors import StateError
from xda.grid.components import SOLE, joined_name
from xda.grid.encoding import unpacked
from xda.grid.labels import is_time, member_dimension
from xda.io.files import is_zarr_store, open_file
from xda.io.netcdf import group_paths, write_groups
from xda.io.writing import naming_failures


@dataclass(frozen=True)
class Part:
    """Where one component of one member is: a file or store, or a group in a file."""

    path: Path
    group: str | None = None

    def open(self) -> xr.Dataset:
        durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
        inside = {} if self.group is None else {"group": self.group}
        dataset = open_file(self.path, decode_timedelta=durations, cache=False, **inside)
        if self.group is not None:  # the root may hold axes, and the clock of all components
            root = Part(self.path).open()
            shared = [dim for dim in root.indexes if dim in dataset.dims and dim not in dataset]
            shared += ["time"] if "time" in root.variables else []
            dataset = dataset.assign_coords({name: root.variables[name] for name in shared})
        return dataset.isel(member=0, drop=True) if dataset.sizes.get("member") == 1 else dataset


def qualified(component: str, variable: object) -> str:
    """What placeholders call a component's variable, as in {ocean__drag}."""
    return joined_name(component, str(variable), separator="__")


def is_tiled(path: str | Path) -> bool:
    """Whether a name stands for a file for each tile."""
    return bool(re.search(r"[._]tile\*(\.|$)", Path(path).name))


def tile_file(path: Path, tile: str) -> Path:
    return path.with_name(path.name.replace("tile*", tile))


def files_of(path: Path, components: Collection[str]) -> list[Path]:
    """The files that a name stands for: itself, or one for each tile."""
    return [tile_file(path, tile) for tile in components] if is_tiled(path) else [path]


def find_parts(path: Path, components: Collection[str]) -> dict[str, Part]:
    """Those of the components that a program's file or folder holds."""
    if SOLE in components:
        return {SOLE: Part(path)}
    if is_tiled(path):
        return {tile: Part(tile_file(path, tile)) for tile in components}
    if path.is_dir():
        files = {name: path / f"{name}.nc" for name in components}
        return {name: Part(file) for name, file in files.items() if file.exists()}
    open_file(path, decode_cf=False)  # says what is wrong with a damaged file
    groups = group_paths(path)
    return {name: Part(path, name) for name in components if f"/{name}" in groups}


def own_copies(stem: Path, components: Collection[str]) -> dict[str, Part]:
    """Places for xda's own NetCDF copy of a member, whatever the program's format."""
    names = {name: joined_name(stem.name, name, separator="-") for name in components}
    return {name: Part(stem.with_name(f"{file}.nc")) for name, file in names.items()}


def restart_of(component: str, output: Path) -> Path:
    """The file that a component's next input starts from."""
    if is_tiled(output):
        return tile_file(output, component)
    own = output / f"{component}.nc"
    return own if component != SOLE and own.exists() else output


def write_tree(parts: Mapping[str, xr.Dataset], path: Path, diagnostics: bool = False) -> None:
    """Write one member. A component with a `source_file` goes into a rewritten copy of that.

    With `diagnostics`, the fields that a restart lacks are left out of it.
    """
    groups: dict[str, xr.Dataset] = {}
    for name, state in parts.items():
        state = state.drop_attrs(deep=False)
        if "source_file" in state.variables:
            source = Path(state["source_file"].item())
            stored = _load_groups(source)
            restart = stored.get(f"/{name}", stored["/"])
            if member_dimension(restart) is not None:
                raise StateError(f"{source} holds several members. Drop the state's source_file.")
            state = _rewritten(restart, state.drop_vars("source_file"), diagnostics)
            if f"/{name}" in stored:  # what else the program keeps there, such as its coupler
                groups = stored | groups
        groups[f"/{name}"] = unpacked(state, parts[name].data_vars)
    with naming_failures(path, TypeError, ValueError):
        if path.suffix:
            write_groups(path, groups)
            return
        path.mkdir()
        for name in parts:
            write_groups(path / f"{name}.nc", {"/": groups[f"/{name}"]})


def _rewritten(restart: xr.Dataset, state: xr.Dataset, diagnostics: bool) -> xr.Dataset:
    """A restart's last record, holding the state, and whatever else it held."""
    restart = restart.isel({dim: [-1] for dim in restart.dims if is_time(restart, dim)})
    for name, new in state.data_vars.variables.items():
        old = restart.variables.get(name)
        if old is None and not (diagnostics and new.ndim):
            restart[name] = new
        elif old is not None and new.dtype.kind in "fiub":
            restart[name] = old.copy(data=new.set_dims(old.dims).values)
    return restart


def _load_groups(path: Path) -> dict[str, xr.Dataset]:
    names = xr.open_groups(path, consolidated=False) if is_zarr_store(path) else group_paths(path)
    return {
        name: open_file(path, group=name, decode_times=False, decode_timedelta=False).compute()
        for name in names
    }
