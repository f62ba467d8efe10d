"""POP: a B grid whose points all share their dimensions, with lengths in centimetres."""

from xda.grid.conventions.base import Convention

CONVENTION = Convention(
    "POP",
    recognised_by=["KMT", "TLONG TLAT"],
    names={
        "longitude": "[TU]LONG",
        "latitude": "[TU]LAT",
        "constant": "KM[TU]|REGION_MASK|[TU]AREA|H[TU]|HT[NE]|HU[SW]|D[XY][TU]|ANGLET?|dzw?",
    },
    generic_names={"u": r"KMU|ULONG|ULAT|[UV](VEL2?|BTROP)(_CUR|_OLD)?|S[UV]|TAU[XY]2?"},
    point_offsets={"u": (1, 1)},
    floor_counts={"KMT": 0, "KMU": 0},
    floor_dims=dict.fromkeys(("z_t", "z_t_150m", "z_w", "z_w_top", "z_w_bot", "k"), 0),
    notes="Land and the sea floor from `KMT` and `KMU`. Both velocities lie at `ULONG` and `ULAT`. "
    "Depths are in centimetres.",
)
