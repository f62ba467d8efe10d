"""Pieces of an HTML page. Every `str` is text and is escaped; only `Html` passes as it is."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

from xda.display import without_controls

MOST_ROWS = 60
_MOST_CHARACTERS = 1000
# The browser then runs and fetches nothing, whatever the page holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1c2126;background:#fff;max-width:72rem;
 margin:0 auto;padding:1rem 1.5rem 3rem;overflow-wrap:anywhere}
h1{font-size:1.6rem;margin:.8rem 0 .2rem}
h2{font-size:1.25rem;margin:1.8rem 0 .6rem;border-bottom:1px solid #d5dae0}
h3{font-size:1.05rem;margin:1rem 0 .3rem}
p,li{margin:.3rem 0;max-width:56rem}
.note{color:#525c66;font-size:.92rem}
.finding,.clear{border-left:5px solid #d55e00;background:#fdf3ec;padding:.5rem 1rem;margin:.6rem 0}
.clear{border-color:#009e73;background:#edf8f4}
.finding h3{margin:.2rem 0}
.scroll{overflow-x:auto;margin:.6rem 0}
table{border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{padding:.25rem .8rem;border-bottom:1px solid #e4e8ec;text-align:right;vertical-align:top;
 overflow-wrap:break-word}
th{font-size:.9rem;vertical-align:bottom}
th:first-child,td:first-child,.words th,.words td{text-align:left}
.plots{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(28rem,100%),1fr));gap:1rem}
img{width:100%;break-inside:avoid}
"""


class Html(str):
    """Markup that is safe already."""


def tag(name: str, *content: str, kind: str = "") -> Html:
    """An element of the CSS class `kind`."""
    opening = f'{name} class="{kind}"' if kind else name
    return Html(f"<{opening}>{''.join(map(_escaped, content))}</{name}>")


def note(text: str) -> Html:
    return tag("p", text, kind="note")


def bullets(items: Sequence[str]) -> Html:
    shown = [*items[:MOST_ROWS], *_rest(len(items))]
    return tag("ul", *(tag("li", item) for item in shown), kind="note")


def table(header: Sequence[str], rows: Sequence[Sequence[str]], kind: str = "") -> Html:
    lines = [tag("tr", *(tag("th", cell) for cell in header))]
    lines += [tag("tr", *(tag("td", cell) for cell in row)) for row in rows[:MOST_ROWS]]
    return tag("div", tag("table", *lines, kind=kind), *map(note, _rest(len(rows))), kind="scroll")


def image(png: bytes, description: str) -> Html:
    data = base64.b64encode(png).decode()
    return Html(f'<img alt="{_escaped(description)}" src="data:image/png;base64,{data}">')


def document(title: str, body: Iterable[Html]) -> str:
    head = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width,initial-scale=1">',
        f"{tag('title', title)}<style>{_STYLE}</style></head><body>",
    ]
    return "\n".join([*head, tag("h1", title), *body, "</body></html>\n"])


def _rest(count: int) -> list[str]:
    return [f"{count - MOST_ROWS:,} more are not shown."] if count > MOST_ROWS else []


def _escaped(text: str) -> str:
    if isinstance(text, Html):
        return text
    if len(text) > _MOST_CHARACTERS:
        text = text[:_MOST_CHARACTERS] + "…"
    return escape(without_controls(text))
