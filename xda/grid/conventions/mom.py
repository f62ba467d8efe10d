"""MOM: its names for masks and depths."""

from xda.grid.conventions.base import Convention

CONVENTION = Convention("MOM", names={"depth": "(?i)s[tw]_ocean", "sea_mask": "(?i)wet(_[uvc])?"})
