"""HYCOM: hybrid layers, whose coordinate only numbers them."""

from collections.abc import Iterator

import xarray as xr

from xda.grid.conventions.base import Convention
from xda.grid.conventions.formulas import Recipe
from xda.grid.conventions.layers import from_thickness

_ONE_METRE = 9806.0  # Pa; the model's own constant


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim.lower() != "layer" or not CONVENTION.recognises(state):
        return
    for name in ("layer_thickness", "thknss"):
        if name in state.variables:
            # Archives hold `thknss` as a pressure, and converters to metres say so.
            units = state.variables[name].attrs.get("units", "Pa" if name == "thknss" else "m")
            is_pressure = str(units).lower() in ("pa", "pascal", "pascals")
            yield from from_thickness(state, dim, name, dim, per_metre=_ONE_METRE * is_pressure)


CONVENTION = Convention(
    "HYCOM",
    recognised_by=["source=HYCOM", "MT Layer", "thknss"],
    names={"constant": "Date|bathymetry|[pquv]sc[xy]|pang"},
    levels=_levels,
    notes="Depths from `layer_thickness` or `thknss`, in metres or at 9806 Pa to the metre. "
    "NetCDF files only.",
)
