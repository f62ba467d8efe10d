"""Bringing a mask onto the points of a variable that has none of its own."""

import re
from collections.abc import Hashable
from functools import reduce
from operator import and_

import numpy as np
import xarray as xr

from xda.grid.conventions import conventions, has_role, recognised
from xda.grid.labels import attribute, is_time, member_dimension
from xda.grid.vertical.coordinate import classify, is_vertical
from xda.grid.vertical.stagger import Shift, shifts


def grid_point(name: str, state: xr.Dataset | None = None) -> str:
    """The point of a cell that a name suggests: "u", "v", "t" for the centre, or "other".

    With `state`, its family's own names count too. On a B grid, both velocities are at "other".
    """
    for role, point in (("other_point", "other"), ("u", "u"), ("v", "v")):
        if has_role(name, role, state):
            return point
    for point in ("u", "v"):
        if re.fullmatch(rf"{point}(bar|os?|vel|_\w+)?|(mask|wet)_?{point}", name, re.IGNORECASE):
            return point
    if re.fullmatch(r"(mask_?|hfac)(psi|w|s)|wet_?(psi|w|c)", name, re.IGNORECASE):
        return "other"
    if state is not None and name in state.variables:
        listed = attribute(state.variables[name], "coordinates").split()
        points = {grid_point(n, state) for n in listed if n != name and has_role(n, "longitude")}
        if len(points) == 1:
            return points.pop()
        # NEMO's `depthu` tells too, but a mesh's mask of the centres may have been put on it.
        dims = () if has_role(name, "sea_mask") else state.variables[name].dims
        for point in ("u", "v"):
            if any(has_role(dim, point, state) for dim in dims):
                return point
    return "t"


def fits(mask: xr.Variable, variable: xr.Variable) -> bool:
    return not _foreign(mask, variable)


def _foreign(mask: xr.Variable, variable: xr.Variable) -> list[Hashable]:
    return [dim for dim in mask.dims if mask.sizes[dim] > 1 and dim not in variable.dims]


def onto_levels(state: xr.Dataset, wet: xr.Variable, variable: xr.Variable) -> xr.Variable:
    """A mask on the variable's levels. A surface field is valid wherever any level is."""
    source = [dim for dim in _foreign(wet, variable) if is_vertical(state, dim)]
    if len(source) != 1 or wet.ndim < 2:
        return wet
    dim = source[0]
    target = [d for d in variable.dims if d not in wet.dims and is_vertical(state, d)]
    if any(d in state and classify(str(d), state.variables[d]).kind == "pressure" for d in target):
        return wet  # the sea's levels say nothing of the air's
    extra = variable.sizes[target[0]] - wet.sizes[dim] if len(target) == 1 else None
    if extra == 1:  # an interface is wet if the layer on either side is
        above, below = (wet.pad({dim: pad}, constant_values=False) for pad in ((1, 0), (0, 1)))
        wet = above | below
    elif extra != 0:
        return wet.any([dim])
    return xr.Variable([target[0] if d == dim else d for d in wet.dims], wet.data)


def onto_faces(state: xr.Dataset, wet: xr.Variable, variable: xr.Variable) -> xr.Variable | None:
    """A mask of centres on faces with dimensions of their own; None if they are unrelated.

    A face is wet only if the cells on all its sides are.
    """
    member = member_dimension(state)
    source = _foreign(wet, variable)
    target = [str(d) for d in variable.dims if d not in wet.dims and d != member]
    target = [d for d in target if not (is_time(state, d) or is_vertical(state, d))]
    steps = shifts(state, source, target, "")
    if not steps or not all(map(_is_staggering, steps)):
        return None
    for step in steps:
        dims = [step.target if dim == step.source else dim for dim in wet.dims]
        index = step.index
        if step.fraction is not None:  # a point on a centre has that cell alone
            alone = np.stack([step.fraction > 0.99, step.fraction < 0.01], axis=1)
            index = np.where(alone, index[:, ::-1], index)
        wet = xr.Variable(dims, reduce(and_, (wet.isel({step.source: i}).data for i in index.T)))
    return wet


def _is_staggering(step: Shift) -> bool:
    """Whether a step leads to the faces of the same cells, and not to some other grid."""
    rules = (rule for each in conventions() for rule in each.staggered)
    if step.fraction is None or any(re.fullmatch(rule.pattern, step.target) for rule in rules):
        return True
    return bool(np.mean(abs(step.fraction - 0.5) < 0.25) >= 0.5)


def onto_point(state: xr.Dataset, wet: xr.Variable, point: str) -> xr.Variable:
    """A mask of centres at a point that shares their dimensions, where a family says how."""
    offsets = [c.point_offsets[point] for c in recognised(state) if point in c.point_offsets]
    if offsets and wet.ndim >= 2:
        for dim, offset in zip(wet.dims[-2:], offsets[0], strict=True):
            if offset:
                beside = (np.arange(wet.sizes[dim]) + offset).clip(0, wet.sizes[dim] - 1)
                wet = wet & wet.isel({dim: beside})
    return wet
