"""Columns of observations whose type changes, as that of a CSV file does with its content."""

from contextlib import suppress
from numbers import Real

import numpy as np
import pandas as pd

from xda.io.store.arrays import StoredArray
from xda.io.store.values import Kind

_TEXT = Kind("|O")


def unmixed(values: np.ndarray) -> np.ndarray:
    """Objects as text, if they are numbers or a mixture of text and numbers."""
    if values.dtype.kind != "O":
        return values
    types = set(map(type, values[~pd.isna(values)])) - {str}
    has_numbers = types and all(issubclass(each, Real | np.bool_ | str) for each in types)
    return _as_text(values) if has_numbers else values


def common_kind(old: StoredArray, values: np.ndarray) -> Kind:
    """A kind for a stored column and its new `values`. Raises TypeError if there is none."""
    new = Kind.of(values)
    with suppress(TypeError):
        return old.kind.joined(new)
    if _is_blank(values):
        return _with_gaps(old.kind) if values.size else old.kind
    if _is_blank(earlier := old.read()):
        return _with_gaps(new) if earlier.size else new
    if all(k.letter in "biufUTO" and not k.calendar for k in (old.kind, new)):
        return _TEXT
    return old.kind.joined(new)


def converted(values: np.ndarray, kind: Kind) -> np.ndarray:
    """Values as a wider kind, or as the kind that they were widened from."""
    own = Kind.of(values)
    if own == kind or (own.is_text and kind.is_text):
        return values
    if _is_blank(values):
        return kind.missing(values.shape).astype(kind.dtype)
    if kind.is_text:
        return _as_text(values)
    if own.is_text:
        return np.array(list(map(_number, values.flat)), kind.dtype).reshape(values.shape)
    return (values if kind.letter == "c" else values.real).astype(kind.dtype)


def _is_blank(values: np.ndarray) -> bool:
    known = values[~pd.isna(values)]
    return not known.size or (Kind.of(known).is_text and not any(known))


def _with_gaps(kind: Kind) -> Kind:
    return Kind(np.dtype(float).str) if kind.letter in "biu" else kind


def _as_text(values: np.ndarray) -> np.ndarray:
    # A column of whole numbers is read as floats if it has a blank.
    texts = [v if isinstance(v, str) else str(v).removesuffix(".0") for v in values.flat]
    return np.where(pd.isna(values), "", np.array(texts, object).reshape(values.shape))


def _number(text: str) -> float:
    if text in ("True", "False"):
        return text == "True"
    return int(text) if text.lstrip("-").isdigit() else float(text or "nan")
