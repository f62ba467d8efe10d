"""Opening an ensemble: one file or store, or one per member."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.base import tokenize

from xda.errors import SettingsError, StateError, suggest
from xda.grid.encoding import forget_storage
from xda.grid.labels import MEMBER_NAMES, attribute, member_dimension
from xda.grid.vertical.levels import LevelFinder
from xda.io.ensembles.agreement import Member, check_structure, missing_variable, shared_variable
from xda.io.ensembles.chunking import Chunks, StoredShape, choose_chunks
from xda.io.ensembles.meshes import grid_variables, with_meshes
from xda.io.ensembles.origin import Origin, digest, places_in
from xda.io.ensembles.roles import Role, assign_roles, counts_records, formula_terms
from xda.io.ensembles.stacking import read_lazily
from xda.io.ensembles.tiles import by_tile, join_tiles, meshes_by_tile
from xda.io.files import Paths, expand_paths, fingerprint, open_file
from xda.io.netcdf import keeping_files_open


@keeping_files_open()
def open_ensemble(
    paths: Paths,
    *,
    chunks: Chunks = None,
    member_dim: str | None = None,
    variables: str | Iterable[str] | None = None,
    mesh: Paths | None = None,
    select: Mapping[str, int] | None = None,
    preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
    **open_options: Any,
) -> xr.Dataset:
    """Open NetCDF files, Zarr stores or GRIB files as one lazy ensemble along `member`.

    Fields are dask arrays and are not read. Coordinates and other grid description are in memory,
    once for all members. With one file per member, `source_file` holds each member's path.
    Files named as in `atmos.tile1.nc`, `atmos.tile2.nc` are one member's, joined along `tile`.

    Args:
        paths: One file or store that has a member dimension, or a pattern or list of several. A
            pattern's matches are taken in natural order, a list in the order given.
        chunks: Block sizes by dimension, such as `{"lat": 60, "lon": 60}`. By default, blocks hold
            all members and levels of a compact region, some tens of MB per variable.
        member_dim: The dimension or scalar coordinate that tells members apart, if CF does not mark
            it and its name is unusual: `"time"` makes an ensemble of a model's history.
        variables: The fields to keep, along with the grid description and the fields that their
            levels follow from, such as the surface pressure. By default, all.
        mesh: A separate grid or mesh file, or several, for the positions, masks and levels that
            members lack. One that is named for a tile serves that tile.
        select: One position to keep along each of some dimensions, such as `{"Time": -1}` for the
            last record of every file.
        preprocess: A function applied to each file's lazy dataset, before members are compared.
        **open_options: Passed to `xarray.open_dataset`: `group`, `decode_times`, `drop_variables`,
            and for GRIB `filter_by_keys`.

    Raises:
        FileError: If a file is missing, repeated, unreadable or truncated.
        StateError: If members differ in variables, units, grid or valid time. The message names the
            file.
    """
    found = expand_paths(paths)
    if tiles := by_tile(found):
        meshes = {} if mesh is None else meshes_by_tile(expand_paths(mesh), tiles)
        if isinstance(chunks, dict):  # a block never spans two files
            chunks = {dim: size for dim, size in chunks.items() if dim != "tile"}
        if variables is not None and not isinstance(variables, str):
            variables = list(variables)
        open_tile: Callable[..., xr.Dataset] = partial(
            open_ensemble,
            chunks=chunks,
            member_dim=member_dim,
            variables=variables,
            select=select,
            preprocess=preprocess,
            **open_options,
        )
        return join_tiles({t: open_tile(own, mesh=meshes.get(t)) for t, own in tiles.items()})
    # A field in "days", such as the age of ice, is a number to analyse.
    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    options = {"decode_timedelta": durations, **open_options, "cache": False}
    stored = [open_file(path, **options) for path in found]
    token = tokenize([fingerprint(path) for path in found], member_dim, open_options, select)
    files = []
    for path, original in zip(found, stored, strict=True):
        dataset = _selected(original, path, select) if select else original
        if preprocess is not None:
            dataset = _preprocessed(dataset, path, preprocess, chunks, len(found), token)
        files.append(_File(path, original, dataset, _member_key(dataset, path, member_dim)))
    ensemble = _stacked(files, variables, member_dim, chunks, tokenize(token, preprocess))

    places = [p for file in files for p in places_in(file.path, file.stored, file.used, file.key)]
    by_label = dict(zip(ensemble["member"].values.tolist(), places, strict=True))
    added = {}
    if mesh is not None:
        own = set(ensemble.variables)
        ensemble = with_meshes(ensemble, expand_paths(mesh))
        added = {
            name: digest(v.load()) for name, v in ensemble.variables.items() if name not in own
        }
    Origin(by_label, open_options.get("group"), added).attach(ensemble)
    return ensemble


class _File(NamedTuple):
    """One file of the ensemble, opened lazily."""

    path: Path
    stored: xr.Dataset
    used: xr.Dataset  # after `select` and `preprocess`
    key: Hashable | None  # the dimension, or else the scalar variable, that identifies members


def _stacked(
    files: list[_File],
    variables: str | Iterable[str] | None,
    member_dim: str | None,
    chunks: Chunks,
    token: str,
) -> xr.Dataset:
    """The members of all files along `member`, once they are known to agree."""
    path, first, key = files[0].path, files[0].used, files[0].key
    one_file = len(files) == 1
    if one_file and key not in first.dims:
        raise StateError(
            f"{path} has no member dimension. Give one file per member, or name the "
            f"dimension with member_dim=. {suggest('member', first.dims)}"
        )
    members = [member for file in files for member in _members(file)]
    if not members:
        raise StateError(f"{path} has no members: its dimension {key!r} is empty.")
    labels = _labels(files, len(members))
    template = first.isel({key: 0}) if key in first.dims else first
    wanted = _wanted(template, variables, path)
    roles = {
        name: role
        for name, role in _roles(template, key, member_dim).items()
        if name in wanted
        or role not in (Role.FIELD, Role.STATIC)
        or (role is Role.STATIC and all(name in member.variables for member in members))
    }
    expected = members[0].variables.keys() | {file.key for file in files}
    for member in members[1:]:
        check_structure(members[0], member, list(roles))
        if variables is None and (extra := member.variables.keys() - expected):
            raise missing_variable(min(extra, key=str), members[0], member)

    if one_file:
        roles = _roles_in_one_file(roles, first, key)
    combined = _grid_and_labels(roles, members)
    fields = [name for name in roles if name in wanted and name not in combined]

    if isinstance(chunks, dict) and key in chunks:
        chunks = {"member" if dim == key else dim: size for dim, size in chunks.items()}
    shapes = [StoredShape.of(template.variables[name], len(members)) for name in fields]
    sizes = choose_chunks(shapes, template, chunks, len(members))
    for name in fields:
        if one_file:
            sources = [(path, _along_member(first.variables[name], key))]
        else:
            sources = [(member.path, member.variables[name]) for member in members]
        combined[name] = read_lazily(name, sources, sizes, token, stacked=not one_file)

    if len(members) == len(files) and not one_file:
        paths = np.array([str(file.path) for file in files], object)
        labels["source_file"] = xr.Variable("member", paths)
    ordered = {name: combined[name] for name in roles if name in combined}
    return _assemble(first, ordered, labels, key, fields)


def _selected(dataset: xr.Dataset, path: Path, select: Mapping[str, int]) -> xr.Dataset:
    for dim, position in select.items():
        if dim not in dataset.dims:
            raise SettingsError(
                f"select: {path} has no dimension {dim!r}. {suggest(dim, dataset.dims)}"
            )
        size = dataset.sizes[dim]
        if not isinstance(position, int | np.integer) or not -size <= position < size:
            raise SettingsError(
                f"select: {dim!r} needs a position from {-size} to {size - 1} in {path}, "
                f"not {position!r}."
            )
    return dataset.isel(select)


def _preprocessed(
    dataset: xr.Dataset, path: Path, preprocess: Callable, chunks: Chunks, files: int, token: str
) -> xr.Dataset:
    """Apply the user's function to a dask-backed dataset, so that its arithmetic stays lazy."""
    if isinstance(chunks, dict):  # the other names may be the function's to create
        chunks = {d: n for d, n in chunks.items() if d in dataset.dims and isinstance(n, int)}
    fields = {name: dataset.variables[name] for name in dataset.data_vars}
    shapes = [StoredShape.of(variable, files) for variable in fields.values()]
    sizes = choose_chunks(shapes, dataset, chunks, files)
    lazy = {
        name: read_lazily(name, [(path, variable)], sizes, f"{token}{path}", stacked=False)
        for name, variable in fields.items()
    }
    result = preprocess(dataset.assign(lazy))
    if not isinstance(result, xr.Dataset):
        raise SettingsError(
            f"preprocess must return a Dataset, but gave {type(result).__name__} for {path}."
        )
    return result


