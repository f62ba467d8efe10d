"""Opening an ensemble: one file or store, or one per member."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from xda.errors import SettingsError, StateError, suggest
from xda.grid.encoding import forget_storage
from xda.grid.labels import MEMBER_NAMES, attribute, member_dimension
from xda.io.ensembles.agreement import Member, check_structure, missing_variable, shared_variable
from xda.io.ensembles.chunking import Chunks, Layout, choose_chunks
from xda.io.ensembles.origin import Origin, digest, places_in
from xda.io.ensembles.roles import Role, assign_roles, formula_terms
from xda.io.ensembles.stacking import read_lazily
from xda.io.files import Paths, expand_paths, fingerprint, open_file
from xda.io.netcdf import keeping_files_open


@keeping_files_open()
def open_ensemble(
    paths: Paths,
    *,
    chunks: Chunks = None,
    member_dim: str | None = None,
    variables: str | Iterable[str] | None = None,
    mesh: str | os.PathLike[str] | None = None,
    select: Mapping[str, int] | None = None,
    preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
    **open_options: Any,
) -> xr.Dataset:
    """Open NetCDF files, Zarr stores or GRIB files as one lazy ensemble along `member`.

    Fields are dask arrays and are not read. Coordinates and other grid description are in memory,
    once for all members. With one file per member, `source_file` holds each member's path.

    Args:
        paths: One file or store that has a member dimension, or a pattern or list of several. A
            pattern's matches are taken in natural order, a list in the order given.
        chunks: Block sizes by dimension, such as `{"lat": 60, "lon": 60}`. By default, blocks hold
            all members and levels of a compact region, some tens of MB per variable.
        member_dim: The dimension or scalar coordinate that tells members apart, if CF does not mark
            it and its name is unusual: `"time"` makes an ensemble of a model's history.
        variables: The fields to keep, along with the grid description. By default, all.
        mesh: A separate grid or mesh file, for the positions, masks and levels that members lack.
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
    files = expand_paths(paths)
    # A field in "days", such as the age of ice, is a number to analyse.
    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    options = {"decode_timedelta": durations, **open_options, "cache": False}
    stored = datasets = [open_file(path, **options) for path in files]
    token = tokenize([fingerprint(path) for path in files], member_dim, open_options)
    if select:
        datasets = [_selected(ds, path, select) for ds, path in zip(stored, files, strict=True)]
        token = tokenize(token, select)
    if preprocess is not None:
        datasets = _preprocessed(datasets, files, preprocess, chunks, token)
        token = tokenize(token, preprocess)
    keys = [_member_key(ds, path, member_dim) for ds, path in zip(datasets, files, strict=True)]
    first, key = datasets[0], keys[0]
    if len(files) == 1 and key not in first.dims:
        raise StateError(
            f"{files[0]} has no member dimension. Give one file per member, or name the "
            f"dimension with member_dim=. {suggest('member', first.dims)}"
        )
    members = [m for source in zip(files, datasets, keys, strict=True) for m in _members(*source)]
    if not members:
        raise StateError(f"{files[0]} has no members: its dimension {key!r} is empty.")
    labels = _labels(members, keys, datasets)
    template = first.isel({key: 0}) if key in first.dims else first
    wanted = _wanted(template, variables, files[0])
    roles = {
        name: role
        for name, role in _roles(template, key, member_dim).items()
        if name in wanted
        or role not in (Role.FIELD, Role.STATIC)
        or (role is Role.STATIC and all(name in member.variables for member in members))
    }
    for member in members[1:]:
        check_structure(members[0], member, list(roles))
        extra = member.variables.keys() - members[0].variables.keys() - set(keys)
        if extra and variables is None:
            raise missing_variable(min(extra, key=str), members[0], member)

    whole = len(files) == 1
    if whole:
        roles = _roles_in_one_file(roles, first, key)
    combined = _grid_and_labels(roles, members)
    fields = [name for name in roles if name in wanted and name not in combined]

    if isinstance(chunks, dict) and key in chunks:
        chunks = {"member" if dim == key else dim: size for dim, size in chunks.items()}
    layouts = [Layout.of(template.variables[name], len(members)) for name in fields]
    sizes = choose_chunks(layouts, template, chunks, len(members))
    for name in fields:
        if whole:
            sources = [(files[0], _along_member(first.variables[name], key))]
        else:
            sources = [(member.path, member.variables[name]) for member in members]
        combined[name] = read_lazily(name, sources, sizes, token, stacked=not whole)

    if len(members) == len(files) and not whole:
        labels["source_file"] = xr.Variable("member", np.array([str(p) for p in files], object))
    ordered = {name: combined[name] for name in roles if name in combined}
    ensemble = _assemble(first, ordered, labels, key, fields)
    places = [
        p for file in zip(files, stored, datasets, keys, strict=True) for p in places_in(*file)
    ]
    by_label = dict(zip(ensemble["member"].values.tolist(), places, strict=True))
    added = {}
    if mesh is not None:
        from xda.grid.horizontal.mesh import attach_mesh

        own, ensemble = set(ensemble.variables), attach_mesh(ensemble, open_file(mesh))
        added = {
            name: digest(v.load()) for name, v in ensemble.variables.items() if name not in own
        }
    Origin(by_label, open_options.get("group"), added).attach(ensemble)
    return ensemble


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
    datasets: list[xr.Dataset], files: list[Path], preprocess: Callable, chunks: Chunks, token: str
) -> list[xr.Dataset]:
    """Apply the user's function to dask-backed datasets, so that its arithmetic stays lazy."""
    results = []
    for dataset, path in zip(datasets, files, strict=True):
        known = chunks
        if isinstance(chunks, dict):  # the other names may be the function's to create
            known = {d: n for d, n in chunks.items() if d in dataset.dims and isinstance(n, int)}
        fields = {name: dataset.variables[name] for name in dataset.data_vars}
        layouts = [Layout.of(variable, len(files)) for variable in fields.values()]
        sizes = choose_chunks(layouts, dataset, known, len(files))
        lazy = {
            name: read_lazily(name, [(path, variable)], sizes, f"{token}{path}", stacked=False)
            for name, variable in fields.items()
        }
        result = preprocess(dataset.assign(lazy))
        if not isinstance(result, xr.Dataset):
            raise SettingsError(
                f"preprocess must return a Dataset, but gave {type(result).__name__} for {path}."
            )
        results.append(result)
    return results


