"""Horizontal length scales that vary in space or with direction, and the correlation they give.

Each point has an ellipse S = diag(Lx², Ly²) in its own east and north. With M = (S_i + S_j) / 2,

    correlation = |S_i|^(1/4) |S_j|^(1/4) |M|^(-1/2) exp(-d' M^-1 d)

which is the overlap of two Gaussian kernels, and is exp(-(d/L)²) where all lengths are L. On the
sphere, the ellipses are carried to each other along the great circle, and d is the chord.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from xda.covariance.sampler import require_alignment
from xda.errors import SettingsError
from xda.grid.horizontal.space import Space, Sphere
from xda.grid.labels import attribute
from xda.grid.layout import Field, Layout
from xda.kernels.spatial.points import blank_fills


@dataclass(frozen=True, eq=False)
class Lengths:
    """East-west and north-south lengths (rows or 1, columns), in the units of points.

    They are NaN where none is needed, and `y` is None where it equals `x`.
    """

    x: np.ndarray
    y: np.ndarray | None = None

    def ellipses(self, space: Space, points: np.ndarray, row: int = 0) -> np.ndarray:
        """Both lengths (2, columns) on one row."""
        row = row if len(self.x) > 1 else 0
        return _ellipses(space, points, self.x[row], None if self.y is None else self.y[row])


def lengths_of(
    layout: Layout, field: Field, x: Any, y: Any, wet: np.ndarray | None
) -> float | Lengths:
    """A variable's `length` and `meridional_length`, which must cover `wet` (rows, columns)."""
    if y is None and not isinstance(x, xr.DataArray):
        return layout.space.length(x)
    if y is not None and (x is None or len(layout.space.axes) != 2):
        raise SettingsError(
            f"meridional_length needs a `length` for {field.name!r} too, and two horizontal axes."
        )
    given = {"length": x} if y is None else {"length": x, "meridional_length": y}
    each = []
    for purpose, value in given.items():
        values = _values(layout, field, value, purpose)
        lacking = np.isnan(values).all() if wet is None else np.isnan(values) & wet
        if np.any(lacking):
            where = "" if wet is None else f" at {np.count_nonzero(lacking):,} of its points"
            raise SettingsError(
                f"The {purpose} of {field.name!r} is missing or not positive{where}. Fill the gaps."
            )
        each.append(values)
    both = np.stack(np.broadcast_arrays(*each))
    needed = ~np.isnan(both).any(axis=0)
    if wet is not None:
        needed &= wet if len(needed) > 1 else wet.any(axis=0)
    both = np.where(needed, both, np.nan)
    longest = np.fmax.reduce(both, axis=1, keepdims=True)
    return Lengths(*(both if (both < longest).any() else longest))


def _values(layout: Layout, field: Field, given: Any, purpose: str) -> np.ndarray:
    """(rows or 1, columns), in the units of points, and NaN where they are no lengths."""
    if not isinstance(given, xr.DataArray):
        return np.full((1, field.grid.size), layout.space.length(given))
    units = attribute(given.variable, "units")
    if given.dtype.kind not in "fiu" or (isinstance(layout.space, Sphere) and not units):
        raise SettingsError(f"A field of {purpose} needs numbers, and `units` such as 'km'.")
    if layout.member in given.dims:
        raise SettingsError(f"{purpose} for {field.name!r} cannot vary along {layout.member!r}.")
    variables, dims, own = layout.template.variables, set(given.dims), field
    if not dims <= set(field.dims):  # it may lie on another of the staggered grids
        others = (layout.field(n) for n in layout.floating if dims <= set(variables[n].dims))
        own = next((f for f in others if dims <= set(f.grid.dims)), field)
    require_alignment(given, layout.template, own.name, purpose)
    values = np.array(layout.arrange(given.variable, own)[0], float, order="C")
    blank_fills(values.reshape(-1))
    rows = own.row_shape if dims & set(own.rows) else (1,) * len(own.rows)
    values = np.broadcast_to(values, (*rows, *own.grid.shape)).reshape(-1, own.grid.size)
    values = np.where(values > 0, values * layout.space.length(f"1 {units}"), np.nan)
    if own.grid is field.grid:
        return values
    source, target = (layout.space.embed(f.grid.positions) for f in (own, field))
    known = np.isfinite(values[0]) & np.isfinite(source).all(axis=1)
    nearest = layout.space.tree(source[known]).query(np.nan_to_num(target))[1]
    return np.append(values[0, known], np.nan)[None, nearest]


