"""The time loop, its schedule and its checkpoints."""

from xda._released import forwarding

__getattr__ = forwarding(__name__)
