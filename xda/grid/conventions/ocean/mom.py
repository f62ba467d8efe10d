"""MOM: its names for masks and depths, and the moving layers of MOM6."""

from collections.abc import Iterator

import xarray as xr

from xda.grid.conventions.base import Convention
from xda.grid.conventions.formulas import Recipe
from xda.grid.conventions.layers import from_thickness

# Not z_l: output on fixed depths keeps them, since any selection of its levels would spoil a sum.
_LAYERS = {name: name for name in ("Layer", "zl", "rho2_l", "zaxis_1")}
_LAYERS |= {"Interface": "Layer", "zi": "zl", "rho2_i": "rho2_l"}


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim in _LAYERS and CONVENTION.recognises(state):
        for name in ("h", "thkcello"):
            yield from from_thickness(state, dim, name, _LAYERS[dim])


CONVENTION = Convention(
    "MOM",
    recognised_by=["xh yh", "lonh lath", "xt_ocean yt_ocean", "Temp Salt h"],
    names={
        "depth": "(?i)s[tw]_ocean",
        "level": "Interface|zaxis_1",
        "sea_mask": "(?i)wet(_[uvc])?",
        "constant": r"deptho|depth_ocean|Coriolis|areacello(_[bc][uv])?|area_[tu]|d[xy](t|C[uv])"
        "|(sin|cos)_rot|h[tu]|km[tu]|average_DT",
    },
    levels=_levels,
    notes="The masks `wet`, `wet_u` and `wet_v`. In MOM6, depths of layers and interfaces from the "
    "thickness `h` or `thkcello`.",
)
