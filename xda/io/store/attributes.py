"""Attributes as JSON: plainly for any reader, and with their types for xda."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from xda.io.ensembles.origin import Origin, Place

_CONTAINERS = {"list": list, "tuple": tuple, "set": set}


def plain(value: Any) -> Any:
    """The nearest value in strict JSON."""
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    finite = isinstance(value, float) and math.isfinite(value)
    return value if finite or value is None or isinstance(value, int | str) else str(value)


def typed(value: Any) -> Any:
    """JSON from which `restored` makes an equal value. Objects of other types become text."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "OT":
            return ["objects", typed(value.tolist())]
        array = np.asarray(value)
        shape = list(array.shape) if isinstance(value, np.ndarray) else None
        return ["numpy", array.dtype.str, shape, array.tobytes().hex()]
    if isinstance(value, Origin):  # what `write_restarts` needs to know of the members' files
        places = [[label, str(p.path), p.dim, p.index] for label, p in value.places.items()]
        return ["origin", *map(typed, (places, value.group, value.mesh))]
    if isinstance(value, np.dtype):
        return ["dtype", dtype_name(value)]
    if isinstance(value, bytes):
        return ["bytes", value.hex()]
    if isinstance(value, Mapping):
        return {str(key): typed(item) for key, item in value.items()}
    for tag, container in _CONTAINERS.items():
        if isinstance(value, container):
            return [tag, *map(typed, value)]  # type: ignore[call-overload]
    if isinstance(value, float) and not math.isfinite(value):
        return ["float", str(value)]
    return plain(value)


def restored(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: restored(item) for key, item in value.items()}
    match value:
        case ["numpy", dtype, shape, data]:
            array = np.frombuffer(bytes.fromhex(data), dtype).copy()
            return array[0] if shape is None else array.reshape(shape)
        case ["objects", items]:
            return np.array(restored(items), object)
        case ["origin", places, group, mesh]:
            found = {label: Place(Path(path), *rest) for label, path, *rest in restored(places)}
            return Origin(found, group, mesh)
        case ["dtype", name]:
            return np.dtype(name)
        case ["bytes", data]:
            return bytes.fromhex(data)
        case ["float", text]:
            return float(text)
        case [tag, *items]:
            return _CONTAINERS[tag](map(restored, items))
    return value


def dtype_name(dtype: np.dtype) -> str:
    return "T" if dtype.kind == "T" else dtype.str
