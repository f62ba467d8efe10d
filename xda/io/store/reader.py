"""Reading a run, whether it is finished, crashed or running."""

import os
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from xarray.backends import BackendArray
from xarray.core import indexing

from xda.errors import SettingsError, StoreError
from xda.io.store.arrays import StoredArray
from xda.io.store.lock import is_held
from xda.io.store.manifest import FILES, STORE_PREFIX, Manifest, details
from xda.io.store.moving import found_again
from xda.io.store.values import restored

Reading = Literal["memory", "lazy", "dask"]

_TABLES = ("observations", "cycles")  # not dask arrays, which xarray refuses as boolean indexes


@dataclass(frozen=True)
class RunStatus:
    """How far a run has come."""

    path: Path
    running: bool | None  # whether a driver holds the store; None if there is no right to ask
    start: str | None  # the initial time
    times: list[Any]  # the end of each committed window
    planned: int | None  # the number of windows in the call that committed last
    settings: dict[str, Any]
    updated: datetime
    xda_version: str
    logs: Path
    checkpoints: list[Any]  # the times that the run can be rewound to, besides its start
    branched_from: str | None

    @property
    def cycles(self) -> int:
        """The number of committed cycles."""
        return len(self.times)


def open_run(store: str | os.PathLike[str]) -> xr.DataTree:
    """Open the store of a finished, crashed or running run, as `cycle` returns it.

    The tree is lazy, and holds the cycles committed so far; before the first, it has no groups.
    Later commits remove its `ensemble`, after which reading that is an error.
    """
    root = store_path(store)
    manifest = Manifest.read(root)
    while True:
        try:
            return read_tree(manifest)
        except StoreError:
            seen, manifest = manifest, Manifest.read(root)
            if manifest.run == seen.run:  # no driver removed what was being read
                raise


def run_status(store: str | os.PathLike[str]) -> RunStatus:
    """The progress and settings of a run. No field is read."""
    root = store_path(store)
    manifest = Manifest.read(root)
    run, times = manifest.run, read_times(manifest)
    return RunStatus(
        path=root,
        running=is_held(root),
        start=run["notes"].get("start"),
        times=times,
        planned=run["notes"].get("planned"),
        settings=run["settings"],
        updated=datetime.fromisoformat(run["updated"]),
        xda_version=run["xda_version"],
        logs=root / FILES / "logs",
        checkpoints=[times[each["cycles"] - 1] for each in manifest.checkpoints],
        branched_from=run.get("branched", {}).get("from"),
    )


def store_path(store: object) -> Path:
    if not isinstance(store, str | os.PathLike) or store == "" or "://" in str(store):
        raise SettingsError(f"A store is a path on a file system, like 'run.zarr', not {store!r}.")
    return Path(store).expanduser().resolve()


def read_times(manifest: Manifest) -> list[Any]:
    return list(manifest.array("cycles/time").read()) if manifest.run["cycles"] else []


def read_tree(manifest: Manifest) -> xr.DataTree:
    groups = {"/": xr.Dataset(attrs=manifest.attrs())}
    for group in manifest.run["groups"]:
        groups[group] = _read_group(manifest, group, "lazy" if group in _TABLES else "dask", "lazy")
    return xr.DataTree.from_dict(groups | read_checkpoint(manifest, "lazy"))


def read_checkpoint(manifest: Manifest, how: Reading = "memory") -> dict[str, xr.Dataset]:
    """What was chunked is chunked again; `how` is for the rest."""
    folder = manifest.run["checkpoint"]
    return {
        name: _read_group(manifest, f"{folder}/{name}", how, how)
        for name in manifest.run["carried"]
    }


def read_variable(manifest: Manifest, path: str, how: Reading = "memory") -> xr.Variable:
    node, array = manifest.nodes[path], manifest.array(path)
    exact, dims = details(node), node["dimension_names"]
    chunks = exact.get("dask_chunks")
    data: Any
    if path.endswith("source_file") and array.dtype.kind in "UO":
        data = _absolute(array.read(), manifest)
        data = da.from_array(data, tuple(map(tuple, chunks))) if chunks else data
    elif (chunks or how == "dask") and all(array.shape):
        data = da.from_array(
            array,
            tuple(map(tuple, chunks)) if chunks else array.chunk,
            name=f"xda-read-{tokenize(repr(array), manifest.run['identity'])}",
            fancy=False,
            getitem=_block,
            meta=np.empty((0,) * array.ndim, array.dtype),
            inline_array=True,
        )
    elif how == "memory":
        data = array.read()
    else:
        unread: Any = indexing.LazilyIndexedArray(_Unread(array))
        data = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(unread))
    return xr.Variable(dims, data, restored(exact["attrs"]), restored(exact["encoding"]))


def _read_group(manifest: Manifest, group: str, fields: Reading, labels: Reading) -> xr.Dataset:
    exact = details(manifest.nodes[group])
    variables = {
        name: read_variable(
            manifest, f"{group}/{name}", labels if name in exact["coords"] else fields
        )
        for name in exact["variables"]
    }
    coords = {name: variables.pop(name) for name in exact["coords"]}
    dataset = xr.Dataset(variables, coords, restored(exact["attrs"]))
    dataset.encoding = restored(exact["encoding"])
    return dataset


def _block(array: StoredArray, key: tuple[slice, ...]) -> np.ndarray:
    return array[key]


class _Unread(BackendArray):
    """Values that xarray reads when they are first used."""

    def __init__(self, array: StoredArray) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self.array.__getitem__)


def _absolute(paths: np.ndarray, manifest: Manifest) -> np.ndarray:
    names = [
        f"{manifest.root}{name[len(STORE_PREFIX) :]}"
        if name.startswith(STORE_PREFIX)
        else found_again(name, manifest.run, manifest.root)
        for name in paths.ravel().tolist()
    ]
    return np.array(names, paths.dtype.kind).reshape(paths.shape)
