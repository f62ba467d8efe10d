"""A run that is kept in memory."""

import uuid
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from xda.grid.tasks import is_lazy
from xda.io.netcdf import keeping_files_open
from xda.io.store.record import Committed, Record, restarts_in, stacked
from xda.obs.table import Table


class MemoryStore:
    """Collects plain arrays, and labels them once at the end."""

    def __init__(self, attrs: dict[str, Any]) -> None:
        self.identity = uuid.uuid4().hex
        self.files: Path | None = None
        self.times: list[Any] = []
        self.notes: dict[str, Any] = {}
        self._attrs = attrs
        self._records: list[Record] = []
        self._checkpoint: dict[str, xr.Dataset] = {}

    def begin(self, inputs: str) -> None:
        """There is no earlier attempt at a run in memory."""

    def checkpoint(self) -> dict[str, xr.Dataset]:
        return self._checkpoint

    def restarts(self) -> Iterable[str]:
        return restarts_in(self._checkpoint)

    def commit(self, record: Record) -> Committed:
        arrays = {name: series.arrays for name, series in record.series.items()}
        results, checkpoint = record.results, record.checkpoint
        if any(is_lazy(array) for group in (results, *arrays.values()) for array in group.values()):
            with keeping_files_open():
                arrays, results, checkpoint = dask.persist(arrays, results, checkpoint)
                arrays, results = dask.compute(arrays, results)
        series = {name: record.series[name]._replace(arrays=arrays[name]) for name in arrays}
        self._records.append(replace(record, series=series, results=results, checkpoint={}))
        self._checkpoint, self.notes = checkpoint, record.notes
        self.times.append(record.time)
        return Committed(arrays["cycles"], results)

    def tree(self) -> xr.DataTree:
        records = self._records
        groups = {"/": xr.Dataset(attrs=self._attrs | self.notes.get("attrs", {}))}
        for name in dict.fromkeys(name for record in records for name in record.series):
            groups[name] = stacked([(r.time, r.series[name]) for r in records if name in r.series])
        tables = [record.table for record in records]
        rows = np.concatenate([table.rows for table in tables])
        columns = {name: np.concatenate([t[name] for t in tables]) for name in tables[0].columns}
        results = {
            name: np.concatenate([record.results[name] for record in records])
            for name in records[0].results
        }
        groups["observations"] = Table(columns, tables[0].source, rows).dataset(results)
        return xr.DataTree.from_dict(groups | self._checkpoint)
