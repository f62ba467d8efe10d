"""Plain text for results, and warnings and progress, which go to standard error."""

import json
import os
import sys
import textwrap
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from xda.display import without_controls
from xda.errors import XdaWarning
from xda.progress import Report, is_watched, progress_bar


def printable(lines: list[str]) -> str:
    """Names from files must not act on the terminal."""
    return "\n".join(map(without_controls, lines))


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def listed(title: str, names: Iterable[str]) -> list[str]:
    """A titled list on as many lines as it needs; none if it is empty."""
    text = ", ".join(names)
    wrapper = textwrap.TextWrapper(100, subsequent_indent="  ", break_long_words=False)
    return wrapper.wrap(f"{title}: {text}") if text else []


def toml_value(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, default=os.fspath)


def time_text(value: Any) -> str:
    """A date to the second, or a plain number."""
    if getattr(value, "dtype", None) is not None and value.dtype.kind == "M":
        return str(value.astype("M8[s]"))
    return value.isoformat() if hasattr(value, "isoformat") else f"{value:.10g}"


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each `XdaWarning` as one line, without the source location."""
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if issubclass(category, XdaWarning):
                print(printable(f"Warning: {message}".split("\n")), file=sys.stderr)
            else:
                usual(message, category, *where, **more)

        warnings.showwarning = show
        yield


@contextmanager
def dask_progress(description: str) -> Iterator[None]:
    """Show a bar that follows dask's tasks, if a terminal is watching."""
    if not is_watched():
        yield
        return
    from dask.callbacks import Callback

    from xda.cli.cluster import following
    from xda.io.cluster import active_client

    with progress_bar(description) as show:

        def update(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
            done = len(state["finished"])
            left = sum(len(state[stage]) for stage in ("ready", "waiting", "running"))
            show(done, done + left)

        client = active_client()
        with Callback(posttask=update) if client is None else following(client, show):
            yield


@dataclass
class CycleProgress:
    """The `progress` of `xda.cycle`. Its first call tells how many cycles the store already had."""

    show: Report
    resumed: int | None = None
    ran: int = 0

    def __call__(self, done: int, total: int) -> None:
        if self.resumed is None:
            self.resumed = done
            if 0 < done < total:
                print(f"Resuming after cycle {done} of {total}", file=sys.stderr)
        self.ran = done - self.resumed
        self.show(done, total)


@contextmanager
def cycle_progress(times: Any) -> Iterator[CycleProgress]:
    """A bar over the cycles on a terminal, and a line for each in a log."""
    began = time.monotonic()

    def line(done: int, total: int) -> None:
        if progress.ran:
            reached, spent = time_text(times[done]), time.monotonic() - began
            print(f"Cycle {done} of {total}: {reached} ({spent:.1f} s)", file=sys.stderr)

    with progress_bar(lambda done: time_text(times[done]), True if is_watched() else line) as show:
        progress = CycleProgress(show)
        yield progress
