"""Changing one setting of a row, by a dotted key such as `inflation.factor`."""

import dataclasses
from dataclasses import replace
from typing import Any

from xda.errors import SettingsError, suggest
from xda.experiments.experiment import Row


def varied(row: Row, key: str, value: Any) -> Row:
    """The row with `members`, or a setting of its method, changed."""
    if key == "members":
        return replace(row, members=value)
    method = row.built_method()
    known = {"members", *_keys(method)} - {"seed"}  # which names the experiment's own seeds
    if key not in known:
        raise SettingsError(
            f"The row {row.label!r} has no setting {key!r} to sweep. {suggest(key, known)}"
        )
    return replace(row, method=_changed(method, key, value))


def _parts(settings: Any) -> dict[str, Any]:
    if isinstance(settings, dict):
        return settings
    if not dataclasses.is_dataclass(settings):
        return {}
    return {f.name: getattr(settings, f.name) for f in dataclasses.fields(settings) if f.init}


def _keys(settings: Any) -> set[str]:
    if isinstance(settings, list | tuple):
        return {key for item in settings for key in _keys(item)}
    parts = _parts(settings)
    return {*parts, *(f"{name}.{key}" for name, part in parts.items() for key in _keys(part))}


def _changed(settings: Any, key: str, value: Any) -> Any:
    """In a list, such as of inflations, every item that has the key is changed."""
    if isinstance(settings, list | tuple):
        return [_changed(item, key, value) if key in _keys(item) else item for item in settings]
    name, _, rest = key.partition(".")
    change = {name: _changed(_parts(settings)[name], rest, value) if rest else value}
    return settings | change if isinstance(settings, dict) else replace(settings, **change)
