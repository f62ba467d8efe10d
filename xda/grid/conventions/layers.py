"""Depths from the thicknesses of layers, and what a selection of those layers does to them."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xda.errors import warn
from xda.grid.conventions.formulas import Formula, Recipe, Terms
from xda.grid.units import conversion, convertible

NUMBERS = "{}_layer_number"  # along a vertical dimension, each level's place in the whole column
_LIGHTEST_WATER = 900.0  # kg/m³; a coordinate that starts above this is a density
_STEEPEST = 2.5  # no model's layers are this many times thicker than those just above

Stack = Literal["whole", "reversed", "cut", "unknown"]


def middles(t: Terms) -> tuple[Any, Any]:
    # An analysis may leave a thin layer below zero, which must not reverse the levels' order.
    thickness = np.maximum(t["thickness"], 0.0)
    return thickness.cumsum(t["k"].dims[0]) - thickness / 2, 0.0


def interfaces_from(layers: str) -> Formula:
    def evaluate(t: Terms) -> tuple[Any, Any]:
        thickness = np.maximum(t["thickness"], 0.0)
        bottoms = thickness.cumsum(layers).where(thickness.notnull())
        return relabelled(bottoms.pad({layers: (1, 0)}, constant_values=0.0), layers, t), 0.0

    return replace(MIDDLES, evaluate=evaluate)


MIDDLES = Formula("depth", "thickness", "thickness", middles, "thickness", summed="thickness")
DEPTHS = Formula("depth", "depth", "depth", lambda t: (abs(t["depth"]), 0.0))


def profile(state: xr.Dataset, name: str, dim: str) -> np.ndarray | None:
    """A constant along just this dimension, of which each member's file may have brought a copy."""
    variable = state.variables.get(name)
    if variable is None or set(variable.dims) - {"member"} != {dim}:
        return None
    return variable.isel(member=0, missing_dims="ignore").values


def relabelled(values: xr.Variable, dim: Hashable, t: Terms) -> xr.Variable:
    """`values`, with `dim` renamed to the dimension of the levels that are being computed."""
    return xr.Variable([t["k"].dims[0] if d == dim else d for d in values.dims], values.data)


def from_thickness(
    state: xr.Dataset, dim: str, name: str, layers: str, tops: str = "", per_metre: float = 0.0
) -> Iterator[Recipe]:
    """The recipe for `dim`, which is `layers` or their interfaces, if the state has `name`.

    `tops` is the coordinate of the interfaces. A thickness that is no length gives `per_metre`.
    """
    if name not in state.variables or layers not in state.variables[name].dims:
        return
    stack = stack_of(state, layers, name, tops, per_metre)
    if dim != layers and (state.sizes[dim] != state.sizes[layers] + 1 or stack == "reversed"):
        stack = "cut"
    if stack == "cut":
        yield _without_sum(state, dim, name)
        return
    formula = MIDDLES if dim == layers else interfaces_from(layers)

    def evaluate(t: Terms) -> tuple[Any, Any]:
        if stack == "unknown":
            warn(
                f"The state has only {state.sizes[layers]} of its file's layers along {layers!r}. "
                f"Depths are summed from {name!r}, which is right only if these are the top ones. "
                "Keep every layer, or name a field of depths with vertical=."
            )
        thickness = t["thickness"] / (per_metre or 1.0)
        depths = formula.evaluate({**t, "thickness": thickness})[0]
        return np.maximum(thickness, 0.0).sum(layers) - depths if stack == "reversed" else depths, 0

    scaled = replace(formula, evaluate=evaluate, dimensional="" if per_metre else "thickness")
    yield Recipe(dim, scaled, {"thickness": name}, along="" if dim == layers else layers)


def _without_sum(state: xr.Dataset, dim: str, name: str) -> Recipe:
    """The nominal depths with a warning, or else a recipe that says what it lacks."""
    if not _metres(state.variables.get(dim)):
        return Recipe(dim, DEPTHS, {"depth": f"every layer of {name!r} from the surface down"})

    def evaluate(t: Terms) -> tuple[Any, Any]:
        warn(
            f"Layers are missing along {dim!r}, so {name!r} cannot be summed and the nominal "
            f"depths are used. Keep every layer from the surface down, or give vertical={dim!r}."
        )
        return DEPTHS.evaluate(t)

    return Recipe(dim, replace(DEPTHS, evaluate=evaluate), {"depth": dim})