def _member_key(dataset: xr.Dataset, path: Path, member_dim: str | None) -> Hashable | None:
    scalars = [name for name, variable in dataset.variables.items() if variable.ndim == 0]
    key: Hashable | None = member_dim
    if member_dim is None:
        marked = (
            name
            for name in scalars
            if attribute(dataset.variables[name], "standard_name") == "realization"
            or name == "member"
            or (name in MEMBER_NAMES and name in dataset.coords)
        )
        key = member_dimension(dataset) or next(marked, None)
    elif member_dim not in dataset.dims and member_dim not in scalars:
        along = dataset[member_dim].dims if member_dim in dataset.variables else ()
        if len(along) != 1:
            raise SettingsError(
                f"{path} has no dimension {member_dim!r}. {suggest(member_dim, dataset.dims)}"
            )
        key = along[0]
    if key != "member" and "member" in dataset.dims:
        raise SettingsError(
            f"{path} has a 'member' dimension besides {key!r}. Select one with preprocess=."
        )
    return key


def _members(file: _File) -> list[Member]:
    path, dataset, key = file.path, file.used, file.key
    variables = {name: v.to_base_variable() for name, v in dataset.variables.items()}
    if key not in dataset.dims:
        return [Member(path, str(path), variables)]
    count = dataset.sizes[key]
    return [
        Member(
            path,
            str(path) if count == 1 else f"{path} ({key} {index})",
            {name: v.isel({key: index}) if key in v.dims else v for name, v in variables.items()},
        )
        for index in range(count)
    ]


