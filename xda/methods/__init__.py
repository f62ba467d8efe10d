"""The assimilation methods, by family."""

from xda._released import forwarding

__getattr__ = forwarding(__name__)
