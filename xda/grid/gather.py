"""Taking scattered points from a chunked array, each task touching only the chunks it needs."""

import uuid
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import GraphNode

from xda.grid.blocks import block_of, block_slices, group_indices
from xda.grid.tasks import Result, Tasks, is_lazy

_READING = ("xda-read", "open_dataset", "from-zarr")
_REARRANGING = (
    "original",
    "getitem",
    "transpose",
    "concatenate",
    "stack",
    "astype",
    "broadcast_to",
    "rechunk",
)


def only_reads(array: Any) -> bool:
    """Whether a dask array is files and nothing else, so that computing it twice is cheap."""
    layers = list(array.dask.layers)
    reads = any(name.startswith(_READING) for name in layers)
    return reads and all(name.startswith(_READING + _REARRANGING) for name in layers)


def read_again(array: Any) -> Any:
    """A copy of the graph of an array that merely reads files; any other array itself.

    The prior is needed for H(x) and, much later, for the update. Sharing the tasks would keep the
    whole ensemble in memory between the two.
    """
    if not (is_lazy(array) and only_reads(array)):
        return array
    # dask's own `clone` leaves some tasks with their old keys, which then breaks fusion.
    graph = dict(array.__dask_optimize__(array.dask, array.__dask_keys__()))
    if not all(isinstance(task, GraphNode) for task in graph.values()):
        return array
    if any(not task.dependencies <= graph.keys() for task in graph.values()):
        return array  # a part of it is held by a cluster
    prefix = f"xda-read-again-{uuid.uuid4().hex[:8]}-"
    keys = {
        key: (prefix + key[0], *key[1:]) if isinstance(key, tuple) else prefix + key
        for key in graph
    }
    tasks = {
        keys[key]: task.substitute({old: keys[old] for old in task.dependencies}, key=keys[key])
        for key, task in graph.items()
    }
    name = prefix + array.name
    return da.Array(HighLevelGraph.from_collections(name, tasks), name, array.chunks, meta=array)


def gather(
    tasks: Tasks, array: Any, shape: Sequence[int], wanted: Sequence[tuple[np.ndarray, ...]]
) -> list[Result]:
    """For each set of indices into `shape`, the values (points, members) of `array`.

    `array` has the axes (member, *shape); an axis of size 1 is broadcast.
    """
    if array.shape[1:] != tuple(shape):
        full = [size > 1 for size in array.shape[1:]]
        wanted = [tuple(i * keep for i, keep in zip(index, full, strict=True)) for index in wanted]
    if not shape:
        array, wanted = array[:, None], [(np.zeros(1, np.int64),)] * len(wanted)
    if not is_lazy(array):
        if tasks.lazy:
            return [take_points(array, index) for index in wanted]
        return tasks.map(take_points, [(array, index) for index in wanted])

    blocks, slices = tasks.split(array, array.chunks), block_slices(array.chunks[1:])
    jobs: list[tuple] = []
    merges: list[tuple[slice, np.ndarray]] = []  # each set's jobs, and the order of their points
    for index in wanted:
        numbers = block_of(index, array.chunks[1:])
        groups, first = group_indices(numbers), len(jobs)
        for group in groups:
            number = numbers[group[0]]
            local = tuple(
                (along[group] - block.start).astype(np.min_scalar_type(block.stop))
                for along, block in zip(index, slices[number], strict=True)
            )
            jobs += [(block, local) for block in blocks[number :: len(slices)]]
        merges.append((slice(first, len(jobs)), np.concatenate(groups).astype(np.int32)))
    parts, across = tasks.map(take_points, jobs), array.numblocks[0]
    return tasks.map(merge_points, [(parts[own], across, order) for own, order in merges])


def take_points(array: Any, index: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.array(array[(slice(None), *index)].T, dtype=float, order="C")


def merge_points(parts: list[np.ndarray], across: int, order: np.ndarray) -> np.ndarray:
    """Parts come chunk by chunk, with `across` of them side by side along the members."""
    stacked = np.block([parts[start : start + across] for start in range(0, len(parts), across)])
    values = np.empty_like(stacked)
    values[order] = stacked
    return values
