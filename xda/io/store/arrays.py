"""The chunk files of one Zarr array.

They are read and written here, not by zarr-python, which takes milliseconds for each access and
reads a chunk that has gone as fill values. Chunks are uncompressed, so rows can be added in place.
"""

import itertools
import math
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numcodecs import VLenUTF8

from xda.errors import StoreError
from xda.io.cluster import require_visible
from xda.io.files import unshare
from xda.io.store.values import Kind

Region = tuple[slice, ...]


@contextmanager
def naming_write_failures(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"Cannot write {path}: {error.strerror or error}. Committed cycles are intact. "
            "Check the free space and the permissions, then repeat the call to resume."
        ) from error


def replace_file(path: Path, content: bytes, durable: bool = False) -> None:
    """Readers see the old content or the new, whenever the writer dies."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(partial, path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def sync_folder(path: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@dataclass(frozen=True)
class StoredArray:
    """An array in a folder. It is small to send to a worker, and holds nothing open."""

    folder: Path
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    kind: Kind
    keys: str = "default"  # Zarr's chunk key encoding: "c.0.1", or "0.1" for "v2"

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.kind.dtype)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """The values at a tuple of integers and rising slices."""
        wanted = [range(size)[part] for size, part in zip(self.shape, key, strict=True)]
        spans = [range(each, each + 1) if isinstance(each, int) else each for each in wanted]
        region = tuple(slice(each[0], each[-1] + 1) if each else slice(0, 0) for each in spans)
        stored = np.empty([part.stop - part.start for part in region], self.kind.stored)
        for path, in_chunk, in_region in self._overlaps(region):
            stored[_view(in_region)] = self._load(path, in_chunk)
        steps = [0 if isinstance(each, int) else slice(None, None, each.step) for each in wanted]
        return self.kind.decode(stored[_view(steps)])

    def read(self) -> np.ndarray:
        return self[(slice(None),) * self.ndim]

    def write(self, corner: tuple[int, ...], values: np.ndarray, durable: bool) -> None:
        """Put values at a corner of a chunk, or further along its first axis. It may be repeated.

        No folder is made, so a task that outlives its commit cannot bring one back.
        """
        require_visible(self.folder)
        stored = self.kind.encode(values)
        region = tuple(slice(at, at + size) for at, size in zip(corner, stored.shape, strict=True))
        write = self._write_text if self.kind.is_text else self._write_numbers
        with naming_write_failures(self.folder):
            for path, in_chunk, in_region in self._overlaps(region):
                write(path, in_chunk, stored[_view(in_region)], durable)

    def files(self) -> list[Path]:
        return [each.path for each in self._overlaps(tuple(slice(0, n) for n in self.shape))]

    def fault(self, file: Path) -> str | None:
        """What is wrong with one of its `files`, if anything."""
        try:
            if self.kind.is_text:
                VLenUTF8().decode(file.read_bytes()).reshape(self.chunk)
            elif file.stat().st_size != math.prod(self.chunk) * self.kind.stored.itemsize:
                return "has the wrong length"
        except FileNotFoundError:
            return "is gone"
        except (OSError, ValueError) as error:
            return f"cannot be read ({error})"
        return None

    def require(self, file: Path) -> None:
        if fault := self.fault(file):
            raise StoreError(f"The store is damaged: {file} {fault}. Restore it from a copy.")

    def _write_numbers(self, path: Path, inside: Region, part: np.ndarray, durable: bool) -> None:
        if part.shape[1:] != self.chunk[1:]:
            edges = zip(self.chunk[1:], part.shape[1:], strict=True)
            part = np.pad(part, [(0, 0), *((0, full - size) for full, size in edges)])
        first_row = inside[0].start if inside else 0
        if first_row:  # or the rows before would come back as zeros
            self.require(path)
        unshare(path)
        with open(path, "r+b", opener=_creating) as file:
            file.seek(first_row * math.prod(self.chunk[1:]) * part.itemsize)
            file.write(np.ascontiguousarray(part).data)
            file.truncate(math.prod(self.chunk) * part.itemsize)
            if durable:
                os.fsync(file.fileno())

    def _write_text(self, path: Path, inside: Region, part: np.ndarray, durable: bool) -> None:
        whole = np.full(self.chunk, "", object)
        if inside and inside[0].start:
            earlier = (slice(0, inside[0].start),)
            whole[earlier] = self._load(path, earlier)
        whole[_view(inside)] = part
        replace_file(path, bytes(VLenUTF8().encode(whole.ravel())), durable)

    def _load(self, path: Path, inside: Region) -> np.ndarray:
        try:
            if self.kind.is_text:
                return VLenUTF8().decode(path.read_bytes()).reshape(self.chunk)[_view(inside)]
            row, dtype = math.prod(self.chunk[1:]), self.kind.stored
            if path.stat().st_size != math.prod(self.chunk) * dtype.itemsize:
                raise ValueError("it has the wrong length")
            first, last = (inside[0].start, inside[0].stop) if inside else (0, 1)
            rows = np.fromfile(path, dtype, (last - first) * row, "", first * row * dtype.itemsize)
            shape = (last - first, *self.chunk[1:]) if inside else ()
            return rows.reshape(shape)[_view((slice(None), *inside[1:]) if inside else ())]
        except FileNotFoundError:
            require_visible(self.folder)
            raise StoreError(
                f"{path} is gone. New cycles replace a run's checkpoints, so open the run "
                "again with xda.open_run. If that does not help, the store is damaged."
            ) from None
        except (OSError, ValueError) as error:
            raise StoreError(f"Cannot read {path} ({error}). The store may be damaged.") from error

    def _overlaps(self, region: Region) -> Iterator["_Overlap"]:
        """One for each chunk that a region touches."""
        if any(part.stop <= part.start for part in region):
            return
        numbers = [
            range(part.start // size, -(-part.stop // size))
            for part, size in zip(region, self.chunk, strict=True)
        ]
        prefix = ["c"] if self.keys == "default" else []
        for index in itertools.product(*numbers):
            in_chunk, in_region = [], []
            for number, part, size in zip(index, region, self.chunk, strict=True):
                edge = number * size
                low, high = max(part.start, edge), min(part.stop, edge + size)
                in_chunk.append(slice(low - edge, high - edge))
                in_region.append(slice(low - part.start, high - part.start))
            name = ".".join([*prefix, *map(str, index)]) or "0"
            yield _Overlap(self.folder / name, tuple(in_chunk), tuple(in_region))


class _Overlap(NamedTuple):
    """The part of a region that one chunk's file holds."""

    path: Path
    in_chunk: Region
    in_region: Region


def _view(key: Sequence[Any]) -> Any:
    """An index that gives an array even if no dimension is left."""
    return (*key, ...)


def _creating(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT, 0o666)


@dataclass(frozen=True)
class Destination:
    """Where `dask.array.store` puts blocks: `first_row` rows into an array."""

    array: StoredArray
    first_row: int
    durable: bool

    def __setitem__(self, key: Region, values: np.ndarray) -> None:
        corner = [part.start for part in key]
        if corner:
            corner[0] += self.first_row
        self.array.write(tuple(corner), values, self.durable)
