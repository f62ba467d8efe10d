"""Output that appears whole or not at all, and never in place of an input."""

import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from xda.errors import FileError
from xda.io.cluster import unfinished
from xda.io.files import file_identity, is_zarr_store
from xda.io.writing import unwritable, write_datasets

__all__ = ["atomic_outputs", "write_datasets"]

_STORAGE_ERRORS = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES, errno.EPERM}


@contextmanager
def atomic_outputs(
    paths: Sequence[Path], *, inputs: Iterable[Path] = (), overwrite: bool = False
) -> Iterator[list[Path]]:
    """Yield a temporary sibling for each target, and move them all into place on success.

    The temporary paths keep their target's suffix and do not exist yet; write a file or a
    directory at each. On any exception they are removed, along with any parent directories made
    for them, and the targets stay as they were. A target that is a symbolic link is followed.

    Raises `FileError` at once if a target overlaps an input or another target, or exists without
    `overwrite`. No directory but a Zarr store is ever replaced.
    """
    given = [Path(path).expanduser() for path in paths]
    targets = [_real(path) for path in given]
    refuse_overlaps(targets, [Path(path).expanduser().absolute() for path in inputs])
    for target in targets:
        _refuse_existing(target, overwrite)
    temporaries = [
        _sibling(target, "partial", path.suffix)
        for target, path in zip(targets, given, strict=True)
    ]
    made: list[Path] = []
    try:
        for target in targets:
            _prepare_directory(target, made)
        yield list(temporaries)
        for temporary, target in zip(temporaries, targets, strict=True):
            if not temporary.exists():
                raise FileError(f"Nothing was written for {target}, so no output was kept.")
            _refuse_existing(target, overwrite)  # it may have appeared meanwhile
        _move_all(temporaries, targets)
    except BaseException as error:
        for temporary in temporaries:
            _remove(temporary)
            _remove(unfinished(temporary))
        for directory in reversed(made):
            with suppress(OSError):
                directory.rmdir()
        if isinstance(error, FileError):  # users know their targets, not the temporary names
            message = str(error)
            for temporary, target in zip(temporaries, targets, strict=True):
                message = message.replace(str(temporary), str(target))
            error.args = (message,)
        elif isinstance(error, OSError) and error.errno in _STORAGE_ERRORS:
            raise unwritable(", ".join(map(str, targets)), error) from error
        raise


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _sibling(target: Path, role: str, suffix: str = "") -> Path:
    return target.with_name(f".{target.stem[:40]}.{role}-{uuid.uuid4().hex[:12]}{suffix}")


def _identity(path: Path) -> object:
    return file_identity(path) or path


def _lineage(path: Path) -> set[object]:
    """The identities of a path and of the directories above it."""
    return {_identity(step) for step in (path, *path.parents)}


class _Taken(NamedTuple):
    """A path that no output may overlap."""

    title: str
    identity: object
    lineage: set[object]


def refuse_overlaps(targets: list[Path], inputs: list[Path]) -> None:
    """Refuse a target that is, lies inside or contains an input or an earlier target."""
    taken = []
    for path in inputs:
        # An input that is a link is lost with the directory of the link, as with that of its file.
        lineage = _lineage(_real(path)) | _lineage(_real(path.parent))
        taken.append(_Taken(f"the input {path}", _identity(_real(path)), lineage))
    for target in targets:
        own = _Taken(f"the output {target}", _identity(target), _lineage(target))
        for other in taken:
            if own.identity == other.identity:
                relation = "is the same file as"
            elif other.identity in own.lineage:
                relation = "lies inside"
            elif own.identity in other.lineage:
                relation = "contains"
            else:
                continue
            raise FileError(f"The output {target} {relation} {other.title}. Choose another path.")
        taken.append(own)


def _refuse_existing(target: Path, overwrite: bool) -> None:
    if not os.path.lexists(target):
        return
    if not (target.is_file() or is_zarr_store(target)):
        raise FileError(
            f"{target} exists and is neither a regular file nor a Zarr store, "
            "so it is never replaced. Choose another path."
        )
    if not overwrite:
        raise FileError(f"{target} already exists. Choose another path, or set `overwrite`.")


def _prepare_directory(target: Path, made: list[Path]) -> None:
    """Make the target's directory and prove it writable, before any long computation."""
    try:
        for directory in reversed(target.parents):
            if not directory.exists():
                directory.mkdir(exist_ok=True)
                made.append(directory)
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise unwritable(target, error) from error


def _move_all(temporaries: list[Path], targets: list[Path]) -> None:
    """Rename every temporary to its target, or put everything back."""
    moves = [
        (temporary, target, _sibling(target, "replaced"))
        for temporary, target in zip(temporaries, targets, strict=True)
    ]
    try:
        for temporary, target, backup in moves:
            if target.exists():
                _set_aside(target, backup, keep_in_place=temporary.is_file())
            os.replace(temporary, target)
    except BaseException as error:
        for temporary, target, backup in moves:
            if not temporary.exists() and target.exists():
                os.replace(target, temporary)
            if backup.exists():
                os.replace(backup, target)
                _remove(backup)  # renaming one hard link onto another leaves both
        if isinstance(error, OSError):
            raise unwritable(", ".join(map(str, targets)), error) from error
        raise
    for _, _, backup in moves:
        _remove(backup)


def _set_aside(target: Path, backup: Path, keep_in_place: bool) -> None:
    if keep_in_place:  # with a hard link, there is no moment at which the target is absent
        with suppress(OSError):
            return os.link(target, backup)
    os.replace(target, backup)


def _remove(path: Path) -> None:
    if os.path.isdir(path) and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()
