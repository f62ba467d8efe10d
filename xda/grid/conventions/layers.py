"""Depths from the thicknesses of layers, for models whose layers move."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from xda.grid.conventions.formulas import Formula, Recipe, Terms

_LIGHTEST_WATER = 900.0  # kg/m³; a coordinate that starts above this is a density


def middles(t: Terms) -> tuple[Any, Any]:
    # An analysis may leave a thin layer below zero, which must not reverse the levels' order.
    thickness = np.maximum(t["thickness"], 0.0)
    return thickness.cumsum(t["k"].dims[0]) - thickness / 2, 0.0


def interfaces_from(layers: str) -> Formula:
    def evaluate(t: Terms) -> tuple[Any, Any]:
        thickness = np.maximum(t["thickness"], 0.0)
        bottoms = thickness.cumsum(layers).where(thickness.notnull())
        return relabelled(bottoms.pad({layers: (1, 0)}, constant_values=0.0), layers, t), 0.0

    return Formula("depth", "thickness", "thickness", evaluate, "thickness", summed="thickness")


MIDDLES = Formula("depth", "thickness", "thickness", middles, "thickness", summed="thickness")


def relabelled(values: xr.Variable, dim: Hashable, t: Terms) -> xr.Variable:
    """`values`, with `dim` renamed to the dimension of the levels that are being computed."""
    return xr.Variable([t["k"].dims[0] if d == dim else d for d in values.dims], values.data)


def from_thickness(
    state: xr.Dataset, dim: str, name: str, layers: str, formula: Formula = MIDDLES
) -> Iterator[Recipe]:
    """The recipe for `dim`, which is `layers` or their interfaces, if the state has `name`."""
    if name not in state.variables or layers not in state.variables[name].dims:
        return
    if not starts_at_surface(state, layers):
        return
    if dim == layers:
        yield Recipe(dim, formula, {"thickness": name})
    elif state.sizes[dim] == state.sizes[layers] + 1:
        yield Recipe(dim, interfaces_from(layers), {"thickness": name}, along=layers)


def starts_at_surface(state: xr.Dataset, dim: str) -> bool:
    """Whether no layers have been cut out, as far as their coordinate and its bounds tell."""
    if dim not in state.variables or state.variables[dim].dtype.kind not in "fiu":
        return True
    axis = state.variables[dim]
    bounds = state.variables.get(axis.attrs.get("bounds", axis.encoding.get("bounds")))
    if bounds is not None and bounds.shape == (axis.size, 2):
        tops, bottoms = bounds.values.T
        return bool(np.allclose(tops, [0, *bottoms[:-1]], atol=0.01))
    nominal = abs(axis.values)
    if nominal.size < 2:
        return False
    return bool(nominal[0] > _LIGHTEST_WATER or nominal[0] <= nominal[1] - nominal[0])