def _labels(files: list[_File], members: int) -> dict[Hashable, xr.Variable]:
    """Member labels: the files' own if they are distinct, else 0..N-1."""
    count = xr.Variable("member", np.arange(members), {"standard_name": "realization"})
    if not all(file.key in file.used.variables for file in files):
        return {"member": count}
    key, found = files[0].key, [file.used.variables[file.key] for file in files]
    values = np.concatenate([np.ravel(variable.values) for variable in found])
    own = xr.Variable("member", values, dict(found[0].attrs), dict(found[0].encoding))
    if str(key).lower() not in MEMBER_NAMES and own.attrs.get("standard_name") != "realization":
        return {"member": count, key: own}  # such as the dates of a history
    return {"member": own if len(set(values.tolist())) == members else count}


def _wanted(
    template: xr.Dataset, variables: str | Iterable[str] | None, path: Path
) -> set[Hashable]:
    """The variables asked for, and those that their levels and masks are computed from."""
    if variables is None:
        return set(template.variables)
    names = [variables] if isinstance(variables, str) else list(variables)
    if not names:
        raise SettingsError("variables is empty. Name at least one, or leave it out to keep all.")
    for name in names:
        if name not in template.variables:
            raise StateError(
                f"{path} has no variable {name!r}. {suggest(name, template.data_vars)}"
            )
    terms = (term for v in template.variables.values() for term in formula_terms(v).values())
    return {*names, *terms, *LevelFinder(template).sources(names), *grid_variables(template)}


def _roles(
    template: xr.Dataset, key: Hashable | None, member_dim: str | None
) -> dict[Hashable, Role]:
    """The role of each variable, apart from the member labels."""
    roles = assign_roles(template)
    if member_dim is not None and (
        Role.TIME in (roles.get(key), roles.get(member_dim)) or member_dim.lower() == "time"
    ):
        roles = {name: Role.LABEL if role is Role.TIME else role for name, role in roles.items()}
    return {name: role for name, role in roles.items() if name not in (key, "member")}


def _roles_in_one_file(
    roles: dict[Hashable, Role], dataset: xr.Dataset, key: Hashable | None
) -> dict[Hashable, Role]:
    """Times and text that a file lists along its member dimension label the members."""

    def is_label(name: Hashable, role: Role) -> bool:
        is_text = role is Role.NOTE and dataset[name].dtype.kind in "OSUT"
        is_mapping = "grid_mapping_name" in dataset[name].attrs
        return key in dataset[name].dims and (role is Role.TIME or (is_text and not is_mapping))

    return {name: Role.LABEL if is_label(name, role) else role for name, role in roles.items()}


def _grid_and_labels(
    roles: dict[Hashable, Role], members: list[Member]
) -> dict[Hashable, xr.Variable]:
    """Everything that is not a field, in memory."""
    found = {}
    for name, role in roles.items():
        if role is Role.FIELD:
            continue
        if (shared := shared_variable(name, role, members)) is not None:
            found[name] = shared
        elif role is Role.LABEL:
            each = [member.variables[name].compute() for member in members]
            found[name] = xr.Variable.concat(each, "member")
    return found


def _along_member(variable: xr.Variable, key: Hashable) -> xr.Variable:
    renamed = variable.to_base_variable().copy(deep=False)
    renamed.dims = tuple("member" if dim == key else dim for dim in variable.dims)
    return renamed


def _assemble(
    first: xr.Dataset,
    variables: dict[Hashable, xr.Variable],
    labels: dict[Hashable, xr.Variable],
    key: Hashable | None,
    fields: list[Hashable],
) -> xr.Dataset:
    # Labels are coordinates even if stored as data variables, so that they are not analysed.
    coords = {
        name: variable
        for name, variable in variables.items()
        if name not in fields and (name in first.coords or "member" in variable.dims)
    } | labels
    data = {name: variable for name, variable in variables.items() if name not in coords}
    ensemble = xr.Dataset(data, coords, dict(first.attrs))
    by_fms = any(map(counts_records, first.variables.values()))
    for variable in ensemble.variables.values():
        forget_storage(variable)
        if by_fms and attribute(variable, "units") == "none":  # its word for "not stated"
            variable.attrs = {k: v for k, v in variable.attrs.items() if k != "units"}
        if listed := variable.encoding.get("coordinates"):
            kept = [name for name in listed.split() if name in ensemble.variables]
            variable.encoding = {**variable.encoding, "coordinates": " ".join(kept)}
            if not kept:
                del variable.encoding["coordinates"]
    unlimited = set(first.encoding.get("unlimited_dims", ())) & set(ensemble.dims) - {key}
    if unlimited:
        ensemble.encoding["unlimited_dims"] = unlimited
    return ensemble
