"""Dask arrays in which one task reads one block from every member."""

import threading
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.callbacks import Callback

from xda.errors import FileError, XdaError
from xda.io.cluster import require_visible
from xda.io.netcdf import keeping_files_open

_READ = "xda-read"


class _KeepingFilesOpen(Callback):
    """Reuses NetCDF handles for as long as a local scheduler computes a graph that reads blocks.

    Users start such computations themselves, as with `to_zarr`, so only dask knows when they end.
    """

    def __init__(self) -> None:
        self._thread = threading.local()

    def _start(self, graph: Mapping) -> None:
        context = ExitStack()
        vars(self._thread).setdefault("contexts", []).append(context)  # computations may nest
        if any(_READ in str(key[0] if isinstance(key, tuple) else key) for key in graph):
            context.enter_context(keeping_files_open())

    def _finish(self, graph: Mapping, state: Any, failed: bool) -> None:
        self._thread.contexts.pop().close()


_KEEP_FILES_OPEN = _KeepingFilesOpen()


class _MemberArray:
    """An array over lazily indexed variables: one as it is, or several along a new first axis."""

    def __init__(
        self, name: Hashable, sources: Sequence[tuple[Path, xr.Variable]], stacked: bool
    ) -> None:
        self.name, self.stacked = name, stacked
        self.sources = [(path, _bare(variable)) for path, variable in sources]
        self.shape = (len(sources),) * stacked + sources[0][1].shape
        self.ndim = len(self.shape)
        self.dtype = np.result_type(*{variable.dtype for _, variable in sources})

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        if not self.stacked:
            return self._read(0, key)
        members = range(len(self.sources))[key[0] if key else slice(None)]
        if isinstance(members, int):
            return self._read(members, key[1:])
        block = np.empty(np.broadcast_to(0, self.shape)[key].shape, self.dtype)
        for row, member in enumerate(members):
            block[row] = self._read(member, key[1:])
        return block

    def _read(self, member: int, key: tuple) -> np.ndarray:
        path, variable = self.sources[member]
        try:
            require_visible(path)
            path.stat()  # Zarr reads a store that has gone as fill values
            return variable[key].values.astype(self.dtype, copy=False)
        except XdaError:
            raise
        except (OSError, RuntimeError, ValueError) as error:
            raise FileError(f"Cannot read {self.name!r} from {path}: {error}") from error


def _bare(variable: xr.Variable) -> xr.Variable:
    """The variable without its metadata, which would be shipped to workers once per member."""
    bare = variable.copy(deep=False)
    bare.attrs, bare.encoding = {}, {}
    return bare


def read_lazily(
    name: Hashable,
    sources: Sequence[tuple[Path, xr.Variable]],
    chunks: Mapping[Hashable, Any],
    token: str,
    *,
    stacked: bool,
) -> xr.Variable:
    """One dask-backed variable: the sole source, or if `stacked` all of them along `member`."""
    first = sources[0][1]
    dims = ("member",) * stacked + first.dims
    sizes = tuple(chunks.get(dim, -1) for dim in dims)
    if any(variable.chunks is not None for _, variable in sources):  # made by `preprocess`
        arrays = [da.asarray(variable.data) for _, variable in sources]
        data = (da.stack(arrays) if stacked else arrays[0]).rechunk(sizes)
    else:
        array = _MemberArray(name, sources, stacked)
        _KEEP_FILES_OPEN.register()
        data = da.from_array(
            array,
            chunks=sizes,
            name=f"{_READ}-{name}-{tokenize(token, dims, sizes)}",
            fancy=False,
            meta=np.empty((0,) * array.ndim, array.dtype),
        )
    encoding = dict(first.encoding)
    if len({str(variable.encoding.get("dtype")) for _, variable in sources}) > 1:
        encoding.pop("dtype", None)
    return xr.Variable(dims, data, dict(first.attrs), encoding)
