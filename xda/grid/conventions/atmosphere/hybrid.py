"""Hybrid levels whose coordinate is only a reference pressure, whichever model wrote them."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.grid.conventions.atmosphere.air import (
    HYBRID,
    PRESSURE,
    along,
    from_thickness,
    in_any_case,
    pressure_fields,
    surface_term,
)
from xda.grid.conventions.formulas import Recipe, Terms

_PASCALS = {"pa": 1, "hpa": 100, "mb": 100, "mbar": 100, "millibar": 100, "millibars": 100}
_NEAR_THE_TOP = 5.0  # Pa; of GEOS's layers, only the first few are this high


def layer_numbers(state: xr.Dataset, dim: str) -> np.ndarray | None:
    """Which of the whole column's layers a state holds, from 0 at the top, if `phalf` tells."""
    if dim != "pfull" or not {"pfull", "phalf"} <= state.variables.keys():
        return None
    edges = np.sort(state["phalf"].values)
    numbers = np.searchsorted(edges, state[dim].values) - 1
    return numbers if ((numbers >= 0) & (numbers < len(edges) - 1)).all() else None


def from_attributes(state: xr.Dataset, dim: str) -> Recipe | None:
    """The UFS and GEOS list the coefficients of the interfaces as global attributes."""
    a, b = (np.atleast_1d(_attribute(state, name, ())) for name in ("ak", "bk"))
    if not len(a) == len(b) > 1 or not a.dtype.kind == b.dtype.kind == "f":
        return None
    if b[0] > b[-1]:
        a, b = a[::-1], b[::-1]
    numbers = layer_numbers(state, dim) if state.sizes.get("phalf") == len(a) else None
    if dim != "phalf":
        a, b = ((each[1:] + each[:-1].astype(float)) / 2 for each in (a, b))
    if numbers is None and len(a) == state.sizes[dim]:
        numbers = state[dim].values.argsort().argsort()
    if numbers is None:
        return None

    def pressures(t: Terms) -> tuple[Any, Any]:
        return xr.Variable(dim, a[numbers]) + xr.Variable(dim, b[numbers]) * t["ps"], t["ps"]

    terms = surface_term(state, "ps") or {"ps": "ps"}
    return Recipe(dim, replace(HYBRID, needs="ps", evaluate=pressures), terms)


def model_top(state: xr.Dataset) -> float:
    """The pressure above the first layer, in pascals. GEOS's is 1 unless the file says."""
    top = np.ravel(_attribute(state, "ptop", 1.0))
    return float(top[0]) if top.dtype.kind in "fiu" else 1.0


def behind_nominal(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    """The true pressures along a dimension, if its coordinate shows signs of being nominal."""
    axis = state.variables.get(dim)
    scale = None if axis is None else _PASCALS.get(str(axis.attrs.get("units")).lower())
    if axis is None or axis.ndim != 1 or axis.dtype.kind not in "fiu" or scale is None:
        return
    nominal = axis.values * float(scale)
    low = nominal[nominal >= 1e4] / 2500
    if np.allclose(low, low.round(), rtol=0, atol=1e-3):
        return  # Output on pressure levels lies at round ones, and may keep the model's labels.
    surface = surface_term(state, "ps")
    found = [
        Recipe(dim, PRESSURE, {"p": name, **surface}) for name in pressure_fields(state, "PL", dim)
    ]
    found += filter(None, [from_attributes(state, dim)])
    listed = in_any_case(state, "ak bk")
    whole = len(listed) == 2 and all(state[name].shape == (axis.size + 1,) for name in listed)
    downward = (np.diff(nominal) > 0).all()
    if whole and downward and state[listed[1]][0] < state[listed[1]][-1]:
        found.append(Recipe(dim, HYBRID, {"ap": listed[0], "b": listed[1], "ps": "ps", **surface}))
    thickness = along(state, "delp dpres", dim)
    if thickness and downward and nominal[0] < _NEAR_THE_TOP:
        found.append(Recipe(dim, from_thickness(model_top(state)), {"thickness": thickness[0]}))
    labels = " ".join(str(value) for value in axis.attrs.values())
    labelled = re.search(r"hybrid|sigma|\beta\b|model.l(evel|ayer)", labels, re.I)
    if not found and (whole or thickness or labelled or along(state, "hybm hybi", dim)):
        terms = {"ap": "ak", "b": "the bk of these levels", "ps": "ps", **surface}
        found.append(Recipe(dim, HYBRID, terms))  # it says what is missing
    yield from found


def _attribute(state: xr.Dataset, name: str, default: Any) -> Any:
    return state.attrs.get(name, state.attrs.get(name.upper(), default))
