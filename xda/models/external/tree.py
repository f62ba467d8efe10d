"""One program for a whole tree, whose components are NetCDF groups, or files in a folder.

The tree runs as one Dataset with names such as "ocean__temp", so that it is retried, checked and
resumed like any state. Hooks turn that into the program's files, and back.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from xda.errors import SettingsError, StateError
from xda.grid.components import as_tree, components_of, require_same_members
from xda.grid.encoding import unpacked
from xda.grid.labels import is_time, member_dimension

if TYPE_CHECKING:
    from xda.models.external.model import ExternalModel

_SHARED = ("member", "time")
_SOURCE = "source_file"


def forecast_tree(model: "ExternalModel", tree: xr.DataTree, start: Any, end: Any) -> xr.DataTree:
    if model.history is not None:
        raise SettingsError("For a tree, put the trajectory in `output`, and leave out `history`.")
    if model.read is None and model.output.lower().endswith(".zarr"):
        raise SettingsError("For a tree, `output` is a NetCDF file or a folder, not Zarr.")
    parts = components_of(tree)
    require_same_members(parts, "One program for a tree")
    dims = {name: member_dimension(state) for name, state in parts.items()}
    parts = {n: s.rename({dims[n]: "member"}) if dims[n] else s for n, s in parts.items()}
    names = tuple(parts)
    write, read = partial(_write, names, model.write), partial(_read, names, model.read)
    flat = replace(model, write=write, read=read).forecast(_flattened(parts), start, end)
    sources, forecast = flat[_SOURCE], {}
    for name, state in _divided(flat.drop_vars(_SOURCE), names).items():
        files = [_file(Path(path), name) for path in sources.values.ravel()]
        own = sources.copy()
        own.values.flat[:] = [str(file) for file in files]
        state = state.assign_coords({_SOURCE: own.variable}).assign_attrs(parts[name].attrs)
        forecast[name] = state.rename(member=dims[name]) if dims[name] else state
    return as_tree(forecast, tree.attrs)


def _flattened(parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    renamed = []
    for name, state in parts.items():
        if "__" in name:
            raise StateError(f"Rename the component {name!r}, so that it holds no '__'.")
        own = {key: f"{name}__{key}" for key in (*state.variables, *state.dims)}
        shared = (*_SHARED, "initial_position")
        renamed.append(state.rename({old: new for old, new in own.items() if old not in shared}))
    try:
        flat = xr.merge(renamed, compat="equals", join="exact", combine_attrs="override")
    except ValueError as error:
        raise StateError(f"The components must agree on their `time`: {error}") from None
    return flat.drop_attrs(deep=False)


def _divided(flat: xr.Dataset, names: tuple[str, ...]) -> dict[str, xr.Dataset]:
    parts = {}
    for name in names:
        others = tuple(f"{other}__" for other in names if other != name)
        state = flat.drop_vars([key for key in flat.variables if str(key).startswith(others)])
        keys: set[Hashable] = {*state.variables, *state.dims}
        own = {key: str(key).removeprefix(f"{name}__") for key in keys}
        parts[name] = state.rename({old: new for old, new in own.items() if old != new})
    return parts


def _file(path: Path, name: str) -> Path:
    return path / f"{name}.nc" if (path / f"{name}.nc").exists() else path


def _write(names: tuple[str, ...], hook: Callable | None, flat: xr.Dataset, path: Path) -> None:
    parts = _divided(flat, names)
    if hook is not None:
        hook(as_tree(parts), path)
        return
    groups: dict[str, xr.Dataset] = {}
    for name, state in parts.items():
        if _SOURCE in state.variables:
            source = state[_SOURCE].item()
            stored = _groups(Path(source), decode_times=False)
            state = _patched(stored.get(f"/{name}", stored["/"]), state.drop_vars(_SOURCE), source)
            if f"/{name}" in stored:  # what else the program keeps there, such as its coupler
                groups = stored | groups
        groups[f"/{name}"] = state
    if path.suffix:
        for index, (group, state) in enumerate(sorted(groups.items())):
            state.to_netcdf(path, mode="a" if index else "w", group=group, engine="netcdf4")
        return
    path.mkdir()
    for name in names:
        groups[f"/{name}"].to_netcdf(path / f"{name}.nc", engine="netcdf4")


def _patched(restart: xr.Dataset, state: xr.Dataset, source: str) -> xr.Dataset:
    """A restart's last record, holding the state, and whatever else it held."""
    if member_dimension(restart) is not None:
        raise StateError(f"{source} holds several members. Drop the state's {_SOURCE}.")
    restart = restart.isel({dim: [-1] for dim in restart.dims if is_time(restart, dim)})
    restart = unpacked(restart, state.data_vars)
    for name, new in state.data_vars.variables.items():
        old = restart.variables.get(name)
        if old is None:
            restart[name] = new
        elif new.dtype.kind in "fiub":
            restart[name] = old.copy(data=new.set_dims(old.dims).values)
    return restart


def _read(names: tuple[str, ...], hook: Callable | None, path: Path) -> xr.Dataset:
    if hook is not None:
        parts = components_of(hook(path))
    elif path.is_dir():
        parts = {name: _groups(path / f"{name}.nc")["/"] for name in names}
    else:
        with xr.open_datatree(path, decode_timedelta=False) as tree:
            root = tree.to_dataset()
            clock = {"time": root["time"].load()} if "time" in root.variables else {}
            parts = {
                n: c.to_dataset().load().assign_coords(clock) for n, c in tree.children.items()
            }
    if lacking := [name for name in names if name not in parts]:
        raise StateError(f"it has no group {lacking[0]!r}")
    return _flattened({name: parts[name] for name in names})


def _groups(path: Path, **options: Any) -> dict[str, xr.Dataset]:
    groups = xr.open_groups(path, decode_timedelta=False, **options)
    try:
        return {name: group.compute() for name, group in groups.items()}
    finally:
        for group in groups.values():
            group.close()
