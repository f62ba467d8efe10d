"""Warnings that every cycle of a run could repeat."""

from xda.engine.setup import Setup
from xda.errors import warn


def warn_once(setup: Setup, topic: str, message: str) -> None:
    """Only the first on each topic is issued, though the figures in their messages differ."""
    setup.cached((warn, topic), lambda: warn(message))
