"""How each kind of value is held: numbers as they are, dates as CF integers, text as UTF-8."""

from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd

from xda.io.store.attributes import dtype_name

_NO_DATE = np.iinfo(np.int64).min
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_CFTIME_UNITS = "microseconds since 1970-01-01"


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
            return cls(dtype_name(dtype))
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
            return Kind(dtype_name(np.result_type(self.dtype, other.dtype)))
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
