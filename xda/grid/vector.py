"""The analysed variables as one flat vector, for methods that work with matrices."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.grid.layout import Arrays, Field, Layout
from xda.grid.unchecked import with_values
from xda.kernels.spatial.points import blank_fills


class StateVector:
    """Variables in the Dataset's order, each flattened in the C order of its own dimensions.

    The member dimension is left out and masked points are included. A user's matrix has this order.
    """

    def __init__(self, layout: Layout, fields: Iterable[Field], sort: bool = True) -> None:
        """Without `sort`, the fields keep their order, such as that of an earlier state."""
        self.layout, variables = layout, layout.template.variables
        self.fields = list(fields)
        if sort:
            self.fields.sort(key=lambda field: list(variables).index(field.name))
        self.slices: dict[str, slice] = {}
        self.size = 0
        self._axes: dict[str, list[int]] = {}  # of the plain array, in the variable's own order
        self._positions: dict[str, np.ndarray] = {}
        self._blanks: dict[int, xr.Dataset] = {}
        for field in self.fields:
            own = [str(dim) for dim in variables[field.name].dims if dim != layout.member]
            self._axes[field.name] = [0, *(1 + field.dims.index(dim) for dim in own)]
            self.slices[field.name] = slice(self.size, self.size + math.prod(field.shape))
            self.size += math.prod(field.shape)

    def flatten(self, field: Field, array: Any) -> Any:
        """A plain array (m, *field.shape) as (m, its part of the vector)."""
        return array.transpose(self._axes[field.name]).reshape(len(array), math.prod(field.shape))

    def unflatten(self, field: Field, part: Any) -> Any:
        """The inverse of `flatten`."""
        axes = self._axes[field.name]
        own = part.reshape(len(part), *(field.shape[axis - 1] for axis in axes[1:]))
        return own.transpose([axes.index(axis) for axis in range(len(axes))])

    def positions(self, field: Field) -> np.ndarray:
        """Where each point of a field's plain array lies in the vector: (*field.shape)."""
        if field.name not in self._positions:
            part = self.slices[field.name]
            places = self.unflatten(field, np.arange(part.start, part.stop)[None])
            self._positions[field.name] = places[0, ...].copy()
        return self._positions[field.name]

    def pack(self, arrays: Arrays | Mapping[str, Any]) -> np.ndarray:
        """(members, size) in float64 and in memory. Missing values stay as they are."""
        parts = [self.flatten(field, np.asarray(arrays[field.name])) for field in self.fields]
        return np.concatenate(parts, axis=1, dtype=float)

    def unpack(self, matrix: np.ndarray) -> dict[str, np.ndarray]:
        """Plain arrays (m, *field.shape), as views of `matrix` (m, size) or (size,)."""
        matrix = np.atleast_2d(matrix)
        return {f.name: self.unflatten(f, matrix[:, self.slices[f.name]]) for f in self.fields}

    def valid(self, arrays: Arrays) -> np.ndarray:
        """(size,) whether a point is unmasked and holds a number in every member."""
        values = self.pack(arrays)
        blank_fills(values.reshape(-1))
        valid = np.isfinite(values).all(axis=0)
        for field in self.fields:
            if (mask := arrays.mask(field)) is not None:
                wet = np.asarray(mask).astype(bool).all(axis=0)
                wet = np.broadcast_to(wet, (1, *field.shape))
                valid[self.slices[field.name]] &= self.flatten(field, wet)[0]
        return valid

    def perturbations(self, like: xr.Dataset, matrix: np.ndarray) -> xr.Dataset:
        """Rows (m, size) along `member` in float64, for the tangent about the single state `like`.

        Other floating-point variables are zero. Labels are made once for each m.
        """
        count = len(matrix)
        if count not in self._blanks:
            blank = self.ensemble(like, matrix)
            zeros = {name: np.zeros(blank.variables[name].shape) for name in self.layout.floating}
            self._blanks = {count: with_values(blank, zeros)}
        blank = self._blanks[count]
        shapes = {name: blank.variables[name].shape for name in self.slices}
        return with_values(
            blank, {n: matrix[:, p].reshape(shapes[n]) for n, p in self.slices.items()}
        )

    def ensemble(self, like: xr.Dataset, matrix: np.ndarray) -> xr.Dataset:
        """An ensemble with a member for each row of `matrix` (m, size), however many there are.

        Its other floating-point variables are those of `like`, or of its first member.
        """
        layout, count = self.layout, len(matrix)
        member = layout.member or "member"
        if member in like.dims:
            like = like.isel({member: np.zeros(count, int)})
        like, variables = like.drop_vars(member, errors="ignore"), {}
        for name in layout.floating:
            old = like.variables[name]
            sizes = {dim: size for dim, size in old.sizes.items() if dim != member}
            if name in self.slices:
                values = matrix[:, self.slices[name]].reshape(count, *sizes.values())
                dims = (member, *sizes)
                variables[name] = xr.Variable(dims, values.astype(old.dtype), old.attrs)
                variables[name].encoding = old.encoding
            elif layout.member is None:
                variables[name] = old.set_dims({member: count, **sizes}).copy()
        return like.assign({**variables, member: np.arange(count)})


def difference_steps(values: np.ndarray, dtype: np.dtype | type = float) -> np.ndarray:
    """Steps for central differences about `values` of one variable, held in `dtype`."""
    size = np.abs(np.nan_to_num(values))
    typical = float(size.mean()) if size.any() else 1.0
    return float(np.finfo(dtype).eps) ** (1 / 3) * np.maximum(size, typical)
