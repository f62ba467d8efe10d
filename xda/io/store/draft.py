"""The next commit. Its data go where no reader looks: past the end of arrays, or in new ones."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import StoreError
from xda.grid.tasks import is_lazy
from xda.io.store.arrays import Destination, StoredArray, sync_folder
from xda.io.store.columns import common_kind, converted, unmixed
from xda.io.store.manifest import (
    METADATA,
    STORE_PREFIX,
    Manifest,
    array_node,
    dataset_node,
    details,
    group_node,
    undated,
)
from xda.io.store.reader import read_variable
from xda.io.store.values import Kind

_SMALL_CHUNK = 2**13  # values; rows share a chunk up to this size, so that files stay few
_LARGE_CHUNK = 2**22  # values; a field in memory is split down to this size


class Draft:
    """Writes what is in memory at once, and lists in `writes` the tasks that write the rest."""

    def __init__(self, committed: Manifest, durable: bool) -> None:
        self.manifest, self.durable = committed.draft(), durable
        self.writes: list[Any] = []
        self.superseded: list[Path] = []  # to remove after the commit
        self.restarts: Mapping[str, str] = {}  # the store's own copies, by the originals' names
        self._folders: set[Path] = set()

    def put(self, group: str, dataset: xr.Dataset) -> None:
        """Add a whole dataset as a new group."""
        self._group(group, dataset)
        for name, variable in dataset.variables.items():
            with self._naming(group, name):
                self._create(f"{group}/{name}", variable, dask_chunks=variable.chunks)

    def append(self, group: str, dataset: xr.Dataset, dim: str) -> None:
        """Add rows along `dim`. Variables without it are written once."""
        nodes = self.manifest.nodes
        known = details(nodes[group])["variables"] if group in nodes else []
        growing = [
            name for name in known if nodes[f"{group}/{name}"]["dimension_names"][:1] == [dim]
        ]
        first = nodes[f"{group}/{growing[0]}"]["shape"][0] if growing else 0
        if dim == "time":  # an axis keeps its first labels, or its lack of them
            axes = {axis for name in known for axis in nodes[f"{group}/{name}"]["dimension_names"]}
            if unlabelled := (axes - set(known)) & dataset.coords.keys():
                dataset = dataset.drop_vars(unlabelled)
        if not dataset.variables.keys() <= set(known):
            self._group(group, dataset)
        for name, variable in dataset.variables.items():
            path = f"{group}/{name}"
            if dim == "obs" and dim in variable.dims and variable.dtype.kind == "O":
                variable = variable.to_base_variable().copy(data=unmixed(variable.values))
            with self._naming(group, name):
                if name in known and nodes[path]["dimension_names"] != list(variable.dims):
                    raise TypeError(f"its dimensions were {nodes[path]['dimension_names']}")
                if name in growing:
                    self._extend(path, variable)
                elif name not in known and dim in variable.dims:
                    self._start(path, variable, first)
                elif name not in known:
                    self._create(path, variable)
                elif dim == "obs" and not variable.equals(read_variable(self.manifest, path)):
                    raise TypeError("it has changed, and does not lie along `obs`")
        for name in set(growing) - dataset.variables.keys():
            path = f"{group}/{name}"
            old = read_variable(self.manifest, path, "lazy")
            blank = self.manifest.array(path).kind.missing((dataset.sizes[dim], *old.shape[1:]))
            self._extend(path, xr.Variable(old.dims, blank, old.attrs, old.encoding))

    def aligned(self, group: str, row: xr.Dataset, dim: str) -> xr.Dataset:
        """Counts along the labels that a group has, which gains any new ones with zeros."""
        nodes = self.manifest.nodes
        if f"{group}/{dim}" not in nodes:
            return row
        old, new = self.manifest.array(f"{group}/{dim}").read().tolist(), row[dim].values.tolist()
        labels = np.array(list(dict.fromkeys([*old, *new])))
        for name in details(nodes[group])["variables"] if len(labels) > len(old) else ():
            if dim in nodes[path := f"{group}/{name}"]["dimension_names"]:
                array, values = self.manifest.array(path), labels
                if name != dim:
                    values = np.pad(array.read(), [(0, 0), (0, len(labels) - len(old))])
                chunk = (*array.chunk[:-1], len(labels))
                wider = replace(array, shape=values.shape, chunk=chunk, kind=Kind.of(values))
                self.rewrite(path, wider, values)
        return row if new == labels.tolist() else row.reindex({dim: labels}, fill_value=0)

    def rewrite(self, path: str, form: StoredArray, values: np.ndarray) -> None:
        """Give an array another form, under the other chunk names so that its files stay whole."""
        old, labelled = self.manifest.array(path), read_variable(self.manifest, path, "lazy")
        array = replace(form, folder=old.folder, keys=_other_keys(old))
        self.manifest.nodes[path] = array_node(array, labelled)
        self._folders.add(array.folder)
        self._write(array, 0, values)
        self.superseded += old.files()

    def put_paths(self, path: str, variable: xr.Variable, restarts: Mapping[str, str]) -> None:
        """Write a checkpoint's `source_file` anew, naming the store's own `restarts`."""
        self.restarts = restarts
        for file in self.manifest.array(path).files():
            file.unlink(missing_ok=True)
        self._create(path, variable, dask_chunks=variable.chunks)

    def rename_restarts(self, path: str, restarts: Mapping[str, str]) -> None:
        """The same for a committed `source_file`, whose files stay whole."""
        self.restarts, old = restarts, self.manifest.array(path)
        variable = read_variable(self.manifest, path)
        names = self._relative(variable.values)
        array = replace(old, kind=Kind.of(names), keys=_other_keys(old))
        self.manifest.nodes[path] = array_node(array, variable, dask_chunks=variable.chunks)
        self._folders.add(array.folder)
        self._write(array, 0, names)

    def sync(self) -> None:
        """Make the names of new files as durable as their contents."""
        if self.durable:
            for folder in self._folders:
                sync_folder(folder)

    def _group(self, group: str, dataset: xr.Dataset) -> None:
        nodes = self.manifest.nodes
        for name in (*group.split("/"), *dataset.variables):
            if not isinstance(name, str) or name in ("", ".", "..", METADATA) or "/" in name:
                raise StoreError(f"Zarr cannot hold the name {name!r} in {group!r}. Rename it.")
        for parent in Path(group).parents[:-1]:
            nodes.setdefault(parent.as_posix(), group_node({}))
        old = details(nodes[group]) if "_xda" in nodes.get(group, {}).get("attributes", ()) else {}
        variables, coords = (
            list(dict.fromkeys([*old.get(key, ()), *names]))
            for key, names in (("variables", dataset.variables), ("coords", dataset.coords))
        )
        nodes[group] = dataset_node(dataset, variables, coords)
        self._make_folder(group)

    def _create(self, path: str, variable: xr.Variable, **extra: Any) -> None:
        values = _values(variable)
        if path.endswith("source_file") and Kind.of(values).letter in "UO":
            values = self._relative(values)
        array = StoredArray(self._make_folder(path), values.shape, _chunk(values), Kind.of(values))
        self.manifest.nodes[path] = array_node(array, variable, **extra)
        self._write(array, 0, values)

    def _start(self, path: str, variable: xr.Variable, first: int) -> None:
        """A growing array, whose `first` rows are from before it existed."""
        values = _values(variable)
        kind, chunk = Kind.of(values), _chunk(values)
        if chunk[1:] == values.shape[1:]:
            rows = min(_SMALL_CHUNK // math.prod(chunk[1:]), 1024 if len(values) == 1 else 4096)
            chunk = (max(chunk[0], rows), *chunk[1:])
        earlier = kind.missing((first, *values.shape[1:]))
        kind = kind.joined(Kind(earlier.dtype.str)) if first and kind.letter in "biu" else kind
        shape = (first + len(values), *values.shape[1:])
        array = StoredArray(self._make_folder(path), shape, chunk, kind)
        self.manifest.nodes[path] = array_node(array, variable)
        self._write(array, 0, earlier)
        self._write(array, first, values)

    def _extend(self, path: str, variable: xr.Variable) -> None:
        old, values, nodes = self.manifest.array(path), _values(variable), self.manifest.nodes
        if values.shape[1:] != old.shape[1:]:
            raise TypeError(f"its rows had the shape {old.shape[1:]}, not {values.shape[1:]}")
        if variable.dims[0] == "obs":
            kind = common_kind(old, values)
            values = converted(values, kind)
        else:
            kind = old.kind.joined(Kind.of(values))
        array = replace(old, shape=(old.shape[0] + len(values), *old.shape[1:]), kind=kind)
        if kind != old.kind and not (kind.is_text and old.kind.is_text):
            # Under the other chunk names, so that the committed values stay as they are.
            array = replace(array, keys=_other_keys(old))
            nodes[path] = array_node(array, variable)
            self._write(array, 0, converted(old.read(), kind))
            self.superseded += old.files()
        elif kind == old.kind:
            nodes[path] = nodes[path] | {"shape": list(array.shape)}
        else:
            nodes[path] = array_node(array, variable)
        self._folders.add(array.folder)
        self._write(array, old.shape[0], values)

    def _write(self, array: StoredArray, first: int, values: Any) -> None:
        if array.kind.calendar and pd.isna(values).any():  # cftime has no missing date
            path = array.folder.relative_to(self.manifest.root).as_posix()
            node = self.manifest.nodes[path]
            self.manifest.nodes[path] = node | {"attributes": undated(node["attributes"])}
        if not is_lazy(values):
            corner = tuple(0 if axis else first for axis in range(values.ndim))
            array.write(corner, values, self.durable)
            return
        # On the stored grid, so that no two tasks write to one file.
        destination: Any = Destination(array, first, self.durable)
        blocks = values.rechunk(array.chunk)
        self.writes.append(da.store(blocks, destination, lock=False, compute=False))

    def _make_folder(self, path: str) -> Path:
        folder = self.manifest.root / path
        folder.mkdir(parents=True, exist_ok=True)
        self._folders |= {folder, folder.parent, self.manifest.root}
        return folder

    def _relative(self, paths: np.ndarray) -> np.ndarray:
        root = str(self.manifest.root)
        names = [
            STORE_PREFIX + name[len(root) :] if name.startswith(root + os.sep) else name
            for name in (self.restarts.get(each, each) for each in map(str, paths.ravel()))
        ]
        return np.array(names, paths.dtype.kind).reshape(paths.shape)

    @contextmanager
    def _naming(self, group: str, name: object) -> Iterator[None]:
        try:
            yield
        except (TypeError, UnicodeError) as error:
            raise StoreError(
                f"Cannot add {name!r} to {group!r} in {self.manifest.root}: {error}. "
                "Convert, rename or drop it."
            ) from error


class Rehearsal(Draft):
    """Refuses what a draft would, and writes nothing."""

    def _write(self, array: StoredArray, first: int, values: Any) -> None:
        stored = array.kind.encode(values)
        if array.kind.is_text:
            "".join(stored.flat).encode()

    def _make_folder(self, path: str) -> Path:
        return self.manifest.root / path


def _other_keys(array: StoredArray) -> str:
    return "v2" if array.keys == "default" else "default"


def _values(variable: xr.Variable) -> Any:
    """Numbers may stay lazy. The type of anything else depends on its values."""
    lazy = variable.chunks and variable.dtype.kind in "biufcmM" and variable.size
    return variable.data if lazy else variable.values


def _chunk(values: Any) -> tuple[int, ...]:
    if is_lazy(values):
        return tuple(map(max, values.chunks))
    chunk = [max(size, 1) for size in values.shape]
    for axis in range(len(chunk)):
        chunk[axis] = min(chunk[axis], max(_LARGE_CHUNK // math.prod(chunk[axis + 1 :]), 1))
    return tuple(chunk)
