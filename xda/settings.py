"""The base of every frozen dataclass of settings, and checks on their values."""

import dataclasses
import functools
import hashlib
import math
import os
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from xda.display import brief, settings_html
from xda.errors import SettingsError

# Field metadata for a setting that cannot change a result, and so may change when a run resumes.
OPERATIONAL = {"operational": True}


class Settings:
    """A frozen dataclass that users fill in. Its class name also names it in TOML."""

    def __init_subclass__(cls) -> None:
        # Set on each class, or its dataclass decorator would write a repr that prints whole arrays.
        cls.__repr__ = Settings.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return brief(self) if dataclasses.is_dataclass(self) else object.__repr__(self)

    def _repr_html_(self) -> str:
        return settings_html(self)

    def _check_number(
        self, name: str, low: float = 0.0, high: float = math.inf, *, above: bool = False
    ) -> None:
        """Refuse a field outside [low, high], or outside (low, high] if `above`."""
        value = getattr(self, name)
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if is_number and math.isfinite(value) and low <= value <= high:
            if not above or value > low:
                return
        wanted = f"above {low:g}" if above else f"at least {low:g}"
        wanted += f" and at most {high:g}" if math.isfinite(high) else ""
        raise self._refuse(name, f"a number {wanted}")

    def _check_integer(self, name: str, low: int = 1, *, optional: bool = False) -> None:
        value = getattr(self, name)
        if not (optional and value is None):
            whole_number(f"{type(self).__name__}: {name}", value, low)

    def _check_choice(self, name: str, *choices: object) -> None:
        if getattr(self, name) not in choices:
            raise self._refuse(name, "one of " + ", ".join(map(repr, choices)))

    def _refuse(self, name: str, wanted: str) -> SettingsError:
        return SettingsError(
            f"{type(self).__name__}: {name} must be {wanted}, not {getattr(self, name)!r}."
        )


def whole_number(name: str, value: Any, low: int) -> int:
    """`value` as an int. Anything but a whole number from `low` up is refused under `name`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < low:
        raise SettingsError(f"{name} must be a whole number of at least {low}, not {value!r}.")
    return int(value)


def names(given: str | Sequence[str]) -> list[str]:
    """A list of names, from a list or from one name alone."""
    return [given] if isinstance(given, str) else list(given)


def describe(value: Any, digests: bool = True) -> Any:
    """Settings as JSON values, equal for equal settings in any process.

    Functions and other objects are known by name alone. Arrays are known by their shape and, with
    `digests`, by their contents if they are in memory.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.path.abspath(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _describe_settings(value, digests)
    if hasattr(value, "data_vars") and hasattr(value, "sizes"):
        return _describe_dataset(value, digests)
    if isinstance(value, Mapping):
        return {str(key): describe(item, digests) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item, digests) for item in value]
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        described: dict[str, Any] = {"shape": list(value.shape)}
        if digests and getattr(value, "chunks", None) is None and value.dtype.kind != "O":
            described["sha256"] = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()[:16]
        if digests and hasattr(value, "indexes"):  # a profile means something else at other depths
            labels = [(str(dim), describe(index.values)) for dim, index in value.indexes.items()]
            text = repr([sorted(labels, key=str), value.attrs.get("units")])
            described["labels"] = hashlib.sha256(text.encode()).hexdigest()[:16]
        return described
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords], digests)
    return getattr(value, "__qualname__", type(value).__qualname__)


def _describe_settings(settings: Any, digests: bool) -> dict[str, Any]:
    """Defaults are left out, so that a new setting does not make older stores look different."""
    described = {"name": type(settings).__name__}
    for field in dataclasses.fields(settings):
        if field.init and not field.metadata.get("operational"):
            given = describe(getattr(settings, field.name), digests)
            if field.default is dataclasses.MISSING or given != describe(field.default):
                described[field.name] = given
    return described


def _describe_dataset(dataset: Any, digests: bool) -> dict[str, Any]:
    """Sizes and one digest of the numbers, whatever their chunks. A lazy Dataset is read for it."""
    described: dict[str, Any] = {"sizes": {str(dim): n for dim, n in dataset.sizes.items()}}
    if digests:
        numeric = {str(n): v for n, v in dataset.variables.items() if v.dtype.kind in "fiub"}
        sums = [(name, _checksum(numeric[name].data)) for name in sorted(numeric)]
        described["sha256"] = hashlib.sha256(repr(sums).encode()).hexdigest()[:16]
    return described


def _checksum(array: Any) -> int:
    """A sum of bits weighted by position. In whole numbers, the order of adding cannot matter."""
    bits = array[None].astype(np.float64).view(np.uint64)
    bits = bits ^ (bits >> np.uint64(32))
    for size in reversed(array.shape):
        weights = np.arange(1, 2 * size, 2, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits * weights).sum(axis=-1, dtype=np.uint64)
        bits = bits ^ (bits >> np.uint64(29))
    return int(bits[0])
