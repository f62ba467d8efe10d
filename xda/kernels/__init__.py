"""The mathematics, on plain arrays."""

from xda._released import forwarding

__getattr__ = forwarding(__name__)
