"""Finding files, and opening NetCDF, Zarr and GRIB."""

import glob
import os
import re
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import xarray as xr

from xda.errors import FileError, SettingsError
from xda.io.grib import is_grib, open_grib
from xda.io.netcdf import open_netcdf
from xda.io.netcdf3 import required_length

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_CLASSIC_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def expand_paths(paths: Paths) -> list[Path]:
    """The absolute paths that a path, a glob pattern or a sequence of these names.

    A sequence keeps its order; a pattern's matches are in natural order (2 before 10). A name
    that exists is never taken for a pattern. No match, or one file named twice, is a `FileError`.
    """
    single = isinstance(paths, str | os.PathLike) or not isinstance(paths, Iterable)
    entries: Any = [paths] if single else paths
    found = [path for entry in entries for path in _matches(entry)]
    if not found:
        raise FileError("The list of files is empty. Give a path, a pattern or a list of paths.")
    seen: dict[tuple[int, int] | None, Path] = {}
    for path in found:
        identity = file_identity(path)
        if identity is None:
            raise FileError(f"{path} is a broken link, or is out of reach.")
        if identity in seen:
            alias = "" if seen[identity] == path else f" (also as {seen[identity]})"
            raise FileError(f"{path} is given twice{alias}. List each file once.")
        seen[identity] = path
    return found


def _matches(entry: object) -> list[Path]:
    if not isinstance(entry, str | os.PathLike) or entry == "":
        shown = "an empty string" if isinstance(entry, str) else type(entry).__name__
        raise SettingsError(f"Expected a path or a pattern such as 'member_*.nc', not {shown}.")
    path = Path(os.path.expanduser(entry)).absolute()
    if os.path.lexists(path):
        return [path]
    # Directories that exist are literal too: 'run[1]/member_*.nc'.
    root = next(parent for parent in path.parents if os.path.isdir(parent))
    pattern = str(path.relative_to(root))
    names = sorted(glob.glob(pattern, root_dir=root, recursive=True), key=_natural_order)
    if not names:
        problem = "No file matches {}" if glob.has_magic(pattern) else "{} does not exist"
        raise FileError(problem.format(path) + ". Check the path.")
    return [root / name for name in names]


def _natural_order(name: str) -> tuple[list[Any], str]:
    parts = re.split(r"(\d+)", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def file_identity(path: Path) -> tuple[int, int] | None:
    """What all names of one file share, through links of either kind; None if there is no file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino or hash(path.resolve())


def is_shared(path: Path) -> bool:
    """Whether a file is a link of either kind, as in a copy made with `cp -al`."""
    try:
        return path.lstat().st_nlink > 1 or path.is_symlink()
    except FileNotFoundError:
        return False


def unshare(path: Path) -> None:
    """Give a name a file of its own, so that it can be changed in place."""
    if is_shared(path):
        partial = path.with_name(f".{uuid.uuid4().hex}.partial")
        shutil.copyfile(path, partial)
        with open(partial, "r+b") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)


def fingerprint(path: Path) -> list[tuple[str, int, int, int]]:
    """A value that changes when a file, or any file in a store, is rewritten."""
    inside = (Path(folder, name) for folder, _, names in os.walk(path) for name in names)
    files = sorted(inside) if path.is_dir() else [path]
    stats = {str(file): file.stat() for file in files}
    return [(name, one.st_size, one.st_mtime_ns, one.st_ctime_ns) for name, one in stats.items()]


def is_zarr_store(path: Path) -> bool:
    """Whether a directory holds Zarr metadata, of format 2 or 3."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup", ".zarray"))


def open_file(path: str | os.PathLike[str], **kwargs: Any) -> xr.Dataset:
    """Open a NetCDF or GRIB file or a Zarr store lazily, whatever its name, from any thread.

    Keywords are those of `xarray.open_dataset`, such as `group` and `decode_times`. The result
    holds no open handle, so it need not be closed. A missing, unreadable or truncated file is a
    `FileError` that names it.
    """
    path = Path(os.path.expanduser(path)).absolute()
    try:
        if is_zarr_store(path):
            dataset = xr.open_dataset(path, engine="zarr", **{"consolidated": False, **kwargs})
        elif path.is_dir():
            raise FileError(
                f"{path} is a directory but not a Zarr store. "
                f"For the files in it, give a pattern such as '{path / '*.nc'}'."
            )
        elif is_grib(path):
            dataset = open_grib(path, **kwargs)
        else:
            with path.open("rb") as file:
                _check_netcdf(path, file)
            dataset = open_netcdf(path, **kwargs)
    except FileNotFoundError as error:
        reason = f"cannot be opened: {error}" if path.exists() else "does not exist"
        raise FileError(f"{path} {reason}. Check the path.") from error
    except PermissionError as error:
        raise FileError(f"There is no permission to read {path}.") from error
    except OSError as error:
        raise FileError(
            f"Cannot read {path} ({error.strerror or error}). "
            "It may be truncated, damaged or still being written."
        ) from error
    except (ValueError, LookupError, RuntimeError, OverflowError) as error:
        raise FileError(f"Cannot read {path}: {error}") from error
    dataset.encoding["source"] = str(path)
    return dataset


def _check_netcdf(path: Path, file: BinaryIO) -> None:
    length = path.stat().st_size
    advice = "Copy or write it again."
    if length == 0:
        raise FileError(f"{path} is empty. {advice}")
    if file.read(4) in _CLASSIC_SIGNATURES:
        try:
            required = required_length(file)
        except (EOFError, LookupError):
            raise FileError(f"{path} is truncated or damaged in its header. {advice}") from None
        if length < required:
            raise FileError(
                f"{path} is truncated: it has {length:,} bytes and its header "
                f"describes {required:,}. {advice}"
            )
        return
    # HDF5 allows a user block of 512, 1024, ... bytes first, and detects truncation itself.
    offset = 0
    while offset < length:
        file.seek(offset)
        if file.read(8) == _HDF5_SIGNATURE:
            return
        offset = max(512, 2 * offset)
    raise FileError(f"{path} is neither a NetCDF file, a Zarr store nor GRIB. Convert it to one.")
