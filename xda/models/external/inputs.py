"""Writing the input file of every member, in one dask computation."""

import shutil
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from xda.errors import FileError, ModelError, StateError
from xda.grid.components import SOLE, Components, as_tree, naming_component
from xda.grid.labels import is_time, member_dimension, time_coordinate
from xda.grid.unchecked import is_chunked
from xda.io.cluster import require_visible
from xda.io.ensembles.origin import Place
from xda.io.ensembles.roles import Role, assign_roles
from xda.io.files import open_file
from xda.io.grib import is_grib
from xda.io.restarts.patching import copy_stored
from xda.io.restarts.writing import Restarts
from xda.io.writing import write_datasets
from xda.models.external.layout import Part, qualified, tile_file, write_tree
from xda.models.increments import arranged, forcible

Writer = Callable[[Any, Path], Any]

# Users' hooks call libraries that are not thread-safe, and cannot be asked to take their locks.
EXCHANGE_LOCK = threading.RLock()


@dataclass(frozen=True)
class Staged:
    """A member's files, of which every attempt gets its own copy."""

    input: Path
    reference: Mapping[str, Part]  # the same state, in a form that xda reads
    increment: Path | None  # if the model takes one
    source: Path | None  # the restart that the input begins as a copy of


def as_ensemble(state: xr.Dataset, component: str) -> xr.Dataset:
    """A state or an ensemble, as an ensemble along a labelled `member` dimension."""
    dim = member_dimension(state)
    if dim is None:
        label = state["member"].values.reshape(1) if "member" in state.coords else [0]
        state = state.drop_vars("member", errors="ignore")
        # A name such as h or z may be that of a field: in a tree, or if there is no other.
        names = {name: qualified(component, name) for name in state.data_vars if name != "time"}
        found = assign_roles(state.rename_vars(names))
        roles = {name: found[names.get(name, name)] for name in state.variables}
        field = Role.FIELD if Role.FIELD in roles.values() else Role.STATIC
        own = {
            name: variable.set_dims(("member", *variable.dims))
            for name, variable in state.variables.items()
            if roles[name] is field or (roles[name] is Role.LABEL and variable.ndim == 0)
        }
        coords = [name for name in own if name in state.coords]
        state = state.assign(own).set_coords(coords).assign_coords(member=label)
    elif dim != "member":
        state = state.rename({dim: "member"})
    if "member" not in state.coords:
        state = state.assign_coords(member=np.arange(state.sizes["member"]))
    if not state.sizes["member"] or not state.indexes["member"].is_unique:
        raise StateError(
            f"Members need labels of their own, not {state['member'].values}. "
            "Set them with .assign_coords(member=range(n))."
        )
    # Placeholders need these before any file is written.
    own = {n: v for n, v in state.variables.items() if v.dims == ("member",) and is_chunked(v)}
    return state.assign(xr.Dataset(own).compute().variables).set_coords(list(state.coords))


def with_members_of(given: xr.Dataset, ensemble: xr.Dataset) -> xr.Dataset:
    """Undo `as_ensemble`."""
    dim = member_dimension(given)
    if dim is not None:
        return ensemble if dim == "member" else ensemble.rename(member=dim)
    single = ensemble.isel(member=0)
    return single if "member" in given.coords else single.drop_vars("member")


def sources_of(state: xr.Dataset) -> list[Path] | None:
    """The restart that each member came from, if the state says."""
    if "source_file" not in state.variables:
        return None
    names = state.variables["source_file"].set_dims({"member": state.sizes["member"]}).values
    sources = [Path(str(name)) for name in names]
    for source in sources:
        if not source.exists():
            raise FileError(
                f"The restart {source}, named by the state's source_file, has gone. Put it back, "
                "or use .drop_vars('source_file') to start from the state's variables alone."
            )
    return sources


def can_patch(source: Path, target: Path) -> bool:
    """Whether a copy of `source` would be of the format that the name of `target` asks for."""
    is_zarr = target.suffix.lower() == ".zarr"
    return source.is_dir() == is_zarr and (is_zarr or not is_grib(source))


def write_whole(ensembles: Components, paths: Sequence[Path]) -> None:
    """Write each member anew, whatever restart it came from."""
    ensembles = {n: part.drop_vars("source_file", errors="ignore") for n, part in ensembles.items()}
    if SOLE in ensembles:
        write_datasets([(_member(ensembles[SOLE], row), path) for row, path in enumerate(paths)])
    else:
        _with_each_member(ensembles, [partial(_write_anew, path) for path in paths])


def write_increments(states: Components, increments: Components, paths: Sequence[Path]) -> None:
    """Each member's increment. Every file holds every field, with zeros for those that get none."""
    ensembles = {}
    for component, state in states.items():
        with naming_component(component):
            given, fields = arranged(increments[component], state), {}
        for name in dict.fromkeys([*forcible(state), *given]):
            old = state.variables[name]
            values = given[name] if name in given else np.zeros_like(old.data)
            fields[name] = old.dims, values, {k: v for k, v in old.attrs.items() if k == "units"}
        whole, dim = state.drop_vars(list(state.data_vars)).assign(fields), member_dimension(state)
        ensembles[component] = whole if dim in (None, "member") else whole.rename({dim: "member"})
    write_whole(ensembles, paths)


