"""Chunks for an ensemble: whole columns of every member, in compact horizontal blocks."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import xarray as xr

from xda.errors import SettingsError, suggest
from xda.io.ensembles.roles import holds_valid_time, is_horizontal, is_vertical

BLOCK_BYTES = 32 * 2**20
# Blocks grow this far to match compressed chunks, each of which is decoded whole by every read.
ALIGNED_BLOCK_BYTES = 128 * 2**20

Chunks = Mapping[Any, Any] | int | str | None


@dataclass(frozen=True)
class StoredShape:
    """The shape of one variable of the ensemble, and of its compressed chunks on disk."""

    sizes: Mapping[Hashable, int]
    itemsize: int
    stored: Mapping[Hashable, int]

    @classmethod
    def of(cls, variable: xr.Variable, members: int) -> "StoredShape":
        encoding = variable.encoding
        filters = ("zlib", "szip", "zstd", "bzip2", "blosc", "chunks")  # the last is Zarr's
        stored = encoding.get("preferred_chunks", {}) if any(map(encoding.get, filters)) else {}
        return cls({"member": members, **variable.sizes}, variable.dtype.itemsize, stored)


def choose_chunks(
    shapes: list[StoredShape], grid: xr.Dataset, requested: Chunks, members: int
) -> dict[Hashable, Any]:
    """Chunk sizes by dimension; a dimension that is left out stays whole."""
    sizes = {**grid.sizes, "member": members}
    splittable = [(shape, _horizontal_dimensions(shape, grid)) for shape in shapes]
    if isinstance(requested, Integral):
        requested = {dim: requested for _, dims in splittable for dim in dims}
    elif requested is None or requested == "auto":
        requested = {}
    if not isinstance(requested, Mapping):
        raise SettingsError(f"chunks={requested!r} is not understood. Give e.g. {{'lat': 60}}.")
    chunks: dict[Hashable, Any] = {}
    for dim, size in requested.items():
        _check_request(dim, size, sizes)
        if size is None:
            chunks[dim] = -1
        elif size != "auto":
            chunks[dim] = tuple(size) if isinstance(size, list) else size
    for _, dims in splittable:
        if any(dim in requested for dim in dims):
            chunks |= {dim: -1 for dim in dims if dim not in requested}
    # Variables share a dimension's chunks, so the one with the heaviest columns decides.
    for shape, dims in sorted(splittable, key=lambda pair: -_column_bytes(*pair)):
        tile = _horizontal_dimensions(shape, grid, most=3)[:-2]
        if tile and shape.itemsize * math.prod(shape.sizes.values()) > BLOCK_BYTES:
            chunks.setdefault(tile[0], 1)  # a block on several tiles would not be compact
            dims = tile + dims
        chunks |= _block(shape, dims, chunks)
    return chunks


def _check_request(dim: Hashable, size: Any, sizes: Mapping[Hashable, int]) -> None:
    if dim not in sizes:
        raise SettingsError(f"chunks names {dim!r}, which is no dimension. {suggest(dim, sizes)}")
    if isinstance(size, tuple | list):
        valid = all(isinstance(n, Integral) and int(n) > 0 for n in size)
        valid = valid and sum(size) == sizes[dim]
    elif isinstance(size, Integral):
        valid = int(size) > 0 or size == -1
    else:
        valid = size in (None, "auto")
    if not valid:
        raise SettingsError(
            f"The chunk size {size!r} for {dim!r} is invalid. Give a positive integer, "
            f"-1 for the whole dimension, or sizes that add up to {sizes[dim]}."
        )


def _horizontal_dimensions(shape: StoredShape, grid: xr.Dataset, most: int = 2) -> list[Hashable]:
    def is_column(dim: Hashable) -> bool:
        coordinate = grid.variables.get(dim, xr.Variable((), 0))
        return dim == "member" or is_vertical(dim, coordinate) or holds_valid_time(dim, coordinate)

    candidates = [dim for dim, size in shape.sizes.items() if size > 1 and not is_column(dim)]
    located = {d for name, v in grid.variables.items() if is_horizontal(name, v) for d in v.dims}
    return [dim for dim in candidates if dim in located][-most:] or candidates[-2:]


def _column_bytes(shape: StoredShape, dims: list[Hashable]) -> int:
    return max(1, shape.itemsize * math.prod(n for d, n in shape.sizes.items() if d not in dims))


def _block(shape: StoredShape, dims: list[Hashable], fixed: Mapping) -> dict[Hashable, int]:
    """Edges along those of `dims` that are not fixed yet."""
    free = {dim: shape.sizes[dim] for dim in dims if dim not in fixed}
    weight = _column_bytes(shape, dims)
    for dim in set(dims) - set(free):
        edge = max(fixed[dim]) if isinstance(fixed[dim], tuple) else fixed[dim]
        weight *= shape.sizes[dim] if edge == -1 else min(edge, shape.sizes[dim])
    units = {dim: min(shape.stored.get(dim, 1), size) for dim, size in free.items()}
    if weight * math.prod(units.values()) > ALIGNED_BLOCK_BYTES:
        return _compact(units, dict.fromkeys(units, 1), ALIGNED_BLOCK_BYTES / weight)
    return _compact(free, units, BLOCK_BYTES / weight)


def _compact(
    sizes: Mapping[Hashable, int], units: Mapping[Hashable, int], columns: float
) -> dict[Hashable, int]:
    """A near-square block of about `columns` points, with edges that are multiples of `units`."""
    edges: dict[Hashable, int] = {}
    side = math.sqrt(columns)
    # An edge that cannot be the square's side goes first, and the other makes up for it.
    for dim in sorted(sizes, key=lambda dim: (units[dim] <= side, sizes[dim])):
        wanted = columns ** (1 / (len(sizes) - len(edges)))
        count = math.ceil(sizes[dim] / units[dim])
        pieces = math.ceil(count / max(1, int(wanted / units[dim])))
        edges[dim] = min(sizes[dim], units[dim] * math.ceil(count / pieces))
        columns /= edges[dim]
    return edges
