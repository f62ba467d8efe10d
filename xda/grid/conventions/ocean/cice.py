"""CICE: sea ice in thickness categories, on a B or C grid whose points share their dimensions."""

from xda.grid.conventions.base import Convention

_VECTORS = "[uv](vel|atm|ocn)|str(air|ocn|int|cor|tlt)[xy]|taub[xy]"
_STREAM = r"(_[a-z1])?"  # history files mark all streams but the first

CONVENTION = Convention(
    "CICE",
    recognised_by=["TLON TLAT ni nj", "aicen vicen"],
    names={
        "longitude": "[TUEN]LON|[tu]lon",
        "latitude": "[TUEN]LAT|[tu]lat",
        "radians": "[tu]l(on|at)",
        "constant": "[tuen]area|d[xy][tuen]|HT[NE]|ANGLET?|NCAT|VGRD[isba]|blkmask|kmt",
    },
    generic_names={
        "other_point": "UL(ON|AT)|ul(on|at)|umask|"
        f"([uv]vel|si[uv]|str(air|ocn|int|cor|tlt)[xy]|taub[xy]){_STREAM}",
        "u": f"EL(ON|AT)|emask|({_VECTORS})E{_STREAM}",
        "v": f"NL(ON|AT)|nmask|({_VECTORS})N{_STREAM}",
        "sea_mask": "[en]mask",
        "bookkeeping": "ice[uen]mask|first_ice",
    },
    point_offsets={"other": (1, 1), "u": (0, 1), "v": (1, 0)},
    mesh_dims={"nx": "ni", "ny": "nj"},
    notes="The mask `tmask` or `kmt`, for every thickness category. Velocities lie at `ULON` and "
    "`ULAT`, or on a C grid at `ELON` and `NLON`. A restart takes a history file as its mesh.",
)
