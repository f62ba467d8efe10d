"""A progress bar for terminals and notebooks, which stays out of logs."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from html import escape
from typing import Any, TypeAlias

Report: TypeAlias = Callable[[int, int], None]  # called with the work done and its total
Description: TypeAlias = str | Callable[[int], str]  # a function is given the work done

_REFRESH = 0.2  # seconds
_SHOWING = ContextVar("showing", default=False)


def is_watched() -> bool:
    """Whether a person can see a bar, and no other is being shown."""
    return not _SHOWING.get() and (_in_notebook() or bool(sys.stderr and sys.stderr.isatty()))


@contextmanager
def progress_bar(description: Description, wanted: Report | bool = True) -> Iterator[Report]:
    """What to report progress to: `wanted` if it is a function, else a bar if one can be seen."""
    watched = wanted is True and is_watched()
    describe = description if callable(description) else lambda done: description
    token = _SHOWING.set(True)
    try:
        with ExitStack() as stack:
            if callable(wanted):
                yield wanted
            elif not watched:
                yield lambda done, total: None
            else:
                draw = _notebook_bar if _in_notebook() else _terminal_bar
                yield _sparingly(stack.enter_context(draw(describe)))
    finally:
        _SHOWING.reset(token)


def _sparingly(draw: Report) -> Report:
    due = 0.0

    def report(done: int, total: int) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due or done == total:
            due = now + _REFRESH
            draw(done, total)

    return report


def _in_notebook() -> bool:
    ipython: Any = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def _terminal_bar(describe: Callable[[int], str]) -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    # The time left is estimated over the whole run, since one cycle may take hours.
    with Progress(
        *columns, console=Console(stderr=True), transient=True, speed_estimate_period=1e9
    ) as bar:
        task = bar.add_task(describe(0), total=None)

        def draw(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total, description=describe(done))

        yield draw


@contextmanager
def _notebook_bar(describe: Callable[[int], str]) -> Iterator[Report]:
    """Plain HTML, so that no widget extension is needed."""
    from IPython.display import HTML, display

    handle = display(HTML(""), display_id=True)

    def draw(done: int, total: int) -> None:
        bar = f'<progress value="{done}" max="{total}"></progress>'
        handle.update(HTML(f"{escape(describe(done))} {bar} {done} of {total}"))

    try:
        yield draw
    finally:
        handle.update(HTML(""))
