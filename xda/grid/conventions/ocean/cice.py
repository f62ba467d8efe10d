"""CICE: sea ice in thickness categories, on a B grid whose points all share their dimensions."""

from xda.grid.conventions.base import Convention

CONVENTION = Convention(
    "CICE",
    recognised_by=["TLON TLAT ni nj", "aicen vicen"],
    names={
        "longitude": "[TU]LON",
        "latitude": "[TU]LAT",
        "constant": "[tu]area|d[xy][tu]|HT[NE]|ANGLET?|NCAT|VGRD[isba]|blkmask|iceumask",
    },
    generic_names={"u": r"ULON|ULAT|([uv]vel|si[uv]|str(air|ocn|int|cor|tlt)[xy])(_[dhm1])?"},
    point_offsets={"u": (1, 1)},
    notes="The mask `tmask`, for every thickness category. Both velocities lie at `ULON` and "
    "`ULAT`.",
)
