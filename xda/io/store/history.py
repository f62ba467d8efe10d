"""Going back in a run: rewinding it, branching from it, and clearing its store."""

import os
import re
import shutil
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ObservationError, SettingsError, StoreError
from xda.grid.times import elapsed, rounding, shown, time_like, time_text
from xda.io.store.arrays import naming_write_failures, sync_folder
from xda.io.store.columns import converted
from xda.io.store.damage import require_checkpoint
from xda.io.store.draft import Draft
from xda.io.store.lock import held
from xda.io.store.manifest import FILES, LOCK, METADATA, Manifest, Node, is_checkpoint, stamp, top
from xda.io.store.reader import open_run, read_times, read_variable, store_path
from xda.io.store.restarts import naming_restarts, remove, restarts_of, take_in
from xda.io.store.writer import is_unused, remove_discarded


def rewind(store: str | os.PathLike[str], to: Any) -> xr.DataTree:
    """Drop a run's cycles after a time, so that `cycle` runs them again.

    It happens whole or not at all. The settings stay as they were; to change them, use `branch`.

    Args:
        store: The store of a run that is not running.
        to: A number, a date, or text such as "2020-01-31T06:00". The last cycle up to it must be
            among the `checkpoints` that `cycle` has kept. The initial time drops every cycle.

    Returns:
        The run that is left, as `open_run` gives it.
    """
    root = store_path(store)
    if to is None:
        raise SettingsError("rewind needs the time to go back to, as `to`.")
    Manifest.read(root)  # before anything is added to what may be someone else's folder
    with held(root), naming_write_failures(root):
        now = Manifest.read(root)
        remove_discarded(now)
        if (cycles := _cycles_up_to(now, to)) < now.run["cycles"]:
            then, draft = _as_it_was(now, cycles), Draft(now, durable=True)
            require_checkpoint(then)
            for path in [
                p for p in then.nodes if _is_array(then.nodes[p]) and not is_checkpoint(p)
            ]:
                if _has_changed_form(now, then, path):
                    draft.rewrite(path, then.array(path), _earlier_values(now, then, path))
                    keys = draft.manifest.nodes[path]["chunk_key_encoding"]
                else:
                    keys = now.nodes[path]["chunk_key_encoding"]
                then.nodes[path] = then.nodes[path] | {"chunk_key_encoding": keys}
            draft.sync()
            _replace(then, [*_left_over(now, then), *_unneeded_files(then)])
    return open_run(root)


def branch(
    store: str | os.PathLike[str], new: str | os.PathLike[str], at: Any = None
) -> xr.DataTree:
    """Copy a run, with its restart files, to a store that may go on with other settings.

    The new store appears whole or not at all. The original is only read, and may be running.

    Args:
        store: The store of the run.
        new: The store to make.
        at: The time up to which to copy, as for `rewind`. By default, the latest cycle's.

    Returns:
        The new run, as `open_run` gives it.
    """
    root, target = store_path(store), store_path(new)
    now, partial = Manifest.read(root), target.with_name(f".{target.name}.partial")
    if target.is_relative_to(root):
        raise StoreError(f"A branch cannot be, or lie inside, {root}. Choose another path.")
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise StoreError(f"{target} exists. Choose another path for the branch, or remove it.")
    _cycles_up_to(now, at)
    with held(partial), naming_write_failures(target):
        try:
            while not _copied(now, partial, at):
                now = Manifest.read(root)
            partial.rename(target)
        except BaseException:
            shutil.rmtree(partial, ignore_errors=True)
            raise
        sync_folder(target.parent)
    return open_run(target)


def clear(store: str | os.PathLike[str]) -> None:
    """Empty a run's store, whole or not at all. Anything else, or one in use, is refused."""
    root = store_path(store)
    if is_unused(root):
        return
    Manifest.read(root, whole=False)
    with held(root), naming_write_failures(root):
        empty = Manifest.new(root, Manifest.read(root, whole=False).run["settings"])
        _replace(empty, _contents(root))


