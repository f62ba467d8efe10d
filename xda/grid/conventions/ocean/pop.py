"""POP: a B grid whose points all share their dimensions, with lengths in centimetres."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xda.grid.conventions.base import Convention
from xda.grid.conventions.formulas import Formula, Recipe, Terms
from xda.grid.conventions.layers import DEPTHS, profile


def _partial_cells(t: Terms) -> tuple[Any, Any]:
    """The deepest wet cell ends at the sea floor. Only ratios to `dz` are used, in any unit."""
    if "floor" in t:
        share = (t["floor"] - t["z"]) / t["dz"] + 0.5
    elif "cells" in t:
        share = t["cells"] / t["dz"]
    else:
        share = xr.where(t["k"] == t["count"], t["bottom"] / t["dz"], 1.0)
    closed = (1 - np.minimum(share, 1.0)).where(share > 1e-3, 0.0)
    return t["depth"] * (1 - closed * t["dz"] / t["z"] / 2), 0.0


_PARTIAL = Formula("depth", "depth z dz", "depth", _partial_cells)
_BOTTOMS = ({"cells": "DZT"}, {"bottom": "DZBC", "count": "KMT"}, {"floor": "HT"})


def _unit(variable: xr.Variable) -> str:
    return str(variable.attrs.get("units")).removesuffix("s")


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    held = state.variables
    z = profile(state, "z_t", dim)
    if z is None or not CONVENTION.recognises(state):
        return
    dz = profile(state, "dz", dim)
    if dz is not None and _unit(held["dz"]) == _unit(held["z_t"]):
        whole = np.allclose(dz.cumsum(), z + dz / 2)
        for terms in _BOTTOMS:
            if all(name in held for name in terms.values()) and (whole or "count" not in terms):
                yield Recipe(dim, _PARTIAL, {"depth": "z_t", "z": "z_t", "dz": "dz", **terms})
    if dim != "z_t":  # a restart's levels have no coordinate
        yield Recipe(dim, DEPTHS, {"depth": "z_t"})


CONVENTION = Convention(
    "POP",
    recognised_by=["KMT", "TLONG TLAT"],
    names={
        "longitude": "[TU]LONG",
        "latitude": "[TU]LAT",
        "constant": "KM[TU]|REGION_MASK|[TU]AREA|H[TU]|HT[NE]|HU[SW]|D[XYZ][TU]|DZBC|ANGLET?|dzw?",
    },
    generic_names={
        "other_point": "KMU|ULONG|ULAT|([UV](VEL2?|BTROP)|GRADP[XY])(_CUR|_OLD)?|S[UV]|TAU[XY]2?",
        "geometry": "z_t|dz|HT|DZT|DZBC",
    },
    point_offsets={"other": (1, 1)},
    floor_counts={"KMT": 0, "KMU": 0},
    floor_dims=dict.fromkeys(("z_t", "z_t_150m", "z_w", "z_w_top", "z_w_bot", "k"), 0),
    mesh_dims={"nlon": "i", "nlat": "j", "z_t": "k"},
    levels=_levels,
    notes="Land and the sea floor from `KMT` and `KMU`, and partial bottom cells from `DZT`, "
    "`DZBC` or `HT`. Both velocities lie at `ULONG` and `ULAT`. A restart takes a history file as "
    "its mesh.",
)
