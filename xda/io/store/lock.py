"""Holding a store, so that one process at a time changes it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from xda.errors import StoreError
from xda.io.files import is_shared
from xda.io.store.arrays import naming_write_failures
from xda.io.store.manifest import FILES, LOCK

_PATIENCE = 0.5  # seconds to wait for the lock, which `run_status` takes for an instant


@contextmanager
def held(root: Path) -> Iterator[None]:
    """Hold a store until the block ends or the process dies."""
    path = root / FILES / LOCK
    with naming_write_failures(root):
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = _acquired(path, root)
        if is_shared(path):  # with a copy made of links, which this driver would lock as well
            path.unlink()
            lock.release()
            lock = _acquired(path, root)
    try:
        yield
    finally:
        lock.release()


def _acquired(path: Path, root: Path) -> filelock.BaseFileLock:
    lock = filelock.FileLock(path, timeout=_PATIENCE)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise StoreError(
            f"{root} is in use by another driver. Wait for it, stop it, or use a new store."
        ) from None
    return lock
