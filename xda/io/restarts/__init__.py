"""Writing an analysis into copies of restart files."""

from xda._released import forwarding

__getattr__ = forwarding(__name__)