def _ellipses(space: Space, points: np.ndarray, x: np.ndarray, y: np.ndarray | None) -> np.ndarray:
    """A pole has no east, so within about a length of it the ellipse becomes a circle."""
    if y is None or not isinstance(space, Sphere):
        return np.stack([x, x if y is None else y])
    kept = -np.expm1(-(points[:, 0] ** 2 + points[:, 1] ** 2) / np.maximum(x, y) ** 2)
    stretch = (x / y) ** (kept / 2)
    return np.sqrt(x * y) * np.stack([stretch, 1 / stretch])


def offsets(space: Space, points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The way (axes, ...) from points (..., k) to others, along each axis of the space.

    On the sphere it has the chord's length, and the bearing in which the great circle sets out.
    """
    gap = others - points
    if not isinstance(space, Sphere):
        period = np.where(space.box > 0, space.box, np.inf)
        return np.moveaxis(gap - space.box * np.rint(gap / period), -1, 0)
    (x, y, z), (dx, dy, dz) = np.moveaxis(points, -1, 0), np.moveaxis(gap, -1, 0)
    lon = np.arctan2(y, x)
    cos, sin = np.cos(lon), np.sin(lon)
    bearing = np.arctan2(dz * np.hypot(x, y) - z * (cos * dx + sin * dy), cos * dy - sin * dx)
    return np.sqrt(dx**2 + dy**2 + dz**2) * np.stack([np.cos(bearing), np.sin(bearing)])


class VaryingGaussian:
    """The nominal correlation between any points, each with the lengths of its nearest column."""

    def __init__(self, space: Space, points: np.ndarray, lengths: Lengths) -> None:
        known = np.isfinite(points).all(axis=1) & np.isfinite(lengths.x[0])
        self.space, self._points = space, points[known]
        self._x, self._y = lengths.x[0, known], None if lengths.y is None else lengths.y[0, known]

    def __call__(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """(len(points), len(others))."""
        (x1, y1), (x2, y2) = self._at(points)[..., None], self._at(others)[:, None]
        out = offsets(self.space, points[:, None], others[None])
        square = (out**2).sum(axis=0)
        if self._y is None:
            mean = (x1**2 + x2**2) / 2
            return (x1 * x2 / mean) ** (len(out) / 2) * np.exp(-square / mean)
        # M in axes along and across the way between the two points.
        back, along, across, mixed = offsets(self.space, others[None], points[:, None]), 0, 0, 0
        for (east, north), x, y in ((out, x1, y1), (back, x2, y2)):
            bearing = np.arctan2(north, east)
            cos, sin = np.cos(bearing), np.sin(bearing)
            along = along + ((x * cos) ** 2 + (y * sin) ** 2) / 2
            across = across + ((x * sin) ** 2 + (y * cos) ** 2) / 2
            mixed = mixed + (y**2 - x**2) * cos * sin / 2
        area = along * across - mixed**2
        return np.sqrt(x1 * y1 * x2 * y2 / area) * np.exp(-square * across / area)

    def _at(self, points: np.ndarray) -> np.ndarray:
        nearest = self._tree.query(np.nan_to_num(points))[1]
        y = None if self._y is None else self._y[nearest]
        return _ellipses(self.space, points, self._x[nearest], y)

    @cached_property
    def _tree(self) -> cKDTree:
        return self.space.tree(self._points)