def _replace(manifest: Manifest, discarded: list[Path]) -> None:
    """Commit, and only then remove. If that is cut short, the next driver finishes it."""
    names = [path.relative_to(manifest.root).as_posix() for path in discarded]
    manifest.run["discarded"] = names
    manifest.find_added()
    manifest.save_beside_checkpoint(durable=True)
    manifest.save(durable=True)
    sync_folder(manifest.root)
    remove_discarded(manifest)


def _contents(root: Path) -> list[Path]:
    """All but the commit and the lock."""
    kept = root / METADATA, root / FILES, root / FILES / LOCK
    found = [*root.iterdir(), *(root / FILES).iterdir()]
    return [path for path in found if path not in kept and not path.name.startswith(LOCK)]


def _cycles_up_to(manifest: Manifest, time: Any) -> int:
    """How many cycles end by `time`. It is refused unless the run can go on from there."""
    times, kept = np.array(read_times(manifest)), [c["cycles"] for c in manifest.checkpoints]
    if time is None or not len(times):
        return len(times)
    start = time_like(manifest.run["notes"]["start"], times[0])
    try:
        wanted = np.array([time_like(time, times[0])])
        edges, since = elapsed(np.append(start, times), start), elapsed(wanted, start).item()
    except (ObservationError, TypeError, ValueError, AttributeError):
        since = np.nan
    if not np.isfinite(since):
        raise SettingsError(
            f"{time!r} is not a time of the kind that {manifest.root} has, such as "
            f"{shown(times[-1])}."
        )
    cycles = int((edges <= since + rounding(edges, times, wanted)).sum()) - 1
    if cycles < 0:
        raise StoreError(f"{shown(wanted[0])} is before {manifest.root} starts, at {shown(start)}.")
    if cycles not in (0, *kept):
        raise StoreError(
            f"{manifest.root} has no checkpoint for {shown(wanted[0])}. It can go back to its "
            f"start, {shown(start)}, or to any cycle from {shown(times[kept[0] - 1])} on. "
            "To keep more from now on, raise `checkpoints`."
        )
    return cycles


def _as_it_was(now: Manifest, cycles: int) -> Manifest:
    """The manifest after an earlier cycle, with the checkpoints up to it that are still kept."""
    keep = {"keep": now.run["keep"]} if "keep" in now.run else {}
    if not cycles:
        run = Manifest.new(now.root, now.run["settings"]).run
        return Manifest(now.root, run | keep | {"notes": _notes_of_start(now)})
    kept = [each for each in now.checkpoints if each["cycles"] <= cycles]
    names = {each["name"] for each in kept}
    then = now.draft() if cycles == now.run["cycles"] else now.at_checkpoint(kept[-1]["name"])
    then.nodes = {p: n for p, n in then.nodes.items() if not is_checkpoint(p)}
    then.nodes |= {p: n for p, n in now.nodes.items() if top(p) in names}
    then.run |= stamp() | keep | {"checkpoints": kept}
    later = {"planned": cycles, "rewound": _observed_after(now, cycles)}
    then.run["notes"] = then.run["notes"] | later
    if branched := now.run.get("branched"):
        then.run["branched"] = branched | {"cycles": min(cycles, branched["cycles"])}
    if "location" in then.run:  # or else the identity is what finds its scratch folder
        then.run["identity"] = uuid.uuid4().hex
    return then


def _notes_of_start(now: Manifest) -> dict[str, Any]:
    """What a run without cycles remembers, so as to notice if it begins in another way."""
    notes = now.run["notes"]
    if not now.run["cycles"] or "start" not in notes:
        return notes
    start = time_like(notes["start"], read_times(now)[0])
    former = {"start": shown(start), "key": time_text(start), "initial": notes["initial"]}
    return {"former": former, "rewound": _observed_after(now, 0)}


def _observed_after(now: Manifest, cycles: int) -> dict[str, int]:
    """How many observations each later window had, by its end."""
    had = dict(now.run["notes"].get("rewound", {}))
    if "cycles/observations" in now.nodes:
        later = zip(read_times(now), now.array("cycles/observations").read().tolist(), strict=True)
        had |= {time_text(time): count for time, count in list(later)[cycles:]}
    return had