def write_patched(
    state: xr.Dataset, sources: Sequence[Path], paths: Sequence[Path], diagnostics: bool
) -> None:
    """Copy each restart and put the state in it. With `diagnostics`, it may lack some fields."""
    first = open_file(sources[0], decode_times=False, decode_timedelta=False)
    names = [
        str(name)
        for name, variable in state.data_vars.variables.items()
        if "member" in variable.dims
        and variable.dtype.kind in "fiub"
        and (name in first.variables or (variable.ndim > 1 and not diagnostics))
    ]
    state = _at_last_time(state, first)
    # Resampled members share a parent, and one set of restarts copies each source only once.
    rounds: dict[int, list[int]] = {}
    seen: Counter[Path] = Counter()
    for row, source in enumerate(sources):
        rounds.setdefault(seen[source], []).append(row)
        seen[source] += 1
    writes = []
    for rows in rounds.values():
        part = state if len(rounds) == 1 else state.isel(member=rows)
        places = [Place(sources[row], "member" if "member" in first.dims else None) for row in rows]
        restarts = Restarts(part, places, names, None)
        writes += restarts.start(part, [paths[row] for row in rows])
    counts = write_datasets([], also=writes)
    restarts.report([sum(counts[index :: len(names)]) for index in range(len(names))])


def write_tiles(tiles: Components, paths: Sequence[Path], diagnostics: bool) -> None:
    """Each tile of each member, in a copy of its own restart if it has one."""
    for tile, state in tiles.items():
        sources, own = sources_of(state), [tile_file(path, tile) for path in paths]
        if sources and can_patch(sources[0], own[0]):
            write_patched(state, sources, own, diagnostics)
        else:
            write_whole({SOLE: state}, own)


def _at_last_time(state: xr.Dataset, restart: xr.Dataset) -> xr.Dataset:
    """The state, labelled so that it goes into the last record of a restart that has several."""
    for dim, size in restart.sizes.items():
        name = time_coordinate(restart, dim)
        if name is not None and is_time(restart, dim) and state.sizes.get(dim, 1) == 1:
            state = state.drop_vars([name, dim], errors="ignore")
            if size > 1:
                last = restart.variables[name][[-1] if dim in state.dims else -1]
                state = state.assign_coords({name: last.to_base_variable()})
    return state


def write_by_member(
    ensembles: Components, staged: Sequence[Staged], hook: Writer | None, diagnostics: bool
) -> None:
    """Hand each member to the user's `hook`, or else write it as a tree, and keep a reference."""
    write = partial(write_tree, diagnostics=diagnostics) if hook is None else partial(_call, hook)
    _with_each_member(ensembles, [partial(_write_input, write, files) for files in staged])


def _write_input(write: Writer, staged: Staged, member: Components) -> None:
    _clear(staged.input)
    if staged.source is not None:
        copy_stored(staged.source, staged.input)
    with EXCHANGE_LOCK:
        for name, part in staged.reference.items():
            _clear(part.path)
            state = member[name].drop_vars("source_file", errors="ignore").drop_attrs(deep=False)
            write_datasets([(state, part.path)])
        write(member, staged.input)


def _write_anew(path: Path, member: Components) -> None:
    _clear(path)
    write_tree(member, path)


def _call(hook: Writer, member: Components, path: Path) -> None:
    # No restart is copied for a tree, so its hook needs to be told of them.
    state = (
        member[SOLE].drop_vars("source_file", errors="ignore")
        if SOLE in member
        else as_tree(member)
    )
    try:
        hook(state.copy(deep=True), path)
    except Exception as error:
        raise ModelError(f"The write hook failed on {path}: {error!r}") from error
    if not path.exists():
        raise ModelError(f"The write hook did not write {path}, the path it was given.")


def _clear(path: Path) -> None:
    """Remove what a worker left, if it died in this task."""
    require_visible(path.parent)
    shutil.rmtree(path, ignore_errors=True)
    path.unlink(missing_ok=True)


@dataclass(frozen=True)
class _Label:
    """All of a lazy variable but its values."""

    component: str
    name: Hashable
    dims: tuple[Hashable, ...]
    attrs: dict
    is_coordinate: bool


def _with_each_member(
    ensembles: Components, actions: Sequence[Callable[[Components], None]]
) -> None:
    """Call each member's action with that member in memory, in one dask computation."""
    labels, blocks, rest = [], [], {}
    for component, state in ensembles.items():
        lazy = {name: v for name, v in state.variables.items() if is_chunked(v)}
        rest[component] = state.drop_vars(list(lazy))
        for name, v in lazy.items():
            labels.append(_Label(component, name, v.dims, v.attrs, name in state.coords))
            data = v.data.rechunk(tuple(1 if dim == "member" else -1 for dim in v.dims))
            # A variable without members has one block, which serves them all.
            blocks.append(np.resize(data.to_delayed(optimize_graph=False), len(actions)))
    tasks = []
    for row, action in enumerate(actions):
        member = {name: _member(state, row) for name, state in rest.items()}
        task = partial(_assemble_and_call, action, member, labels)
        own = (each[row] for each in blocks)
        tasks.append(dask.delayed(task, name="xda-write-input", traverse=False)(*own))
    write_datasets([], also=tasks)


def _assemble_and_call(
    action: Callable[[Components], None], rest: Components, labels: list[_Label], *blocks: Any
) -> None:
    member = dict(rest)
    for label, block in zip(labels, blocks, strict=True):
        variable = xr.Variable(label.dims, block, label.attrs).isel(member=0, missing_dims="ignore")
        state = member[label.component].assign({label.name: variable})
        member[label.component] = state.set_coords(label.name) if label.is_coordinate else state
    action(member)


def _member(state: xr.Dataset, row: int) -> xr.Dataset:
    return state.isel(member=row, missing_dims="ignore").drop_vars("member", errors="ignore")
