"""Thread-safe access to NetCDF files.

The netCDF and HDF5 libraries are not thread-safe, and xarray locks only the transfer of values.
Here every call holds one lock, and every file is closed explicitly under it, so no handle is left
for the garbage collector.
"""

import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import AbstractDataStore, BackendArray, DummyFileManager, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.core import indexing

from xda.errors import FileError


class _LibraryLock:
    """xarray's lock on the netCDF and HDF5 libraries, made re-entrant."""

    def __init__(self) -> None:
        self._thread = threading.local()

    def acquire(self, blocking: bool = True) -> bool:
        depth = getattr(self._thread, "depth", 0)
        if depth == 0 and not NETCDF4_PYTHON_LOCK.acquire(blocking):
            return False
        self._thread.depth = depth + 1
        return True

    def release(self) -> None:
        self._thread.depth -= 1
        if self._thread.depth == 0:
            NETCDF4_PYTHON_LOCK.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *exception: object) -> None:
        self.release()

    def __reduce__(self) -> str:
        return "NETCDF_LOCK"


# Hold this around any direct use of netCDF4 or h5py. Inside it, do not compute dask arrays or
# call xr.open_dataset or to_netcdf: they would wait for the same lock.
NETCDF_LOCK: Any = _LibraryLock()

# Well below the usual limit of 256 or 1024 descriptors per process.
_MOST_KEPT = 128
_kept: dict[tuple[Path, tuple[int, int]], Any] = {}
_keepers: list[None] = []


@contextmanager
def keeping_files_open() -> Iterator[None]:
    """Reuse read handles until the block ends: opening a file can cost more than reading a block.

    They are not kept for good, because HDF5 lets nobody write to a file that is open.
    """
    _keepers.append(None)
    try:
        yield
    finally:
        with NETCDF_LOCK:
            _keepers.pop()
            while _kept:
                _kept.popitem()[1].close()


@contextmanager
def netcdf_handle(path: Path) -> Iterator[Any]:
    """A read-only `netCDF4.Dataset`, under the lock and valid only inside the block."""
    with NETCDF_LOCK:
        import netCDF4

        key = (path, _stamp(path))
        kept = _kept.pop(key, None)
        handle = netCDF4.Dataset(path) if kept is None else kept
        try:
            yield handle
        finally:
            if _keepers and len(_kept) < _MOST_KEPT and key not in _kept:
                _kept[key] = handle
            else:
                handle.close()


def raw_variable(group: Any, name: str) -> Any:
    """A netCDF4 variable that leaves encoding and decoding to xarray."""
    variable = group.variables[name]
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return variable


def open_netcdf(path: Path, group: str | None = None, **decoding: Any) -> xr.Dataset:
    """A lazy dataset whose variables hold no handle on the file."""
    with netcdf_handle(path) as handle:
        header = _Header(path, handle, group)
    if "decode_times" not in decoding and (undated := _without_epoch(header)):
        decoding["decode_times"] = dict.fromkeys(undated, False)
    return xr.open_dataset(header, engine="store", **decoding)


def _without_epoch(header: "_Header") -> list[str]:
    """Variables that count from a time of day, as FVCOM's "msec since 00:00:00" does."""
    units = {name: str(each.attrs.get("units")) for name, each in header.get_variables().items()}
    return [name for name, text in units.items() if re.search(r" since \d+:\d", text)]


def group_paths(path: Path) -> list[str]:
    """Every group of a file, as "/", "/ocean" and so on."""
    with netcdf_handle(path) as handle:
        groups = [handle]
        for group in groups:
            groups.extend(group.groups.values())
        return [group.path for group in groups]


def write_groups(path: Path, groups: Mapping[str, xr.Dataset]) -> None:
    """Write datasets that are in memory to a new file, by group, with their own encodings."""
    with NETCDF_LOCK:
        import netCDF4

        with netCDF4.Dataset(path, "w") as handle:
            for name, dataset in sorted(groups.items()):
                store = NetCDF4DataStore(DummyFileManager(handle), name, "w", lock=NETCDF_LOCK)
                unlimited = set(dataset.encoding.get("unlimited_dims", ())) & set(dataset.dims)
                dataset.dump_to_store(store, unlimited_dims=unlimited)


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _subgroup(handle: Any, group: str | None) -> Any:
    return handle[group] if group and group != "/" else handle


@dataclass(eq=False)
class _StoredArray(BackendArray):
    path: Path
    stamp: tuple[int, int]
    group: str | None
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        try:
            if _stamp(self.path) != self.stamp:
                raise FileError(f"{self.path} has changed since it was opened. Open it again.")
            with netcdf_handle(self.path) as handle:
                variable = raw_variable(_subgroup(handle, self.group), self.name)
                # A cache for each variable of each open member would add up to gigabytes.
                if isinstance(variable.chunking(), list) and variable.get_var_chunk_cache()[0] > 1:
                    variable.set_var_chunk_cache(size=1)
                values = variable[key]
        except (OSError, RuntimeError) as error:
            raise FileError(f"Cannot read {self.name!r} from {self.path}: {error}") from error
        return np.asarray(values, dtype=self.dtype)


class _DistinctDimensions:
    """A netCDF4 variable whose repeated dimension (n, n) reads (n, n_2), as xarray needs."""

    def __init__(self, variable: Any) -> None:
        self._variable, dims = variable, variable.dimensions
        counts = [dims[: axis + 1].count(dim) for axis, dim in enumerate(dims)]
        self.dimensions = tuple(
            dim if count == 1 else f"{dim}_{count}" for dim, count in zip(dims, counts, strict=True)
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._variable, name)


class _Header(AbstractDataStore):
    """What xarray finds in a file, with `_StoredArray` in place of its own open handles."""

    def __init__(self, path: Path, handle: Any, group: str | None) -> None:
        store = NetCDF4DataStore(DummyFileManager(_subgroup(handle, group)), lock=NETCDF_LOCK)
        stamp = _stamp(path)
        self._attrs, self._encoding = dict(store.get_attrs()), store.get_encoding()
        self._variables = {}
        for name, stored in _subgroup(handle, group).variables.items():
            found = store.open_store_variable(name, _DistinctDimensions(stored))
            array = _StoredArray(path, stamp, group, name, found.shape, found.dtype)
            self._variables[name] = xr.Variable(
                found.dims, indexing.LazilyIndexedArray(array), found.attrs, found.encoding
            )

    def get_variables(self) -> dict[str, xr.Variable]:
        return self._variables

    def get_attrs(self) -> dict[str, Any]:
        return self._attrs

    def get_encoding(self) -> dict[str, Any]:
        return self._encoding
