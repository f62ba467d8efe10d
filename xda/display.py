"""How settings and results look in a terminal and in a notebook. Nothing here reads a value."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

_MOST_ITEMS = 8
_FORMULA = re.compile(r"'* *(?:[=@]|[-+](?![\d.]*$))")


def brief(value: Any) -> str:
    """One line. Settings show what differs from their defaults; arrays show their shapes."""
    if _is_settings(value):
        given = (
            f"{name}={brief(item)}" for name, item, is_default in _fields(value) if not is_default
        )
        return f"{type(value).__name__}({', '.join(given)})"
    if hasattr(value, "children"):  # a DataTree
        return "; ".join(
            f"{name}: {brief(child.dataset)}" for name, child in value.children.items()
        )
    if hasattr(value, "data_vars"):
        return f"<{_some(map(str, value.data_vars))} {_extent(value)}>"
    if hasattr(value, "sizes"):
        return f"<{getattr(value, 'name', None) or 'array'} {_extent(value)}>"
    if getattr(value, "shape", ()):
        return f"<array {' x '.join(map(str, value.shape))}>"
    if isinstance(value, Mapping):
        return "{" + _some(f"{key!r}: {brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{_some(map(brief, value))}]"
    return str(getattr(value, "__qualname__", "")) or repr(value)


def settings_html(settings: Any) -> str:
    """Every setting in a table, with the defaults in grey."""
    rows = []
    for name, value, is_default in _fields(settings):
        cell = (
            settings_html(value) if _is_settings(value) else f"<code>{escape(brief(value))}</code>"
        )
        rows.append((name, f'<span style="opacity:.55">{cell}</span>' if is_default else cell))
    return table_html(type(settings).__name__, rows)


def table_html(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """A titled table. Names are text; cells are HTML already."""
    left = 'style="text-align:left;vertical-align:top"'
    body = "".join(
        f"<tr><td {left}>{escape(name)}</td><td {left}>{cell}</td></tr>" for name, cell in rows
    )
    return f'<table><tr><th colspan="2" {left}>{escape(title)}</th></tr>{body}</table>'


def without_controls(text: str) -> str:
    """Text in which whatever is not printable is spelt out, as an escape such as \\x1b."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def as_cell(value: Any) -> Any:
    """For a CSV file: text that a spreadsheet would run gets a quote first, and no controls."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if not isinstance(value, str):
        return value
    text = without_controls(value)
    return f"'{text}" if _FORMULA.match(text) else text


def from_cell(text: str) -> str:
    """Without the quote that `as_cell` may have put first."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _is_settings(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def _fields(settings: Any) -> list[tuple[str, Any, bool]]:
    """Each field's name and value, and whether that is its default."""
    found = []
    for field in dataclasses.fields(settings):
        if field.init and field.repr:
            value, default = getattr(settings, field.name), field.default
            if field.default_factory is not dataclasses.MISSING:
                default = field.default_factory()
            found.append((field.name, value, brief(value) == brief(default)))
    return found


def _extent(labelled: Any) -> str:
    variables = getattr(labelled, "variables", {"": labelled}).values()
    lazy = any(variable.chunks is not None for variable in variables)
    sizes = ", ".join(f"{dim}: {size}" for dim, size in labelled.sizes.items())
    return f"({sizes})" + (", lazy" if lazy else "")


def _some(items: Iterable[str]) -> str:
    listed = list(items)
    more = f", and {len(listed) - _MOST_ITEMS} more" if len(listed) > _MOST_ITEMS else ""
    return ", ".join(listed[:_MOST_ITEMS]) + more


def settings_text(described: Any) -> str:
    """Settings as `settings.describe` gives them, written as the call that would make them."""
    if isinstance(described, list):
        return f"[{', '.join(map(settings_text, described))}]"
    if isinstance(described, dict):
        given = (f"{key}={settings_text(item)}" for key, item in described.items() if key != "name")
        return f"{described.get('name', 'dict')}({', '.join(given)})"
    return f"{described:.6g}" if isinstance(described, float) else repr(described)
