"""GEOS: numbered layers from the top down, on latitudes and longitudes or on a cubed sphere."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xda.grid.conventions.atmosphere.air import (
    PRESSURE,
    along,
    from_thickness,
    height_fields,
    is_pressure,
    pressure_fields,
    surface_term,
)
from xda.grid.conventions.atmosphere.hybrid import model_top
from xda.grid.conventions.base import Convention
from xda.grid.conventions.formulas import Recipe


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim == "lev" and CONVENTION.recognises(state):
        if not is_pressure(state[dim]):
            yield from _pressures(state, dim)
        yield from height_fields(state, "H ZL", dim)


def _pressures(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    for name in pressure_fields(state, "PL", dim):
        yield Recipe(dim, PRESSURE, {"p": name, **surface_term(state, "ps")})
    # A sum from the top needs every layer above. GEOS-Chem numbers them from the ground.
    numbers = state[dim].values
    whole = np.array_equal(numbers, np.arange(len(numbers)) + (dim in state.variables))
    if whole and state[dim].attrs.get("positive") != "up":
        for name in along(state, "DELP", dim):
            yield Recipe(dim, from_thickness(model_top(state)), {"thickness": name})


CONVENTION = Convention(
    "GEOS",
    names={"constant": "PHIS|AREA|FR(LAND|LANDICE|LAKE|OCEAN)|contacts|anchor|AK|BK"},
    levels=_levels,
    recognised_by=[
        "nf Xdim Ydim",
        "DELP lev",
        "delp lev",
        "PL lev",
        "Source=GEOS",
        "Institution=Global.Modeling",
    ],
    notes="Cubed sphere along `nf`. Pressure from `PL`, or `DELP` summed from 1 Pa, or "
    "the attributes `ak` and `bk` where `lev` is a nominal pressure; height from `H` or `ZL`.",
    tried_on="a C12 history file on pressure levels",
)
