"""Moving what describes levels onto the points of a staggered variable, lazily."""

import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from os.path import commonprefix

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from xda.grid.conventions import conventions
from xda.grid.labels import is_time, marked_as, member_dimension, named_as
from xda.grid.stencil import axis_stencil, goes_round
from xda.grid.topology import neighbours


@dataclass(frozen=True, eq=False)
class Shift:
    """Point i along `target` lies `fraction[i]` of the way between two points along `source`.

    On a mesh there is no `fraction`, and it is the mean of all its points.
    """

    source: str
    target: str
    index: np.ndarray  # (n, 2), or on a mesh (n, most)
    fraction: np.ndarray | None  # (n,)


def shifted(variable: xr.Variable, steps: Sequence[Shift]) -> xr.Variable:
    for step in steps:
        dims = [step.target if dim == step.source else dim for dim in variable.dims]
        around = [xr.Variable(dims, variable.isel({step.source: i}).data) for i in step.index.T]
        if step.fraction is None:
            variable = sum(around[1:], around[0]) / len(around)
            continue
        low, high = around
        variable = low
        if step.fraction.any():
            between = low + (high - low) * xr.Variable(step.target, step.fraction)
            variable = between.fillna(low).fillna(high)  # beside land, the wet one serves alone
    return variable


def shifts(
    state: xr.Dataset, source: Sequence[Hashable], target: Collection[str], vertical: str
) -> list[Shift] | None:
    """The steps from dimensions `source` to those of `target`; None if they are unrelated."""
    member = member_dimension(state)
    own, free = (
        [str(d) for d in dims if d not in other and d != member and not is_time(state, d)]
        for dims, other in ((source, target), (target, source))
    )
    steps = []
    for dim in own:
        if on_mesh := next(filter(None, (_on_mesh(state, dim, other) for other in free)), None):
            steps.append(on_mesh)
            free.remove(on_mesh.target)
            continue
        placed = any(named_as(dim, role) for role in ("longitude", "latitude"))
        able = [other for other in free if not (placed and other == vertical)]
        likeness = {other: len(commonprefix([dim, other])) for other in able}  # noqa: RUF071
        best = [other for other in able if likeness[other] == max(likeness.values())]
        best = [other for other in best if other != vertical] or best
        step = _shift(state, dim, best[0], best[0] == vertical) if len(best) == 1 else None
        if step is not None:
            steps.append(step)
            free.remove(step.target)
        elif state.sizes[dim] > 1:
            return None
    return steps


def _on_mesh(state: xr.Dataset, source: str, target: str) -> Shift | None:
    if (index := neighbours(state, source, target)) is None:
        return _between_columns(state, source, target)
    # The first point stands in for those that are lacking, as beyond a coast.
    return Shift(source, target, np.where(index < 0, index[:, :1].clip(0), index), None)


def _between_columns(state: xr.Dataset, source: str, target: str) -> Shift | None:
    """CAM-SE's dynamics and physics each list their columns. One takes the nearest of the other."""
    names = {"ncol": ("lon", "lat"), "ncol_d": ("lon_d", "lat_d")}
    if {source, target} != names.keys():
        return None
    points = []
    for dim in (source, target):
        if not all(name in state.variables and state[name].dims == (dim,) for name in names[dim]):
            return None
        lon, lat = (np.radians(state[name].values.astype(float)) for name in names[dim])
        points.append(np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return Shift(source, target, cKDTree(points[0]).query(points[1], k=[1])[1], None)


def _stated_offset(dim: str) -> float | None:
    """Where a dimension starts, in families whose face i lies at or after centre i.

    Sizes cannot tell, since a subset of such a file may keep as many faces as centres.
    """
    for rule in (rule for each in conventions() for rule in each.staggered if rule.offset >= 0):
        if re.fullmatch(rule.pattern, dim):
            return rule.offset
        if dim == rule.centres:
            return 0.0
    return None


def _have_positions(state: xr.Dataset, *dims: str) -> bool:
    """Whether dimensions have coordinates that do more than count their points from 1."""
    if not all(dim in state and state[dim].dtype.kind == "f" for dim in dims):
        return False
    return not all(np.array_equal(state[dim], np.arange(state.sizes[dim]) + 1) for dim in dims)


def _shift(state: xr.Dataset, source: str, target: str, extend: bool) -> Shift | None:
    """With `extend`, the outermost points continue the last step instead of repeating the end."""
    old, new = state.sizes[source], state.sizes[target]
    if abs(old - new) > 1 or old < 2:
        return None
    if (offset := _stated_offset(target)) is not None:
        places = np.arange(new) + offset
    elif not extend and _have_positions(state, source, target):
        nodes, points = state[source].values * 1.0, state[target].values * 1.0
        period = float(state[source].attrs.get("modulo", 0))
        if named_as(source, "longitude") or marked_as(state.variables[source], "longitude"):
            period = 360.0 * goes_round(nodes)
        points = points if period else points.clip(nodes.min(), nodes.max())
        stencil = axis_stencil(nodes, points, period)
        return Shift(source, target, stencil.index, stencil.weight[:, 1])
    elif old != new:
        places = np.arange(new) + (old - new) / 2
    else:
        return None
    places = places if extend else places.clip(0, old - 1)
    low = np.floor(places).astype(int).clip(0, old - 1 - extend)
    return Shift(source, target, np.stack([low, np.minimum(low + 1, old - 1)], 1), places - low)
