"""Changing one setting of a row, by a dotted key such as `inflation.factor`."""

import dataclasses
from dataclasses import replace
from typing import Any

from xda.errors import SettingsError, suggest
from xda.experiments.experiment import Row
from xda.settings import describe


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


def settings_text(method: Any) -> str:
    """A method as the call that makes it, without its defaults."""
    return "free run" if method is None else _text(describe(method, digests=False))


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


def _text(described: Any) -> str:
    if isinstance(described, list):
        return f"[{', '.join(map(_text, described))}]"
    if isinstance(described, dict):
        given = (f"{key}={_text(item)}" for key, item in described.items() if key != "name")
        return f"{described.get('name', 'dict')}({', '.join(given)})"
    return f"{described:.6g}" if isinstance(described, float) else repr(described)
