"""Holding a store for one driver, and committing cycles to it."""

import hashlib
import json
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xda.errors import StoreError
from xda.grid.tasks import is_lazy
from xda.io.store.arrays import naming_write_failures, replace_file, sync_folder
from xda.io.store.comparison import difference
from xda.io.store.damage import check_for_resuming
from xda.io.store.draft import Draft, Rehearsal
from xda.io.store.lock import held
from xda.io.store.manifest import (
    COMMIT,
    FILES,
    LOCK,
    METADATA,
    Manifest,
    Node,
    is_checkpoint,
    stamp,
    top,
)
from xda.io.store.moving import is_moved, whereabouts
from xda.io.store.reader import read_checkpoint, read_times, read_tree, store_path
from xda.io.store.record import Committed, Record, Series, restarts_in, stacked
from xda.io.store.restarts import (
    forecast_folder,
    naming_restarts,
    remove,
    restarts_of,
    size_of,
    take_in,
)
from xda.io.writing import write_datasets

_CHECKPOINTS = 2  # enough to run the latest cycle again
_SLOW = 1.0  # seconds; a cycle that took longer is worth the time to flush it to the disk
_LARGE = 10**7  # bytes; so is a checkpoint above this size, whose work may be yet to come


class RunStore:
    """A run on disk that this process alone may add to. See `Store` for its interface."""

    def __init__(self, manifest: Manifest, settings: dict[str, Any], keep: int | None) -> None:
        self._manifest, self._root = manifest, manifest.root
        self._keep: int = keep or manifest.run.get("keep", _CHECKPOINTS)
        self._restarts: dict[str, list[str]] = {}  # by checkpoint
        self.files: Path | None = self._root / FILES
        #: Those of the latest commit, and of this call. They differ in a branch, or after a move.
        self.earlier_settings, self.settings = manifest.run["settings"], settings
        self.is_branch, self.is_new_branch = "branched" in manifest.run, _is_new_branch(manifest)
        self.notes: dict[str, Any] = manifest.run["notes"]
        self.times = read_times(manifest)
        self._published: dict[str, Node] = {}
        self._published_at, self._committed_at = -float("inf"), time.monotonic()

    @classmethod
    @contextmanager
    def open(
        cls, path: str | os.PathLike[str], settings: dict[str, Any], checkpoints: int | None = None
    ) -> Iterator["RunStore"]:
        """Create a store or resume one, and hold it until the block ends or the process dies."""
        root, settings = store_path(path), json.loads(json.dumps(settings))
        if not is_unused(root):
            Manifest.read(root)  # before anything is added to what may be someone else's folder
        with held(root):
            with naming_write_failures(root):
                manifest = _resumed(root, settings)
                remove_discarded(manifest)
                check_for_resuming(manifest)
                store = cls(manifest, settings, checkpoints)
                store._list_again()
            store._remove_leftovers()
            store._remove_partial_files()
            try:
                yield store
            finally:
                store._publish()

    @property
    def identity(self) -> str:
        # A folder keeps its number when it is moved, and a copy gets another. So a copy, which
        # has the same manifest, never works in the original's scratch folder.
        text = f"{self._manifest.run['identity']} {self._root.stat().st_ino}"
        return hashlib.sha256(text.encode()).hexdigest()[:32]

    @property
    def kept(self) -> list[int]:
        """The number of cycles up to each checkpoint."""
        return [each["cycles"] for each in self._manifest.checkpoints]

    def rehearse(self, observations: xr.Dataset) -> None:
        """Raise what committing these rows would, and write nothing."""
        Rehearsal(self._manifest, durable=False).append("observations", observations, "obs")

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
                self._manifest.run["identity"] = uuid.uuid4().hex
                self._manifest.save(durable=True)
            replace_file(marker, f"{cycle} {inputs}".encode())

    def checkpoint(self) -> dict[str, xr.Dataset]:
        return read_checkpoint(self._manifest)

    def earlier_checkpoint(self, cycles: int) -> dict[str, xr.Dataset]:
        """That after some cycles; nothing if it is the latest, or is no longer kept."""
        names = [c["name"] for c in self._manifest.checkpoints[:-1] if c["cycles"] == cycles]
        return read_checkpoint(self._manifest.at_checkpoint(names[0])) if names else {}

    def restarts(self) -> Iterator[str]:
        manifest, known = self._manifest, self._restarts
        self._restarts = {}
        for name in (each["name"] for each in manifest.checkpoints):
            with suppress(StoreError):  # a damaged checkpoint has no use for its restarts
                self._restarts[name] = known[name] if name in known else restarts_of(manifest, name)
        return (restart for each in self._restarts.values() for restart in each)

    def commit(self, record: Record) -> Committed:
        if not (self._root / self._manifest.run["checkpoint"] / COMMIT).exists():
            with naming_write_failures(self._root):
                self._migrate()
        large = sum(dataset.nbytes for dataset in record.checkpoint.values()) > _LARGE
        draft = Draft(self._manifest, large or time.monotonic() - self._committed_at > _SLOW)
        try:
            committed = self._write(draft, record)
            with naming_write_failures(self._root):
                draft.sync()
                draft.manifest.save_beside_checkpoint(draft.durable)
                draft.manifest.save(draft.durable)
                if draft.durable:
                    sync_folder(self._root)
        except BaseException:
            # An interrupt may have come just after the commit, so only the disk knows.
            with suppress(StoreError):
                self._manifest = Manifest.read(self._root)
                self._manifest.find_added()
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
        # A name that never recurs: neither a stale reader nor a stale task can meet other data.
        run, folder = manifest.run, f"checkpoint-{number:06}-{uuid.uuid4().hex[:8]}"
        kept = [*manifest.checkpoints, {"name": folder, "cycles": number}][-self._keep :]
        dropped = {each["name"] for each in manifest.checkpoints[: -len(kept) + 1 or None]}
        manifest.nodes = {p: n for p, n in manifest.nodes.items() if top(p) not in dropped}
        with naming_write_failures(self._root):
            draft.restarts = take_in(self._in_scratch(record), self._root, link=True)
            if sizes := self._restart_sizes(record, draft):
                kept[-1]["sizes"] = sizes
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
            row = stacked([(record.time, Series(template, counts))])
            draft.append("cycles", draft.aligned("cycles", row, "variable"), "time")
            draft.append("observations", record.table.dataset(results), "obs")
        run |= stamp() | whereabouts(self._root)
        run |= {
            "settings": self.settings,
            "checkpoints": kept,
            "keep": self._keep,
            "cycles": number,
            "groups": list(dict.fromkeys([*run["groups"], *record.series, "observations"])),
            "checkpoint": folder,
            "carried": list(record.checkpoint),
            "notes": record.notes,
        }
        return Committed(counts, results)

    def _migrate(self) -> None:
        """Give a checkpoint of format 1 its own manifest, and the restarts it left in `scratch`."""
        old, draft = self._manifest, Draft(self._manifest, durable=True)
        name = old.run["checkpoint"]
        outside = [r for r in restarts_of(old, name) if not Path(r).is_relative_to(self._root)]
        if own := take_in(filter(os.path.exists, outside), self._root, link=True):
            for path in naming_restarts(old, name):
                draft.rename_restarts(path, own)
        draft.sync()
        draft.manifest.save_beside_checkpoint(durable=True)
        self._manifest = draft.manifest

    def _restart_sizes(self, record: Record, draft: Draft) -> dict[str, int]:
        """Those of a checkpoint's restarts in the store, by which a cut one is known."""
        paths = (Path(draft.restarts.get(name, name)) for name in restarts_in(record.checkpoint))
        inside = (path for path in paths if path.is_relative_to(self._root))
        return {path.relative_to(self._root).as_posix(): size_of(path) for path in inside}

    def _in_scratch(self, record: Record) -> list[str]:
        """The restarts that this run's forecasts have left outside the store."""
        own = f"xda-{self.identity[:12]}"
        folders = {name: forecast_folder(name) for name in restarts_in(record.checkpoint)}
        return [name for name, folder in folders.items() if folder and folder.name == own]

    def _list_again(self) -> None:
        """Mend the root's list of nodes, which zarr-python may have made from older copies."""
        manifest = self._manifest
        manifest.find_added()
        if not manifest.is_listed and (self._root / manifest.run["checkpoint"] / COMMIT).exists():
            manifest.save(durable=True)

    def _publish(self) -> None:
        with suppress(OSError):  # only copies, which the next commit or driver writes again
            self._manifest.publish(self._published)
            self._published, self._published_at = self._manifest.nodes, time.monotonic()

    def _remove_leftovers(self) -> None:
        kept = {each["name"] for each in self._manifest.checkpoints}
        for folder in self._root.glob("checkpoint-*"):
            if is_checkpoint(folder.name) and folder.name not in kept:
                shutil.rmtree(folder, ignore_errors=True)

    def _remove_partial_files(self) -> None:
        for folder in (".", FILES, *self._manifest.nodes):
            for path in (self._root / folder).glob(".*.partial"):
                path.unlink(missing_ok=True)


