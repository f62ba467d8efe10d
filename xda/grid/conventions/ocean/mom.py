"""MOM: its names for masks and depths, and the moving layers of MOM6."""

import re
from collections.abc import Iterator

import xarray as xr

from xda.grid.conventions.base import Convention
from xda.grid.conventions.formulas import Recipe
from xda.grid.conventions.layers import from_thickness, stack_of

_INTERFACES = {"Layer": "Interface", "zl": "zi", "z_l": "z_i", "rho2_l": "rho2_i", "zaxis_1": ""}
_LAYERS = {dim: layers for layers, tops in _INTERFACES.items() for dim in (layers, tops)}
_DENSITY = 1035.0  # kg/m³; the model's default RHO_0
_VANISHED = 0.005  # m; a layer that holds no water keeps an ångström, or with ALE a millimetre


def _per_metre(thickness: xr.Variable) -> float:
    """Without the Boussinesq approximation, a thickness is a mass per area."""
    return _DENSITY if re.match("kg", str(thickness.attrs.get("units"))) else 0.0


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim not in _LAYERS or not CONVENTION.recognises(state):
        return
    layers = _LAYERS[dim]
    for name in ("h", "thkcello"):
        if name in state.variables and layers in state.variables[name].dims:
            tops, scale = _INTERFACES[layers], _per_metre(state.variables[name])
            # Output on fixed depths is where its coordinate says, but for partial cells.
            if layers != "z_l" or stack_of(state, layers, name, tops, scale) == "whole":
                yield from from_thickness(state, dim, name, layers, tops, scale)


def _wet(state: xr.Dataset) -> dict[str, xr.Variable]:
    """A restart has no mask, but on land all its layers have vanished."""
    h = state.variables.get("h")
    layers = [dim for dim in _INTERFACES if h is not None and dim in h.dims]
    if h is None or not layers or "wet" in state.variables:
        return {}
    if stack_of(state, layers[0], "h", _INTERFACES[layers[0]], _per_metre(h)) != "whole":
        return {}
    one = h.isel({"member": 0}, missing_dims="ignore")  # the coast is the same in all
    return {"h": (one > _VANISHED * (_per_metre(h) or 1.0)).any(layers)}


CONVENTION = Convention(
    "MOM",
    recognised_by=["xh yh", "lonh lath", "xt_ocean yt_ocean", "Temp Salt h"],
    names={
        "longitude": "geolon(_[tuvc]|b)?",
        "latitude": "geolat(_[tuvc]|b)?",
        "depth": "(?i)s[tw]_ocean",
        "level": "Interface|zaxis_1",
        "sea_mask": "(?i)wet(_[uvc])?",
        "u": "geol(on|at)_u",
        "v": "geol(on|at)_v",
        "other_point": "geol(on|at)(_c|b)",
        "constant": r"deptho|depth_ocean|Coriolis|areacello(_[bc][uv])?|area_[tu]|d[xy](t|C[uv])"
        "|(sin|cos)_rot|h[tu]|km[tu]",
    },
    generic_names={"bookkeeping": r"DTBT|First_direction|average_DT|\w+_to_[HLZTRQ]"},
    floor_counts={"kmt": 0, "kmu": 0},
    floor_dims={"st_ocean": 0, "sw_ocean": 0},
    mesh_dims={"xh": "lonh", "yh": "lath", "xq": "lonq", "yq": "latq"},
    levels=_levels,
    masks=_wet,
    notes="Positions from `geolon` and `geolat`. The masks `wet`, `wet_u` and `wet_v`, MOM5's "
    "`kmt`, or else the columns whose layers have all vanished. Depths from the thickness `h` or "
    "`thkcello`, in metres or at 1035 kg/m³. A restart takes the static file as its mesh.",
)