def _is_array(node: Node) -> bool:
    return node["node_type"] == "array"


def _has_changed_form(now: Manifest, then: Manifest, path: str) -> bool:
    """Whether a later cycle widened an array, so that its chunks no longer serve as they are."""
    new, old = now.array(path), then.array(path)
    same_kind = new.kind == old.kind or (new.kind.is_text and old.kind.is_text)
    return not same_kind or new.chunk != old.chunk


def _earlier_values(now: Manifest, then: Manifest, path: str) -> np.ndarray:
    new, old = now.array(path), then.array(path)
    return converted(new[tuple(map(slice, old.shape))], old.kind)


def _left_over(now: Manifest, then: Manifest) -> list[Path]:
    """The groups, arrays and chunks of the cycles that are dropped."""
    paths = []
    for path, node in now.nodes.items():
        if path not in then.nodes:
            paths.append(now.root / path)
        elif _is_array(node):
            paths += set(now.array(path).files()) - set(then.array(path).files())
    return sorted(paths, key=lambda path: not is_checkpoint(path.name))


def _unneeded_files(then: Manifest) -> list[Path]:
    """The forecasts and logs of the cycles that are dropped."""
    files = then.root / FILES
    paths = [files / "attempt"]
    for folder in (*files.glob("work/cycle-*"), *files.glob("logs/cycle-*")):
        match = re.fullmatch(r"cycle-(\d+)-\d+", folder.name)
        if match and int(match[1]) > then.run["cycles"]:
            paths.append(folder)
    return paths


def _copied(now: Manifest, target: Path, at: Any) -> bool:
    """Copy a run. False if its driver has meanwhile removed what was being read."""
    for path in _contents(target):
        remove(path)
    try:
        _copy(now, _as_it_was(now, _cycles_up_to(now, at)), target)
    except (StoreError, OSError):
        if Manifest.read(now.root).run == now.run:
            raise
        return False
    return Manifest.read(now.root).run["identity"] == now.run["identity"]


def _copy(now: Manifest, then: Manifest, target: Path) -> None:
    require_checkpoint(then)
    draft = Draft(Manifest(target, then.run, then.nodes), durable=False)
    copy = draft.manifest
    # The checkpoints first, as a running driver soon removes them.
    for name in (each["name"] for each in then.checkpoints):
        _copy_nodes(now, then, draft, [path for path in then.nodes if top(path) == name])
        own = take_in(filter(os.path.exists, restarts_of(then, name)), target, link=False)
        for path in naming_restarts(then, name):
            draft.put_paths(path, read_variable(then, path), own)
        if name != then.run["checkpoint"]:
            earlier = replace(now.at_checkpoint(name), root=target)
            earlier.nodes |= {path: node for path, node in copy.nodes.items() if top(path) == name}
            earlier.save_beside_checkpoint(durable=False)
    _copy_nodes(now, then, draft, [path for path in then.nodes if not is_checkpoint(path)])
    copy.run.pop("discarded", None)
    copy.run["identity"] = uuid.uuid4().hex
    copy.run["branched"] = {"from": str(now.root), "cycles": copy.run["cycles"]}
    copy.save_beside_checkpoint(durable=False)
    copy.publish({})
    copy.save(durable=True)


def _copy_nodes(now: Manifest, then: Manifest, draft: Draft, paths: list[str]) -> None:
    copy = draft.manifest
    for path in paths:
        (copy.root / path).mkdir(parents=True, exist_ok=True)
        if not _is_array(then.nodes[path]):
            continue
        if _has_changed_form(now, then, path):
            draft.rewrite(path, copy.array(path), _earlier_values(now, then, path))
            continue
        stored = now.array(path)
        originals = replace(stored, shape=then.array(path).shape).files()
        for original, file in zip(originals, copy.array(path).files(), strict=True):
            stored.require(original)
            shutil.copyfile(original, file)