def layer_numbers(state: xr.Dataset, dim: str, tops: Iterable[str] = ()) -> np.ndarray | None:
    """Each level's place in the model's whole column, from 0, if the state tells.

    One of the coordinates `tops` may list the interfaces, which a selection of layers leaves whole.
    """
    if NUMBERS.format(dim) in state.variables:
        return state.variables[NUMBERS.format(dim)].values.astype(int)
    levels = _axis(state, dim)
    if levels is None:
        return None
    axis = state.variables[dim]
    if axis.attrs.get("units") == "layer" and (levels % 1 == 0).all():
        return levels.astype(int) - 1
    for name in tops:
        edges = _axis(state, name) if name != dim else None
        if edges is None or len(edges) < len(levels) or not (np.diff(edges) > 0).all():
            continue
        if edges[0] == 0 or not (_metres(axis) or "units" not in axis.attrs):
            numbers = np.searchsorted(edges, levels * (1 + 1e-6), "right") - 1
            if numbers.min() >= 0 and len(set(numbers)) == len(numbers):
                return numbers
    return None


def stack_of(
    state: xr.Dataset, dim: str, thickness: str = "", tops: str = "", per_metre: float = 0.0
) -> Stack:
    """Whether the state holds every layer from the surface down to its deepest, and in what order.

    It is "unknown" if layers were selected, but nothing tells which.
    """
    size, levels = state.sizes[dim], _axis(state, dim)
    numbers = layer_numbers(state, dim, [tops])
    axis = state.variables.get(dim)
    if numbers is None and levels is not None and axis is not None and not _metres(axis):
        counted = axis.dtype.kind in "iu" and levels.min() < _LIGHTEST_WATER
        if counted or np.array_equal(np.sort(levels), np.arange(size) + 1):
            numbers = levels - min(levels.min(), 1)
    upward = levels is not None and size > 1 and bool((np.diff(levels) < 0).all())
    if numbers is not None:
        if np.array_equal(numbers, np.arange(size)):
            return "whole"
        return "reversed" if np.array_equal(numbers[::-1], np.arange(size)) else "cut"
    order: Stack = "reversed" if upward else "whole"
    if levels is not None and axis is not None:
        unlabelled = "units" not in axis.attrs and levels.min() < _LIGHTEST_WATER
        if _metres(axis) or unlabelled:
            if _has_gaps(state, dim, thickness, upward, per_metre):
                return "cut"
            if not unlabelled:
                return order
    held = axis if axis is not None else state.variables.get(thickness)
    return "unknown" if held is not None and _was_longer(held, dim) else order


def _was_longer(variable: xr.Variable, dim: str) -> bool:
    """By the shape in its file, which xarray remembers. Leading dimensions come and go."""
    stored = variable.encoding.get("original_shape", ())
    place = variable.dims.index(dim) - variable.ndim
    if -place > len(stored):
        return False
    return variable.sizes[dim] not in stored or stored[place] not in variable.shape


def _has_gaps(state: xr.Dataset, dim: str, thickness: str, upward: bool, per_metre: float) -> bool:
    """Whether nominal depths show that the top layers, or some between, are missing."""
    axis, down = state.variables[dim], slice(None, None, -1 if upward else 1)
    bounds = state.variables.get(axis.attrs.get("bounds", axis.encoding.get("bounds")))
    if bounds is not None and bounds.shape == (axis.size, 2):
        tops, bottoms = np.sort(abs(bounds.values))[down].T
        return not np.allclose(tops, [0, *bottoms[:-1]], atol=0.01)
    nominal = abs(axis.values[down]) * (_metres(axis) or 1.0)
    # Each depth is about the middle of its layer, which gives the thicknesses one after another.
    implied = [2 * nominal[0]]
    for step in np.diff(nominal):
        implied.append(2 * step - implied[-1])
    if (np.diff(nominal) <= 0).any() or min(implied[:2]) <= 0:
        return True
    # Without its top layers, the first seems too thick. After a gap, another does.
    suspects = [0] if axis.size == 1 or implied[0] > 1.25 * implied[1] else []
    suspects += [k for k in range(1, axis.size) if implied[k] > _STEEPEST * implied[k - 1]][:1]
    if not suspects or thickness not in state.variables:
        return bool(suspects)
    held = state.variables[thickness]
    layers = held.isel({dim: np.arange(axis.size)[down][suspects]}).to_base_variable()
    thickest = layers.max([d for d in held.dims if d != dim]).values
    return bool(
        (thickest / (per_metre or _metres(held) or 1) < 0.7 * np.take(implied, suspects)).any()
    )


def _axis(state: xr.Dataset, dim: str) -> np.ndarray | None:
    axis = state.variables.get(dim)
    if axis is None or axis.ndim != 1 or axis.dtype.kind not in "fiu":
        return None
    return abs(axis.values.astype(float))


def _metres(variable: xr.Variable | None) -> float:
    """The metres in a variable's unit; 0 if it is no length."""
    units = "" if variable is None else str(variable.attrs.get("units", ""))
    return conversion(units, "m")[0] if units and convertible(units, "m") else 0.0
