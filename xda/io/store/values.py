"""How values are held: numbers as they are, dates as CF integers, and text as UTF-8.

Attributes are JSON: plainly for any reader, and with their types for xda.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import pandas as pd

from xda.io.ensembles.origin import Origin, Place

_NO_DATE = np.iinfo(np.int64).min
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_CFTIME_UNITS = "microseconds since 1970-01-01"
_CONTAINERS = {"list": list, "tuple": tuple, "set": set}


@dataclass(frozen=True)
class Kind:
    """A NumPy dtype. Objects are cftime dates if there is a `calendar`, and otherwise text."""

    dtype: str
    calendar: str | None = None
    has_year_zero: bool | None = None

    @classmethod
    def of(cls, values: Any) -> "Kind":
        """Raises TypeError for values that cannot be stored."""
        dtype = values.dtype
        if dtype.kind not in "biufcmMSUTO":
            raise TypeError(f"values of type {dtype} cannot be stored")
        if dtype.kind != "O":
            return cls(_dtype_name(dtype))
        known = values[~pd.isna(values)]
        if all(isinstance(item, str) for item in known):
            return cls(dtype.str)
        if all(isinstance(item, cftime.datetime) for item in known):
            if len({item.calendar for item in known}) == 1:
                return cls(dtype.str, known[0].calendar, known[0].has_year_zero)
        raise TypeError("objects must be all text, or all cftime dates of one calendar")

    @property
    def letter(self) -> str:
        return np.dtype(self.dtype).kind

    @property
    def is_text(self) -> bool:
        return self.letter in "SUTO" and self.calendar is None

    @property
    def stored(self) -> np.dtype:
        if self.is_text:
            return np.dtype(object)
        return np.dtype("i8" if self.letter in "mMO" else self.dtype).newbyteorder("<")

    def cf_attributes(self) -> dict[str, str]:
        if self.calendar is not None:
            return {"units": _CFTIME_UNITS, "calendar": self.calendar}
        if self.letter not in "mM":
            return {}
        unit = np.datetime_data(self.dtype)[0]
        if self.letter == "m":
            return {"units": _UNITS[unit], "dtype": f"timedelta64[{unit}]"}
        return {"units": f"{_UNITS[unit]} since 1970-01-01", "calendar": "proleptic_gregorian"}

    def joined(self, other: "Kind") -> "Kind":
        """A kind that holds the values of both. Raises TypeError if there is none."""
        if self == other:
            return self
        letters = {self.letter, other.letter}
        if (len(letters) == 1 and "O" not in letters) or letters <= set("biufc"):
            return Kind(_dtype_name(np.result_type(self.dtype, other.dtype)))
        if self.is_text and other.is_text and "S" not in letters:
            return Kind("|O")
        before, now = (kind.calendar or np.dtype(kind.dtype) for kind in (self, other))
        raise TypeError(f"it held {before} values, and now holds {now}")

    def missing(self, shape: tuple[int, ...]) -> np.ndarray:
        """Values that stand for none. Integers have no such value, so theirs are floats."""
        if self.letter in "biu":
            return np.full(shape, np.nan)
        blank = "" if self.is_text else {"m": "NaT", "M": "NaT", "O": None}.get(self.letter, np.nan)
        return np.full(shape, blank, self.dtype)

    def encode(self, values: Any) -> np.ndarray:
        values = np.asarray(values, self.dtype)
        if self.letter == "S":
            return np.asarray(np.strings.decode(values, "latin-1"), object)
        if self.calendar is not None:
            numbers, known = np.full(values.shape, _NO_DATE, self.stored), ~pd.isna(values)
            if np.any(known):
                numbers[known] = cftime.date2num(
                    values[known], _CFTIME_UNITS, self.calendar, self.has_year_zero
                )
            return numbers
        if self.letter == "O":
            return np.where(pd.isna(values), "", values)
        return values.astype(self.stored, copy=False)

    def decode(self, stored: np.ndarray) -> np.ndarray:
        if self.letter == "S":
            return np.asarray(np.strings.encode(stored.astype(str), "latin-1"), self.dtype)
        if self.calendar is not None:
            dates, known = np.full(stored.shape, None), stored != _NO_DATE
            if np.any(known):
                dates[known] = cftime.num2date(
                    stored[known], _CFTIME_UNITS, self.calendar, has_year_zero=self.has_year_zero
                )
            return dates
        return stored.astype(self.dtype, copy=False)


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
        return ["dtype", _dtype_name(value)]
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


def _dtype_name(dtype: np.dtype) -> str:
    return "T" if dtype.kind == "T" else dtype.str
