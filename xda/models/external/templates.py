"""Placeholders such as {member:03d}, in commands, paths and namelists."""

import difflib
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from xda.errors import SettingsError, suggest
from xda.grid.times import elapsed

BUILT_IN = ("input", "output", "member", "start", "end", "seconds", "workdir")

# ${name} belongs to the shell scripts that a template may hold.
_FIELD = r"\{(?P<name>[^\W\d]\w*)(?::(?P<spec>[^{}\n]*))?\}"
_PLACEHOLDER = re.compile(r"(?<!\$)(?P<escaped>\{)?" + _FIELD + r"(?(escaped)\})")


def fill(text: str, values: Mapping[str, Any], where: str) -> str:
    """`text` with its placeholders replaced, in one pass. Other braces stay as they are."""

    def replacement(match: re.Match[str]) -> str:
        name = match["name"]
        misspelt = difflib.get_close_matches(name.lower(), [v.lower() for v in values], cutoff=0.8)
        if match["escaped"]:
            return match[0][1:-1] if name in values or misspelt else match[0]
        if name in values:
            return _formatted(values[name], match["spec"], f"{match[0]} in {where}")
        if misspelt and not os.path.lexists(text):
            raise SettingsError(
                f"{match[0]} in {where} is not a placeholder. {suggest(name, values)} "
                f"For the text itself, write {{{match[0]}}}."
            )
        return match[0]

    return _PLACEHOLDER.sub(replacement, text)


def mentions(text: str, name: str) -> bool:
    """Whether `text` holds that placeholder."""
    return any(m["name"] == name and not m["escaped"] for m in _PLACEHOLDER.finditer(text))


def _formatted(value: Any, spec: str | None, where: str) -> str:
    if not spec:
        return value.isoformat() if hasattr(value, "isoformat") else str(value)
    try:
        return format(value, spec)
    except (TypeError, ValueError) as error:
        raise SettingsError(f"{where} cannot format {value!r}: {error}.") from None


def plain(value: Any) -> Any:
    """A NumPy scalar as the Python value that formats in the expected way."""
    if isinstance(value, np.ndarray):
        value = value[()]
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return _whole(float(value / np.timedelta64(1, "s")))
    if isinstance(value, bytes):
        return value.decode()
    return value.item() if isinstance(value, np.generic) else value


def window_values(start: Any, end: Any) -> dict[str, Any]:
    seconds = float(elapsed(np.array([end]), start)[0])
    return {"start": plain(start), "end": plain(end), "seconds": _whole(seconds)}


def _whole(number: float) -> int | float:
    """Without a decimal point if possible, so that a model may read it as either type."""
    return int(number) if number.is_integer() else number