def _member_key(dataset: xr.Dataset, path: Path, member_dim: str | None) -> Hashable | None:
    """The dimension, or else the scalar variable, that identifies a file's members."""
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


def _members(path: Path, dataset: xr.Dataset, key: Hashable | None) -> list[Member]:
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


def _labels(
    members: list[Member], keys: list[Hashable | None], datasets: list[xr.Dataset]
) -> dict[Hashable, xr.Variable]:
    """Member labels: the files' own if they are distinct, else 0..N-1."""
    count = xr.Variable("member", np.arange(len(members)), {"standard_name": "realization"})
    if not all(key in dataset.variables for key, dataset in zip(keys, datasets, strict=True)):
        return {"member": count}
    found = [dataset.variables[key] for key, dataset in zip(keys, datasets, strict=True)]
    values = np.concatenate([np.ravel(variable.values) for variable in found])
    own = xr.Variable("member", values, dict(found[0].attrs), dict(found[0].encoding))
    if str(keys[0]).lower() not in MEMBER_NAMES and own.attrs.get("standard_name") != "realization":
        return {"member": count, keys[0]: own}  # such as the dates of a history
    return {"member": own if len(set(values.tolist())) == len(members) else count}


def _wanted(
    template: xr.Dataset, variables: str | Iterable[str] | None, path: Path
) -> set[Hashable]:
    """The variables asked for, and those that the vertical coordinate is computed from."""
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
    return {*names, *terms}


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
    for variable in ensemble.variables.values():
        forget_storage(variable)
        if listed := variable.encoding.get("coordinates"):
            kept = [name for name in listed.split() if name in ensemble.variables]
            variable.encoding = {**variable.encoding, "coordinates": " ".join(kept)}
            if not kept:
                del variable.encoding["coordinates"]
    unlimited = set(first.encoding.get("unlimited_dims", ())) & set(ensemble.dims) - {key}
    if unlimited:
        ensemble.encoding["unlimited_dims"] = unlimited
    return ensemble
