"""Writing datasets as NetCDF or Zarr in one dask computation, and observations as CSV."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import dask.threaded
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from xarray.backends import NetCDF4DataStore, ZarrStore

from xda.display import as_cell
from xda.errors import FileError
from xda.grid.encoding import forget_storage
from xda.grid.tasks import compute_together
from xda.io.cluster import require_visible, write_lock
from xda.io.netcdf import NETCDF_LOCK, keeping_files_open, raw_variable

# Encoding entries that are CF metadata, as opposed to a storage layout.
CF_LINKS = (
    "coordinates", "grid_mapping", "bounds", "climatology", "formula_terms", "cell_measures",
    "geometry", "node_coordinates", "node_count", "part_node_count", "interior_ring",
)  # fmt: skip


def write_datasets(pairs: Sequence[tuple[xr.Dataset, Path]], also: Iterable[Any] = ()) -> tuple:
    """Write each dataset to its path, and return the computed values of `also`.

    A path ending in `.zarr` becomes a Zarr store, any other a NetCDF-4 file. All lazy data are
    computed together, so work that they share is done once. Values are stored in the dtype they
    have in memory: packing and chunk shapes left over from an input file are not applied.

    Paths must not exist yet; `atomic_outputs` provides such paths and cleans up after a failure.
    """
    extras, writes = list(also), []
    for dataset, given in pairs:
        path = Path(given).absolute()
        if path.exists():
            raise FileError(f"{path} already exists. Choose another path.")
        as_zarr = path.suffix.lower() == ".zarr"
        storable, writer = _storable(dataset, as_zarr), _DeferringWriter()
        with naming_failures(path, TypeError, ValueError):
            (_create_zarr if as_zarr else _create_netcdf)(storable, path, writer)
        for source, target in writer.deferred:
            block_writer: Any = (
                _ZarrTarget(path, target)
                if as_zarr
                else _NetcdfTarget(path, target.variable_name, write_lock(path))
            )
            writes.append(da.store(source, block_writer, lock=False, compute=False))
    with keeping_files_open(), _own_threads() as options:
        # Fusing each output's tasks on their own would repeat the tasks they share.
        results = compute_together(*extras, *writes, optimize_graph=False, **options)
    return tuple(results[: len(extras)])


def write_csv(table: xr.Dataset, path: Path) -> None:
    """Write observations so that `open_observations` reads them back, with flags as words."""
    columns = {}
    for name in dict.fromkeys(["quantity", *table.data_vars, *table.coords]):
        column = table[name]
        if column.dims != ("obs",):
            continue
        values, attrs = pd.Series(column.values), column.attrs
        if "flag_meanings" in attrs and "flag_values" in attrs:
            meanings = zip(attrs["flag_values"], attrs["flag_meanings"].split(), strict=False)
            values = values.replace(dict(meanings))
        has_units = attrs.get("units") and name not in ("lon", "lat")
        columns[f"{name} ({attrs['units']})" if has_units else name] = values
    write_frame(pd.DataFrame(columns), path)


def write_frame(frame: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV, in which no text can act as a spreadsheet's formula."""
    frame = frame.rename(columns=as_cell)
    for name, column in frame.items():
        if column.dtype.kind not in "fiubmM":
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
            frame[name] = np.fromiter(map(as_cell, distinct), object)[codes]
    frame.to_csv(path, index=False)


@contextmanager
def _own_threads() -> Iterator[dict[str, Any]]:
    """Threads to wait for: after a failure dask's own keep writing, behind any clean-up."""
    if get_scheduler() not in (None, dask.threaded.get) or dask.config.get("pool", None):
        yield {}
        return
    pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
    try:
        yield {"scheduler": "threads", "pool": pool}
    finally:
        pool.shutdown(cancel_futures=True)


def unwritable(what: object, error: Exception) -> FileError:
    return FileError(
        f"Cannot write {what}: {getattr(error, 'strerror', None) or error}. "
        "Check the path, its permissions and the free space."
    )


@contextmanager
def naming_failures(path: Path, *content_errors: type[Exception]) -> Iterator[None]:
    """Turn a failure to write, or one of `content_errors`, into a `FileError` that names `path`."""
    try:
        yield
    except (OSError, RuntimeError) as error:  # HDF5 reports a full disk as a RuntimeError
        raise unwritable(path, error) from error
    except content_errors as error:
        raise FileError(f"Cannot write {path}: {error}") from error


