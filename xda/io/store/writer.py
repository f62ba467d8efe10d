"""Holding a store for one driver, and committing cycles to it."""

import json
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import filelock
import xarray as xr

import xda
from xda.errors import StoreError
from xda.grid.tasks import is_lazy
from xda.io.store.arrays import naming_write_failures, replace_file, sync_folder
from xda.io.store.comparison import difference
from xda.io.store.draft import Draft
from xda.io.store.manifest import FILES, LOCK, METADATA, Manifest, Node
from xda.io.store.reader import read_checkpoint, read_times, read_tree, store_path
from xda.io.store.record import Committed, Record, Series, stacked
from xda.io.writing import write_datasets

_PATIENCE = 0.5  # seconds to wait for the lock, which `run_status` takes for an instant
_SLOW = 1.0  # seconds; a cycle that took longer is worth the time to flush it to the disk
_LARGE = 10**7  # bytes; so is a checkpoint above this size, whose work may be yet to come


class RunStore:
    """A run on disk that this process alone may add to. See `Store` for its interface."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest, self._root = manifest, manifest.root
        self.files: Path | None = self._root / FILES
        self.identity: str = manifest.run["identity"]
        self.notes: dict[str, Any] = manifest.run["notes"]
        self.times = read_times(manifest)
        self._published: dict[str, Node] = {}
        self._published_at, self._committed_at = -float("inf"), time.monotonic()

    @classmethod
    @contextmanager
    def open(cls, path: str | os.PathLike[str], settings: dict[str, Any]) -> Iterator["RunStore"]:
        """Create a store or resume one, and hold it until the block ends or the process dies."""
        root = store_path(path)
        if not _is_unused(root):
            Manifest.read(root)  # before anything is added to what may be someone else's folder
        lock = filelock.FileLock(root / FILES / LOCK, timeout=_PATIENCE)
        with naming_write_failures(root):
            (root / FILES).mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except filelock.Timeout:
                raise StoreError(
                    f"{root} is in use by another driver. Wait for it, stop it, or use a new store."
                ) from None
        try:
            with naming_write_failures(root):
                store = cls(_resumed(root, json.loads(json.dumps(settings))))
            store._remove_leftovers()
            store._remove_partial_files()
            try:
                yield store
            finally:
                store._publish()
        finally:
            lock.release()

    def begin(self, inputs: str) -> None:
        cycle, marker = f"cycle-{len(self.times) + 1:06}", self._root / FILES / "attempt"
        with naming_write_failures(self._root):
            before = marker.read_text() if marker.exists() else ""
            if before == f"{cycle} {inputs}":
                return
            if before.startswith(f"{cycle} "):
                for folder in (self._root / FILES / "work").glob(f"{cycle}-*"):
                    shutil.rmtree(folder)
                # Forecasts in a scratch folder are out of reach, but are found by the identity.
                self.identity = self._manifest.run["identity"] = uuid.uuid4().hex
                self._manifest.save(durable=True)
            replace_file(marker, f"{cycle} {inputs}".encode())

    def checkpoint(self) -> dict[str, xr.Dataset]:
        return read_checkpoint(self._manifest)

    def commit(self, record: Record) -> Committed:
        large = sum(dataset.nbytes for dataset in record.checkpoint.values()) > _LARGE
        draft = Draft(self._manifest, large or time.monotonic() - self._committed_at > _SLOW)
        try:
            committed = self._write(draft, record)
            with naming_write_failures(self._root):
                draft.sync()
                draft.manifest.save(draft.durable)
                if draft.durable:
                    sync_folder(self._root)
        except BaseException:
            # An interrupt may have come just after the commit, so only the disk knows.
            with suppress(StoreError):
                self._manifest = Manifest.read(self._root)
                self._remove_leftovers()
            raise
        self._manifest, self.notes = draft.manifest, record.notes
        self.times.append(record.time)
        if time.monotonic() - self._published_at > _SLOW:
            self._publish()
        self._remove_leftovers()
        for path in draft.superseded:
            path.unlink(missing_ok=True)
        self._committed_at = time.monotonic()
        return committed

    def tree(self) -> xr.DataTree:
        return read_tree(self._manifest)

    def _write(self, draft: Draft, record: Record) -> Committed:
        manifest, number = draft.manifest, len(self.times) + 1
        run, old = manifest.run, manifest.run["checkpoint"]
        manifest.nodes = {p: n for p, n in manifest.nodes.items() if p.split("/")[0] != old}
        # A name that never recurs: neither a stale reader nor a stale task can meet other data.
        folder = f"checkpoint-{number:06}-{uuid.uuid4().hex[:8]}"
        with naming_write_failures(self._root):
            for name, dataset in record.checkpoint.items():
                draft.put(f"{folder}/{name}", dataset)
            for name, series in record.series.items():
                if name != "cycles":
                    draft.append(name, stacked([(record.time, series)]), "time")
        template, counts, _ = record.series["cycles"]
        results = record.results
        if draft.writes or any(map(is_lazy, [*counts.values(), *results.values()])):
            counts, results, *_ = write_datasets([], also=[counts, results, *draft.writes])
        with naming_write_failures(self._root):
            draft.append("cycles", stacked([(record.time, Series(template, counts))]), "time")
            draft.append("observations", record.table.dataset(results), "obs")
        run |= _stamp() | {
            "cycles": number,
            "groups": list(dict.fromkeys([*run["groups"], *record.series, "observations"])),
            "checkpoint": folder,
            "carried": list(record.checkpoint),
            "notes": record.notes,
        }
        return Committed(counts, results)

    def _publish(self) -> None:
        with suppress(OSError):  # only copies, which the next commit or driver writes again
            self._manifest.publish(self._published)
            self._published, self._published_at = self._manifest.nodes, time.monotonic()

    def _remove_leftovers(self) -> None:
        for folder in self._root.glob("checkpoint-[0-9]*-????????"):
            if folder.name != self._manifest.run["checkpoint"]:
                shutil.rmtree(folder, ignore_errors=True)

    def _remove_partial_files(self) -> None:
        for folder in (".", FILES, *self._manifest.nodes):
            for path in (self._root / folder).glob(".*.partial"):
                path.unlink(missing_ok=True)


def _is_unused(root: Path) -> bool:
    """Whether a path is free, or holds only what a driver makes before its first metadata."""
    if not root.is_dir():
        return not root.exists()
    ours = (root / FILES, root / FILES / LOCK)
    return all(path in ours or path.match(".*.partial") for path in root.rglob("*"))


def _resumed(root: Path, settings: dict[str, Any]) -> Manifest:
    """The manifest to go on from: a new one, unless the store is of these settings."""
    if (root / METADATA).exists():
        manifest = Manifest.read(root)
        changed = difference(manifest.run["settings"], settings, "")
        if changed is None:
            return manifest
        if manifest.run["cycles"]:
            raise StoreError(
                f"{root} holds a run with other settings: {changed}. "
                "Call it as before, or use a new store."
            )
        if (root / FILES / "work").exists():
            shutil.rmtree(root / FILES / "work")
    run: dict[str, Any] = {"identity": uuid.uuid4().hex, "settings": settings, **_stamp()}
    run |= {"cycles": 0, "groups": [], "checkpoint": "", "carried": [], "notes": {}}
    manifest = Manifest(root, run)
    manifest.save(durable=True)
    return manifest


def _stamp() -> dict[str, str]:
    return {"xda_version": xda.__version__, "updated": datetime.now(UTC).isoformat()}
