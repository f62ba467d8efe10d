"""The constants of the Earth."""

EARTH_RADIUS = 6_371_000.0  # metres
GRAVITY = 9.80665  # m/s²; it defines geopotential height