@contextmanager
def changing_variable(path: Path, name: str) -> Iterator[Any]:
    """The undecoded variable "group/name" of a NetCDF file or Zarr store, open for writing."""
    with naming_failures(path):
        path.stat()  # either library would recreate what a clean-up has removed
        if path.is_dir():
            import zarr

            yield zarr.open_array(str(path), path=name, mode="r+")
            return
        with NETCDF_LOCK:
            import netCDF4

            group, _, name = name.rpartition("/")
            with netCDF4.Dataset(path, "r+") as handle:
                yield raw_variable(handle[group] if group else handle, name)


class _DeferringWriter:
    """Takes encoded variables from xarray: writes those in memory, and lists the lazy ones."""

    def __init__(self) -> None:
        self.deferred: list[tuple[da.Array, Any]] = []

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        if isinstance(source, da.Array):
            self.deferred.append((source, target))
        else:
            target[region or ...] = source


def _create_netcdf(dataset: xr.Dataset, path: Path, writer: _DeferringWriter) -> None:
    unlimited = [dim for dim in dataset.encoding.get("unlimited_dims", ()) if dim in dataset.dims]
    with NETCDF_LOCK:
        store = NetCDF4DataStore.open(str(path), mode="w", format="NETCDF4", lock=NETCDF_LOCK)
        try:
            dataset.dump_to_store(store, writer=writer, unlimited_dims=unlimited)
        finally:
            store.close()


def _create_zarr(dataset: xr.Dataset, path: Path, writer: _DeferringWriter) -> None:
    with warnings.catch_warnings():
        # Consolidated metadata and text are extensions of Zarr 3 that xarray relies on.
        warnings.filterwarnings("ignore", message=".*Zarr (format 3|V3) specification")
        store = ZarrStore.open_group(str(path), mode="w-", consolidate_on_close=True)
        dataset.dump_to_store(store, writer=writer)
        store.close()


@dataclass
class _NetcdfTarget:
    path: Path
    name: str
    file_lock: Any  # spans the workers of a cluster

    def __setitem__(self, key: tuple[slice, ...], values: np.ndarray) -> None:
        with self.file_lock, changing_variable(self.path, self.name) as variable:
            variable[key or ...] = values


@dataclass
class _ZarrTarget:
    path: Path
    array: Any

    def __setitem__(self, key: tuple[slice, ...], values: np.ndarray) -> None:
        require_visible(self.path)
        with naming_failures(self.path):
            self.path.stat()  # as in `changing_variable`
            self.array[key] = values


def _storable(dataset: xr.Dataset, as_zarr: bool) -> xr.Dataset:
    """A shallow copy whose encoding and chunks cannot lose data."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        # xarray looks at lazy text to encode it, which must not happen under the library lock.
        if variable.dtype.kind in "OSUT" or variable.size == 0:
            variable.load()
        forget_storage(variable)
        encoding = _lossless_encoding(variable)
        if variable.chunks and as_zarr:
            variable.data = variable.data.rechunk(tuple(map(max, variable.chunks)))
        elif not as_zarr and variable.encoding.get("zlib") and variable.dtype.kind in "fiu":
            encoding |= {"zlib": True, "complevel": variable.encoding.get("complevel", 4)}
            if variable.chunks:
                encoding["chunksizes"] = tuple(
                    1 if axis < variable.ndim - 2 else max(sizes)
                    for axis, sizes in enumerate(variable.chunks)
                )
        variable.encoding = encoding
    return dataset


def _lossless_encoding(variable: xr.Variable) -> dict[str, Any]:
    old = variable.encoding
    stored = np.dtype(old.get("dtype", variable.dtype))
    new = {key: old[key] for key in CF_LINKS if key in old and key not in variable.attrs}
    if variable.dtype.kind in "mMO":
        new |= {key: old[key] for key in ("calendar",) if key in old}
        if "units" in old and not variable.chunks:
            new |= {"units": old["units"], "dtype": "float64" if stored.kind == "f" else "int64"}
    elif stored == variable.dtype and stored.kind in "fiu":
        # One marker only: xarray refuses two that differ.
        for key in ("missing_value", "_FillValue"):
            if key in old and np.size(old[key]) == 1 and "_FillValue" not in variable.attrs:
                new["_FillValue"] = old[key]
    return new
