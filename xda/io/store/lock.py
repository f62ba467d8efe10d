"""Holding a store, so that one process at a time changes it."""

import tempfile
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


def is_held(root: Path) -> bool | None:
    """Whether a driver holds a store; None if that cannot be told."""
    path = root / FILES / LOCK
    if not path.exists():
        return False
    try:
        if not _has_flock(path.parent):
            return None
        with filelock.FileLock(path, timeout=0):
            return False
    except filelock.Timeout:
        return True
    except OSError:
        return None


def _acquired(path: Path, root: Path) -> filelock.BaseFileLock:
    has_flock = _has_flock(path.parent)
    lock = (filelock.FileLock if has_flock else filelock.SoftFileLock)(path, timeout=_PATIENCE)
    try:
        lock.acquire()
    except filelock.Timeout:
        message = f"{root} is in use by another driver. Wait for it, stop it, or use a new store."
        if not has_flock:
            message += (
                " Its file system has no flock, so the lock of a driver that was killed stays. "
                f"If you are sure that none is running, remove {path}."
            )
        raise StoreError(message) from None
    return lock


def _has_flock(folder: Path) -> bool:
    """Lustre may be mounted without it, and NFS may lack its lock service."""
    try:
        import fcntl
    except ImportError:  # Windows has locks of its own
        return True
    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
