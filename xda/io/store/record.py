"""What one cycle adds to a run, and what any store of a run must do with it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from xda.grid.layout import Array
from xda.grid.tasks import is_lazy
from xda.obs.table import Table


class Series(NamedTuple):
    """One time of a group that grows along `time`.

    The `template` has no time dimension, is in memory, and gives the labels. Those of its
    variables that are in `arrays` take these values, of the same shape; the rest never change.
    """

    template: xr.Dataset
    arrays: dict[str, Array]
    time: Any = None  # if it is not the end of the window


@dataclass(frozen=True, eq=False)
class Record:
    """One finished cycle. Its arrays may be lazy, and share one graph."""

    time: Any  # the end of the window
    series: dict[str, Series]  # "prior", "posterior", "cycles", and whatever else was asked for
    table: Table  # the window's observations
    results: dict[str, Array]  # columns to add to them
    checkpoint: dict[str, xr.Dataset]  # "ensemble", and whatever the method carries
    notes: dict[str, Any]  # JSON; replaces those of the cycle before


class Committed(NamedTuple):
    """The small parts of a Record, in memory."""

    counts: dict[str, Any]  # the arrays of "cycles"
    results: dict[str, Any]


class Store(Protocol):
    """A run in progress."""

    files: Path | None  # a folder for models' restarts and logs
    times: list[Any]  # the end of each committed window
    notes: dict[str, Any]  # of the latest commit

    @property
    def identity(self) -> str:
        """The same whenever this very store is resumed, unless `begin` discards work."""

    def begin(self, inputs: str) -> None:
        """Start the next cycle. What an attempt at it with other `inputs` left is discarded."""

    def checkpoint(self) -> dict[str, xr.Dataset]:
        """That of the latest commit: in memory or chunked as it was, with no graph behind it."""

    def restarts(self) -> Iterable[str]:
        """The restart files that the kept checkpoints name."""

    def commit(self, record: Record) -> Committed:
        """Add a cycle whole or not at all, in one computation."""

    def tree(self) -> xr.DataTree:
        """The run, as `cycle` returns it."""


def restarts_in(checkpoint: dict[str, xr.Dataset]) -> Iterator[str]:
    """The restart files that a checkpoint names."""
    for dataset in checkpoint.values():
        for name, variable in dataset.variables.items():
            if str(name).endswith("source_file"):
                yield from map(str, variable.values.ravel())


def stacked(series: list[tuple[Any, Series]]) -> xr.Dataset:
    """A group along `time`, from pairs of a time and its values."""
    template, first, _ = series[0][1]
    variables = {}
    for name in first:
        old = template.variables[name]
        rows = [each.arrays[name] for _, each in series]
        values = np.stack(rows).astype(old.dtype) if is_lazy(rows[0]) else np.array(rows, old.dtype)
        variables[name] = xr.Variable(("time", *old.dims), values, old.attrs, old.encoding)
    times = np.array([time if each.time is None else each.time for time, each in series])
    return template.assign(variables).assign_coords(time=("time", times, {"axis": "T"}))