def remove_discarded(manifest: Manifest) -> None:
    """Finish a rewind or a clearing, which commits before it removes anything."""
    if names := manifest.run.pop("discarded", None):
        for path in (manifest.root / name for name in names):
            if path.parent.resolve().is_relative_to(manifest.root) and path.name != "..":
                remove(path)
        manifest.publish({})
        manifest.find_added()
        manifest.save(durable=True)


def is_unused(root: Path) -> bool:
    """Whether a path is free, or holds only what a driver makes before its first metadata."""
    if not root.is_dir():
        return not root.exists()
    ours = (root / FILES, root / FILES / LOCK)
    return all(path in ours or path.match(".*.partial") for path in root.rglob("*"))


def _resumed(root: Path, settings: dict[str, Any]) -> Manifest:
    """The manifest to go on from: a new one, unless the store is of these settings."""
    keep = {}
    if (root / METADATA).exists():
        manifest = Manifest.read(root)
        run = manifest.run
        if _is_new_branch(manifest):
            return manifest
        changed = difference(run["settings"], settings, "", partial(is_moved, run=run, root=root))
        if changed is None:
            return manifest
        if run["cycles"]:
            raise StoreError(
                f"{root} holds a run with other settings: {changed}. "
                "Call it as before, or go on with these in a copy that xda.branch makes."
            )
        keep = {key: run[key] for key in ("keep", "notes") if key in run}
        remove_discarded(manifest)
        if (root / FILES / "work").exists():
            shutil.rmtree(root / FILES / "work")
    manifest = Manifest.new(root, settings)
    manifest.run |= whereabouts(root) | keep
    manifest.save(durable=True)
    return manifest


def _is_new_branch(manifest: Manifest) -> bool:
    """Whether it has no cycle of its own yet, so that its settings are still open."""
    return 0 < manifest.run["cycles"] <= manifest.run.get("branched", {}).get("cycles", 0)
