"""Opening GRIB files through cfgrib."""

import json
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import FileError


class _EccodesLock:
    """One lock per process, re-entrant because xarray reads values while it opens a file."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *exception: object) -> None:
        self._lock.release()

    def __reduce__(self) -> str:
        return "ECCODES_LOCK"


# ecCodes is not thread-safe in every build, and cfgrib locks only the reading of values.
ECCODES_LOCK = _EccodesLock()


def is_grib(path: Path) -> bool:
    """Whether a file starts with a GRIB message, perhaps after a bulletin's heading."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        start = file.read(256)
    at = start.find(b"GRIB")
    is_netcdf = start.startswith((b"CDF", b"\x89HDF"))
    return at >= 0 and not is_netcdf and start[at + 7 : at + 8] in (b"\x01", b"\x02")


def open_grib(path: Path, **options: Any) -> xr.Dataset:
    """A lazy dataset of the messages that `filter_by_keys` selects. No index file is written."""
    try:
        from cfgrib.dataset import DatasetBuildError
        from cfgrib.xarray_plugin import CfGribBackend
        from eccodes import CodesInternalError
    except (ImportError, RuntimeError) as error:
        raise FileError(
            f"{path} is GRIB, which needs xda's `grib` extra: pip install cfgrib. ({error})"
        ) from error
    # By default cfgrib skips what does not fit. A control forecast differs only in its dataType.
    options = {"indexpath": "", "errors": "raise", "ignore_keys": ["dataType"], **options}
    options["read_keys"] = [*options.get("read_keys", ()), "pv"]  # hybrid levels' coefficients
    chosen = options.pop("filter_by_keys", None) or {}

    def read(**keys: Any) -> xr.Dataset:
        with ECCODES_LOCK:
            return xr.open_dataset(
                path,
                engine=CfGribBackend,
                lock=ECCODES_LOCK,
                filter_by_keys=chosen | keys,
                **options,
            )

    try:
        try:
            dataset = read()
        except DatasetBuildError:
            if (joined := _with_surface(path, chosen, read)) is None:
                raise
            dataset = joined
    except DatasetBuildError as error:
        raise FileError(_mixture(path, chosen, error)) from None
    except (CodesInternalError, EOFError) as error:
        raise FileError(f"{path} is truncated or damaged ({error}). Copy it again.") from error
    if not dataset.data_vars:
        raise FileError(_mixture(path, {}, f"none matches {chosen}"))
    return dataset


def _with_surface(
    path: Path, chosen: dict[str, Any], read: Callable[..., xr.Dataset]
) -> xr.Dataset | None:
    """Hybrid levels together with `lnsp` and `z`, which ECMWF files as level 1 of them."""
    kinds = _names_by_level_type(path)
    if (chosen.get("typeOfLevel") or " ".join(kinds)) != "hybrid":
        return None
    held = kinds.get("hybrid", set())
    names = {
        name for name in np.ravel(chosen.get("shortName", list(held))).tolist() if name in held
    }
    if "lnsp" not in names:
        return None
    apart = [read(shortName=name) for name in sorted(names & {"lnsp", "z"})]
    apart = [part if "hybrid" in part.dims else part.drop_vars("hybrid") for part in apart]
    rest = sorted(names - {"lnsp", "z"})
    parts = [read(shortName=rest), *apart] if rest else apart
    try:
        return xr.merge(parts, join="exact", compat="equals", combine_attrs="override")
    except ValueError:  # they differ in more than their levels
        return None


def _names_by_level_type(path: Path) -> dict[str, set[str]]:
    from cfgrib.messages import FileStream

    kinds: dict[str, set[str]] = {}
    with ECCODES_LOCK:
        for _, message in FileStream(str(path)).items():
            kinds.setdefault(message["typeOfLevel"], set()).add(message["shortName"])
    return kinds


def _mixture(path: Path, chosen: dict[str, Any], reason: object) -> str:
    """What a file holds, by type of level, and how to choose."""
    kinds = _names_by_level_type(path)
    listed = "; ".join(f"{kind}: {', '.join(sorted(names))}" for kind, names in kinds.items())
    level = chosen.get("typeOfLevel", next(iter(kinds)))
    example = {**chosen, "typeOfLevel": level}
    if len(kinds) == 1 or "typeOfLevel" in chosen:
        example["shortName"] = min(kinds.get(level, {""}))
    return (
        f"The messages of {path} do not make one dataset ({str(reason).splitlines()[0][:80]}). "
        f"By type of level it holds {listed}. Choose with filter_by_keys={json.dumps(example)}, "
        "and join several choices with xarray.merge."
    )
