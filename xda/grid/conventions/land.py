"""Land models, which store a list of points and leave the sea out."""

from xda.grid.conventions.base import Convention

_LISTS = "(grid|land|cols|pfts)1d"

CLM = Convention(
    "CLM",
    recognised_by=["levgrnd", "lndgrid", "grid1d_lon"],
    names={
        "longitude": _LISTS + "_lon",
        "latitude": _LISTS + "_lat",
        "depth": "lev(grnd|soi|lak|dcmp)",
        "constant": _LISTS + r"_\w+|area|landfrac|D?Z(SOI|LAKE)|WATSAT|SUCSAT|BSW|HKSAT",
    },
    notes="Lists of grid cells, columns and plant types, each at its own positions. Soil depths "
    "from `levgrnd` and `levsoi`.",
)

JULES = Convention(
    "JULES",
    recognised_by=["title=JULES", "soil tile latitude longitude"],
    notes="Land points stored as a single row (`y` = 1) are read as a list of points.",
)
