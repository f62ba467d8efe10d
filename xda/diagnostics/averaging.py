"""Averages of fields over groups of points, with masks and cell areas."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda.diagnostics.area import cell_areas
from xda.diagnostics.grouping import Coords, grouped, regions
from xda.errors import SettingsError, StateError, suggest
from xda.grid.labels import is_time, member_dimension
from xda.grid.layout import Field, Layout
from xda.grid.masks import MaskChoice, find_mask

Area = bool | str | xr.DataArray


def layout_of(state: xr.Dataset) -> Layout:
    """With no observations to say which axes are positions, any may be."""
    axes = [str(dim) for dim in state.dims if dim != "statistic"]
    return Layout(state, ["lon", "lat", "x", "y", *axes], mask=False)


def on_grid(given: xr.DataArray, state: xr.Dataset, what: str) -> xr.Variable:
    """An array's values, once its dimensions and labels are known to be the state's."""
    spare = [dim for dim, size in given.sizes.items() if dim not in state.dims and size == 1]
    given = given.squeeze(spare).reset_coords(drop=True)
    check_labels(given, state, state.sizes, what)
    return given.variable.to_base_variable()


def check_labels(given: xr.DataArray, state: xr.Dataset, sizes: Mapping, what: str) -> None:
    """Refuse an array that does not fit `sizes`, or has other labels along them than the state."""
    for dim, size in given.sizes.items():
        if size != sizes.get(dim, 1):
            raise StateError(f"{what} has {size} along {dim!r}, but the state has {dict(sizes)}.")
    for dim in sizes:
        if dim in given.coords and dim in state.variables:
            own, wanted = given[dim].values, state[dim].values
            if own.dtype.kind == "f" and wanted.dtype.kind in "fiu" and own.shape == wanted.shape:
                same = np.allclose(own, wanted, rtol=2e-7, atol=0, equal_nan=True)
            else:
                same = np.array_equal(own, wanted)
            if not same:
                raise StateError(f"{what} differs from the state in {dim!r}. Put it on that grid.")


class Averager:
    """The groups of one variable's points. A key that does not apply to it is passed over."""

    def __init__(
        self, state: xr.Dataset, name: str, keys: Mapping[str, Any], area: Area, mask: MaskChoice
    ) -> None:
        self._state, self._name = state, name
        skipped = (member_dimension(state), "statistic")
        self._dims = [str(dim) for dim in state.variables[name].dims if dim not in skipped]
        self._mask = find_mask(state, name, mask)
        self._area = self._areas(area)
        self._kept: list[str] = []  # dimensions of the variable
        self._order: list[str] = []  # dimensions of the result
        self._indicators: list[xr.Variable] = []  # 1 where a point is in a group
        self._coords: Coords = {}
        self.applied = {key for key, spec in keys.items() if self._add(key, spec)}

    @cached_property
    def _field(self) -> Field:
        return layout_of(self._state).field(self._name)

    def mean(self, values: xr.Variable) -> xr.DataArray:
        """The weighted mean in each group of the values that are not NaN."""
        weight = values.notnull() * 1.0
        for factor in (self._mask, self._area):
            if factor is not None:
                spare = {dim: 0 for dim in factor.dims if dim not in self._dims}
                weight = weight * factor.isel(spare).fillna(0)
        total, size = (self._sum(each) for each in (values.fillna(0) * weight, weight))
        names = {f"_{dim}": dim for dim in self._order if f"_{dim}" in total.dims}
        mean = (total / size.where(size > 0)).rename(names).transpose(*self._order)
        own = {
            key: coordinate.variable
            for key, coordinate in self._state.coords.items()
            if coordinate.dims and set(coordinate.dims) <= set(self._kept)
        }
        return mean.assign_coords(own | self._coords)

    def _sum(self, values: xr.Variable) -> xr.DataArray:
        summed = [dim for dim in self._dims if dim not in self._kept]
        needed = {dim for indicator in self._indicators for dim in indicator.dims}
        array = xr.DataArray(values.sum([d for d in summed if d not in needed], skipna=False))
        if not self._indicators:
            return array
        others = map(xr.DataArray, self._indicators)
        return xr.dot(array, *others, dim=[d for d in summed if d in needed], optimize=True)

    def _areas(self, area: Area) -> xr.Variable | None:
        if isinstance(area, bool):
            return cell_areas(self._state, self._field) if area else None
        if isinstance(area, str):
            if area not in self._state.variables:
                hint = suggest(area, self._state.variables)
                raise StateError(f"area: no variable {area!r}. {hint}")
            area = self._state[area]
        if not isinstance(area, xr.DataArray):
            raise SettingsError(f"area is True, False, a variable's name or a field, not {area!r}.")
        return self._fitted(area, "The cell area") if self._field.grid.dims else None

    def _fitted(self, given: xr.DataArray, what: str) -> xr.Variable:
        values = on_grid(given, self._state, what)
        if not set(values.dims) <= set(self._dims):
            raise StateError(
                f"{what} lies along {values.dims}, which do not fit {self._name!r}. "
                "Choose those that it fits with variables=[...]."
            )
        return values

    def _column(self, key: str) -> xr.Variable | None:
        """What a name stands for at this variable's points."""
        state = self._state
        if key == "time":
            key = next((dim for dim in self._dims if is_time(state, dim)), key)
        elif key == "level" and key not in state.dims:
            if (vertical := self._field.vertical) is None:
                return None
            key = vertical.name if vertical.name in state.variables else vertical.dim
        elif key not in state.variables and key in self._field.grid.space.axes:
            grid = self._field.grid
            if grid.positions:
                position = grid.positions[grid.space.axes.index(key)]
                return xr.Variable(grid.dims, position).squeeze()
        if key not in state.variables and key not in state.dims:
            return None
        column = state[key].variable.to_base_variable()
        return column if set(column.dims) <= set(self._dims) else None

    def _position(self, axis: str) -> xr.Variable:
        if (column := self._column(axis)) is None:
            raise SettingsError(
                f"by: {self._name!r} has no {axis!r} to place it in a region. "
                "Choose variables that have with variables=[...]."
            )
        return column

    def _add(self, key: str, spec: Any) -> bool:
        if isinstance(spec, Mapping):
            insides, coords = regions(
                key, spec, self._position, lambda mask: self._fitted(mask, "A region's mask")
            )
            sizes = {dim: size for each in insides for dim, size in each.sizes.items()}
            indicator = xr.Variable.concat([each.set_dims(sizes) for each in insides], f"_{key}")
        else:
            labelled = isinstance(spec, xr.DataArray)
            column = self._fitted(spec, f"The field of {key!r}") if labelled else self._column(key)
            if column is None:
                return False
            if spec is None and (dim := self._own_dimension(key)):
                self._kept.append(dim)
                self._order.append(dim)
                return True
            codes, coords = grouped(key, column, spec)
            numbers = xr.Variable(f"_{key}", np.arange(coords[key].size))
            indicator = numbers == xr.Variable(column.dims, codes)
        self._indicators.append(indicator)
        self._coords |= coords
        self._order.append(key)
        return True

    def _own_dimension(self, key: str) -> str | None:
        if key in self._dims:
            return key
        if key == "level" and self._field.vertical:
            return self._field.vertical.dim
        times = (dim for dim in self._dims if key == "time" and is_time(self._state, dim))
        return next(times, None)
