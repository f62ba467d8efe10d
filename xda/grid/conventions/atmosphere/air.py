"""What the families of atmosphere models share: surfaces, and simple formulas for levels."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import warn
from xda.grid.conventions.formulas import FORMULAS, Formula, Recipe, Terms
from xda.grid.conventions.layers import DEPTHS, MIDDLES, middles
from xda.grid.earth import GRAVITY
from xda.grid.units import convertible

# The standard names of what describes the surface, then its names in models that give none.
_SURFACE = {
    "pressure": ("surface_air_pressure", "PS ps aps sp SP pressfc pres_sfc surface_pressure PSFC"),
    "altitude": ("surface_altitude", "HGT hgtsfc zsurf HSURF topography_c ter orog"),
    "geopotential": ("surface_geopotential", "PHIS phis geosp"),
}

HYBRID = FORMULAS["atmosphere_hybrid_sigma_pressure_coordinate"]
FIXED_HEIGHT = Formula("height", "z", "z orog", lambda t: (t["z"], t.get("orog", np.nan)))
MOVING_HEIGHT = replace(FIXED_HEIGHT, predicted="z")
PRESSURE = Formula(
    "pressure",
    "p",
    "p base ps",
    lambda t: (t["p"] + t.get("base", 0.0), t.get("ps", np.nan)),
    predicted="p ps",
)


def surface_variables(state: xr.Dataset, what: str) -> list[str]:
    """The variables that may hold the surface's "pressure", "altitude" or "geopotential"."""
    standard, usual = _SURFACE[what]
    marked = [n for n, v in state.variables.items() if v.attrs.get("standard_name") == standard]
    # Altitudes keep their case, as NCEP's `hgt` is a field of levels.
    named = present(state, usual) if what == "altitude" else in_any_case(state, usual)
    return [*map(str, marked), *named]


def surface_term(state: xr.Dataset, term: str) -> dict[str, str]:
    """The term "ps", "orog" or "phis", if the state has a variable for it."""
    what = {"ps": "pressure", "orog": "altitude", "phis": "geopotential"}[term]
    return dict(zip([term], surface_variables(state, what), strict=False))


def ground_term(state: xr.Dataset) -> dict[str, str]:
    """The term "orog", or else "phis", if the state has a variable for either."""
    return surface_term(state, "orog") or surface_term(state, "phis")


def is_pressure(variable: xr.Variable | xr.DataArray) -> bool:
    return convertible(str(variable.attrs.get("units") or "1"), "Pa")


def present(state: xr.Dataset, names: str) -> list[str]:
    return [name for name in names.split() if name in state.variables]


def in_any_case(state: xr.Dataset, names: str) -> list[str]:
    """As `present`, then those in the other letter case, which tools change. Not single letters."""
    others = (f"{name.lower()} {name.upper()}" for name in names.split() if len(name) > 1)
    return list(dict.fromkeys(present(state, " ".join([names, *others]))))


def along(state: xr.Dataset, names: str, dim: str) -> list[str]:
    """Those of some names that are variables along a dimension."""
    return [name for name in in_any_case(state, names) if dim in state.variables[name].dims]


def pressure_fields(state: xr.Dataset, names: str, dim: str) -> list[str]:
    """Those of some short names along a dimension that are pressures, or as given and unitless."""
    return [
        name
        for name in along(state, names, dim)
        if is_pressure(state[name]) or (name in names.split() and "units" not in state[name].attrs)
    ]


def from_thickness(top: float | None) -> Formula:
    """Pressure from the layers' thicknesses, summed down from `top` pascals, if that is known."""

    def pressures(t: Terms) -> tuple[Any, Any]:
        if top is None:
            warn(
                "The state does not hold the pressure at the model's top, so its layers are summed "
                "from 0 and every level is short by that pressure. Add fv_core.res.nc to mesh=."
            )
        total = t["thickness"].sum(t["k"].dims[0], skipna=False)
        return (top or 0.0) + middles(t)[0], (top or 0.0) + total

    return replace(MIDDLES, kind="pressure", evaluate=pressures)


def _ground(t: Terms) -> Any:
    return t["phis"] / GRAVITY if "phis" in t else t.get("orog", np.nan)


def soil_depths(state: xr.Dataset, name: str, thickness: str, dim: str) -> Iterator[Recipe]:
    """The middles of soil layers, where a variable holds their depths."""
    if name in state.variables and dim in state.variables[name].dims:
        yield Recipe(dim, DEPTHS, {"depth": name}, (thickness,), in_soil=True)


def height_fields(state: xr.Dataset, names: str, dim: str, layers: str = "") -> Iterator[Recipe]:
    """Heights that a model diagnoses, over its ground. Interfaces take those of their `layers`."""
    formula = replace(MOVING_HEIGHT, evaluate=lambda t: (t["z"], _ground(t)))
    for name in along(state, names, dim) or along(state, names, layers):
        yield Recipe(dim, formula, {"z": name, **ground_term(state)})


def _stacked(t: Terms) -> tuple[Any, Any]:
    thickness, dim = abs(t["thickness"]), t["k"].dims[0]  # FV3 counts it downward, so negative
    above_ground = thickness.sum(dim, skipna=False) - thickness.cumsum(dim) + thickness / 2
    return _ground(t) + above_ground, _ground(t)


# Layers from the top down, whose heights are their thicknesses summed up from the ground.
STACKED = replace(MIDDLES, kind="height", dimensional="thickness orog", evaluate=_stacked)
