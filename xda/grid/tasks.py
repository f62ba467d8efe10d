"""Running functions on blocks, at once or as a dask graph, behind one interface.

Code written against `Tasks` serves both a 40-variable model in memory and an ocean on a cluster.
"""

import itertools
import operator
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import unpack_collections
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.system import CPU_COUNT
from dask.task_spec import Alias, List, Task, TaskRef

from xda.grid.blocks import Chunks, block_slices

Result: TypeAlias = Any  # a value, or a reference to the task that will compute it

_SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")


def is_lazy(array: object) -> bool:
    return isinstance(array, da.Array)


def compute_together(*things: Any, **options: Any) -> tuple:
    """`dask.compute`, which itself fails on a Dataset with one variable derived from another."""
    collections, repack = unpack_collections(*things)
    arrays = [
        {name: each.data for name, each in one.variables.items() if each.chunks is not None}
        if isinstance(one, xr.Dataset)
        else one
        for one in collections
    ]
    results = list(dask.compute(*arrays, **options))
    for index, one in enumerate(collections):
        if isinstance(one, xr.Dataset):
            values, results[index] = results[index], one.copy()
            for name, data in values.items():
                results[index].variables[name].data = data
    return tuple(repack(results))


class Tasks:
    """Runs each function at once; on several threads if the work is `large`."""

    lazy = False

    def __init__(self, large: bool = False) -> None:
        self._threads = 1
        if large and dask.config.get("scheduler", None) not in _SERIAL_SCHEDULERS:
            self._threads = int(dask.config.get("num_workers", None) or CPU_COUNT)  # as dask does

    def map(self, function: Callable[..., Any], arguments: Iterable[tuple]) -> list[Result]:
        """Call `function` with each tuple. An argument may be a Result, or a list of Results."""
        if self._threads == 1:
            return [function(*each) for each in arguments]
        pool = ThreadPoolExecutor(self._threads)
        try:
            return list(pool.map(lambda each: function(*each), arguments))
        finally:
            pool.shutdown(cancel_futures=True)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Result:
        return function(*arguments)

    def bundle(self, kind: Callable[..., Any], *arguments: Any) -> Any:
        """`kind(*arguments)` as an argument of a task, which builds it. It may hold Results."""
        return kind(*arguments)

    def item(self, results: Sequence[Result], key: object) -> list[Result]:
        """`result[key]` of each."""
        return [result[key] for result in results]

    def reduce(self, function: Callable[[list], Any], results: list[Result]) -> Result:
        """Combine results through a tree, so that no task waits on them all."""
        while self.lazy and len(results) > 16:
            groups = [(results[start : start + 16],) for start in range(0, len(results), 16)]
            results = self.map(function, groups)
        return self.call(function, results)

    def split(self, array: Any, chunks: Chunks) -> list[Result]:
        """The blocks of an array, in C order."""
        array = np.asarray(array)
        return [array[block] for block in block_slices(chunks)]

    def join(self, blocks: Sequence[Result], chunks: Chunks, dtype: Any) -> Any:
        """The array with these blocks."""
        if len(blocks) == 1:
            return blocks[0]
        whole = np.empty([sum(sizes) for sizes in chunks], dtype)
        self.map(whole.__setitem__, zip(block_slices(chunks), blocks, strict=True))
        return whole


class LazyTasks(Tasks):
    """Records each call as a dask task. Arrays from `join` carry the graph."""

    lazy = True

    def __init__(self) -> None:
        self._token = uuid.uuid4().hex
        self._serial = itertools.count()
        self._layers: dict[str, Any] = {}
        self._dependencies: dict[str, set[str]] = {}

    def map(self, function: Callable[..., Any], arguments: Iterable[tuple]) -> list[Result]:
        name = self._name(function.__name__)
        calls = [Task((name, i), function, *map(_nested, each)) for i, each in enumerate(arguments)]
        return self._add(name, calls)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Result:
        return self.map(function, [arguments])[0]

    def bundle(self, kind: Callable[..., Any], *arguments: Any) -> Any:
        return Task(None, kind, *map(_nested, arguments))

    def item(self, results: Sequence[Result], key: object) -> list[Result]:
        return self.map(operator.getitem, [(result, key) for result in results])

    def split(self, array: Any, chunks: Chunks) -> list[Result]:
        if not is_lazy(array):
            return super().split(array, chunks)
        array = array.rechunk(chunks)
        self._layers.update(array.dask.layers)
        self._dependencies.update(array.dask.dependencies)
        return [TaskRef((array.name, *index)) for index in np.ndindex(array.numblocks)]

    def join(self, blocks: Sequence[Result], chunks: Chunks, dtype: Any) -> Any:
        name = self._name("result")
        indices = np.ndindex(*map(len, chunks))
        self._add(name, [Alias((name, *i), b.key) for i, b in zip(indices, blocks, strict=True)])
        graph = HighLevelGraph(dict(self._layers), dict(self._dependencies)).cull_layers([name])
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))

    def _name(self, label: str) -> str:
        return f"xda_{label.strip('_')}-{self._token}{next(self._serial):x}"

    def _add(self, name: str, tasks: list[Any]) -> list[Result]:
        self._layers[name] = MaterializedLayer({task.key: task for task in tasks})
        self._dependencies[name] = {key[0] for task in tasks for key in task.dependencies}
        return [TaskRef(task.key) for task in tasks]


def _nested(argument: Any) -> Any:
    """Let dask see the references inside lists."""
    if isinstance(argument, list) and argument:
        return List(*(_nested(item) for item in argument))
    return argument
