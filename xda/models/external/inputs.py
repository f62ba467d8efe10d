"""Writing the input file of every member, in one dask computation."""

import functools
import shutil
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from xda.errors import FileError, ModelError, StateError
from xda.grid.labels import is_time, time_coordinate
from xda.grid.unchecked import is_chunked
from xda.io.cluster import require_visible
from xda.io.ensembles.origin import Place
from xda.io.ensembles.roles import Role, assign_roles
from xda.io.files import open_file
from xda.io.grib import is_grib
from xda.io.restarts.patching import copy_stored
from xda.io.restarts.writing import Restarts
from xda.io.writing import write_datasets
from xda.models.increments import arranged, forcible

Writer = Callable[[xr.Dataset, Path], Any]

# Users' hooks call libraries that are not thread-safe, and cannot be asked to take their locks.
EXCHANGE_LOCK = threading.RLock()


def as_ensemble(state: xr.Dataset, dim: str | None) -> xr.Dataset:
    """A state or an ensemble along `dim`, as one along a labelled `member` dimension."""
    if dim is None:
        label = state["member"].values.reshape(1) if "member" in state.coords else [0]
        state = state.drop_vars("member", errors="ignore")
        roles = assign_roles(state)
        # A name such as h or z may be that of the only field.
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


def write_whole(state: xr.Dataset, paths: Sequence[Path]) -> None:
    write_datasets([(_member(state, row), path) for row, path in enumerate(paths)])


def write_increments(
    state: xr.Dataset, dim: str | None, increment: Any, paths: Sequence[Path]
) -> None:
    """Each member's increment. Every file holds every field, with zeros for those that get none."""
    if isinstance(increment, xr.DataArray):
        increment = increment.to_dataset(name=next(iter(state.data_vars)))
    given = {} if increment is None else arranged(increment, state)
    fields = {}
    for name in dict.fromkeys([*forcible(state), *given]):
        old = state.variables[name]
        values = given[name] if name in given else np.zeros_like(old.data)
        fields[name] = old.dims, values, {k: v for k, v in old.attrs.items() if k == "units"}
    whole = state.drop_vars(list(state.data_vars)).assign(fields)
    write_whole(whole if dim in (None, "member") else whole.rename({dim: "member"}), paths)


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


def write_with_hook(
    state: xr.Dataset,
    write: Writer,
    sources: Sequence[Path] | None,
    paths: Sequence[Path],
    references: Sequence[Path],
) -> None:
    """Call `write` for each member, and keep what it was given as NetCDF in `references`."""
    lazy = {name: v for name, v in state.variables.items() if is_chunked(v)}
    blocks = {
        name: variable.data.rechunk(tuple(1 if dim == "member" else -1 for dim in variable.dims))
        .to_delayed(optimize_graph=False)
        .ravel()
        for name, variable in lazy.items()
    }
    labels = {name: (v.dims, v.attrs, name in state.coords) for name, v in lazy.items()}
    rest, tasks = state.drop_vars(list(lazy)), []
    for row, files in enumerate(zip(paths, references, strict=True)):
        source = sources[row] if sources else None
        task = functools.partial(_write_one, write, _member(rest, row), labels, source, *files)
        own = (each[row if "member" in lazy[name].dims else 0] for name, each in blocks.items())
        tasks.append(dask.delayed(task, name="xda-write-input", traverse=False)(*own))
    write_datasets([], also=tasks)


def _write_one(
    write: Writer,
    state: xr.Dataset,
    labels: dict[Hashable, tuple],
    source: Path | None,
    path: Path,
    reference: Path,
    *blocks: Any,
) -> None:
    for (name, (dims, attrs, is_coordinate)), block in zip(labels.items(), blocks, strict=True):
        own = {name: xr.Variable(dims, block, attrs).isel(member=0, missing_dims="ignore")}
        state = state.assign_coords(own) if is_coordinate else state.assign(own)
    require_visible(path.parent)
    # What a worker left, if it died in this task.
    shutil.rmtree(path, ignore_errors=True)
    for file in (path, reference):
        file.unlink(missing_ok=True)
    if source is not None:
        copy_stored(source, path)
    with EXCHANGE_LOCK:
        write_datasets([(state, reference)])
        try:
            write(state.copy(deep=True), path)
        except Exception as error:
            raise ModelError(f"The write hook failed on {path}: {error!r}") from error
    if not path.exists():
        raise ModelError(f"The write hook did not write {path}, the path it was given.")


def _member(state: xr.Dataset, row: int) -> xr.Dataset:
    one = state.isel(member=row, missing_dims="ignore")
    return one.drop_vars(["member", "source_file"], errors="ignore")
