"""Where a column lies: distances, and each kind of horizontal grid."""

from xda.grid.horizontal.base import Grid

__all__ = ["Grid"]
