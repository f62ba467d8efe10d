"""From labels to geometry: coordinates, units, distances, neighbours and blocks."""

from xda._released import forwarding

__getattr__ = forwarding(__name__)
