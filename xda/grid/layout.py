"""A state's labels, resolved once, and the plain arrays that the rest of xda works on."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda.errors import StateError, XdaError, suggest
from xda.grid.conventions import has_role, is_constant
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.positions import PositionFinder
from xda.grid.horizontal.space import Sphere
from xda.grid.labels import attribute, describing_variables, is_time, member_dimension
from xda.grid.land import may_be_zero
from xda.grid.masks import MaskChoice, find_mask, is_mask
from xda.grid.unchecked import is_chunked, with_values
from xda.grid.units import is_salinity
from xda.grid.vertical.coordinate import Vertical, fixed_vertical, is_vertical, numbered_vertical
from xda.grid.vertical.levels import LevelFinder, VerticalChoice

Array: TypeAlias = Any  # a NumPy or dask array

UNNAMED = "state"  # what a DataArray without a name is called
_LARGEST_PARAMETER = 100  # values; anything larger without positions is taken for a field
_LONGEST_TABLE = 4  # and so is anything with two dimensions longer than this


@dataclass(frozen=True, eq=False)
class Field:
    """One variable. Its plain array has the axes (member, *rows, *grid.dims).

    `rows` are the dimensions that are not horizontal, the vertical first.
    """

    name: str
    grid: Grid
    rows: tuple[str, ...]
    shape: tuple[int, ...]  # without the member axis
    vertical: Vertical | None
    mask: xr.Variable | None
    units: str
    standard_name: str

    @property
    def dims(self) -> tuple[str, ...]:
        return self.rows + self.grid.dims

    @property
    def is_salinity(self) -> bool:
        return is_salinity(self.name, self.standard_name)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.shape[: len(self.rows)]


def as_dataset(state: xr.Dataset | xr.DataArray | xr.DataTree) -> xr.Dataset:
    if isinstance(state, xr.DataArray):
        return state.to_dataset(name=UNNAMED if state.name is None else state.name)
    if isinstance(state, xr.DataTree) and state.is_leaf:
        return state.to_dataset()
    if isinstance(state, xr.DataTree):
        raise StateError(f"Choose one component of this tree: {', '.join(state.children)}.")
    if not isinstance(state, xr.Dataset):
        raise StateError(
            f"A state is an xarray Dataset or DataArray, not a {type(state).__name__}. "
            "To read files, use xda.open_ensemble."
        )
    return state


def floating_variables(state: xr.Dataset) -> list[str]:
    """The data variables of floating-point numbers, but for masks and what describes the grid."""
    describing = describing_variables(state)
    return [
        name
        for name, variable in state.data_vars.variables.items()
        if isinstance(name, str) and variable.dtype.kind == "f"
        if name not in describing and not is_mask(name, variable)
        if not (has_role(name, "bookkeeping", state) or has_role(name, "wet_now"))
    ]


def units_in(state: xr.Dataset, name: str) -> str:
    """The units of the variable that has this name, or else this standard name."""
    alike = (key for key in state.data_vars if state[key].attrs.get("standard_name") == name)
    return attribute(state.variables[name if name in state.variables else next(alike)], "units")


class Layout:
    """Where each variable of a state lies. It serves every state with the same labels."""

    def __init__(
        self,
        state: xr.Dataset,
        columns: Collection[str] = (),
        *,
        positions: Sequence[str] = (),
        mask: MaskChoice = None,
        vertical: VerticalChoice = None,
    ) -> None:
        self.template = state
        self.member = member_dimension(state)
        self.members = state.sizes[self.member] if self.member else 1
        self._positions = PositionFinder(state, columns, positions)
        self._levels = LevelFinder(state, columns, vertical)
        self.space = self._positions.space
        self._mask = mask
        self._dries = any(has_role(name, "wet_now") for name in state.variables)
        self._fields: dict[str, Field] = {}
        self._constant: dict[str, bool] = {}
        masks = mask.values() if isinstance(mask, Mapping) else [mask]
        describing = self._levels.describing(self._positions.horizontal_dims()) | set(positions)
        describing |= {name for name in masks if isinstance(name, str)}
        self.floating = [name for name in floating_variables(state) if name not in describing]
        for purpose, choice in (("mask", mask), ("vertical", vertical)):
            if isinstance(choice, Mapping):
                for name in choice:
                    self.require(name, purpose)

    def require(self, name: str, purpose: str) -> None:
        if name not in self.template.data_vars:
            hint = suggest(name, self.template.data_vars)
            raise StateError(f"{purpose}: the state has no variable {name!r}. {hint}")

    @property
    def with_members(self) -> list[str]:
        """The floating-point variables with members, or all of them in a single state."""
        variables = self.template.variables
        return [n for n in self.floating if not self.member or self.member in variables[n].dims]

    def state_variables(self, chosen: Sequence[str] | None = None) -> list[str]:
        """Those chosen, or else all `with_members` but for constants that have no layout."""
        able = self.with_members
        for name in chosen or ():
            self.require(name, "variables")
            if name not in able:
                raise StateError(
                    f"{name!r} cannot be analysed: it is not a floating-point variable with "
                    "members, or it describes the grid."
                )
        if chosen is None:
            chosen = [n for n in able if self.is_understood(n) or not self._is_constant(n)]
        return _some(list(dict.fromkeys(chosen)))

    def analysed_variables(self, chosen: Sequence[str] | None = None) -> list[str]:
        """Those chosen, or else all but the constants that an analysis would change or refuse.

        An ensemble method leaves any other variable without spread as it is, so that is not read.
        """
        names = self.state_variables(chosen)
        if chosen is not None:
            return names
        return _some([n for n in names if self._is_harmless(n) or not self._is_constant(n)])

    def _is_harmless(self, name: str) -> bool:
        """Whether an analysis would leave it as it is, were it the same in all members."""
        if self.members == 1 or not self.is_understood(name, placed=bool(self.space.axes)):
            return False
        # A run's own constants are cheap to compare, and those left unset hold fill values.
        return bool(self.field(name).grid.dims) or not is_constant(self.template, name)

    def _is_constant(self, name: str) -> bool:
        """In an ensemble, whether all members hold the same. In a single state, by its rules."""
        if name not in self._constant:
            variable = self.template.variables[name]
            self._constant[name] = (
                _is_shared(variable, self.member)
                if self.members > 1
                else is_constant(self.template, name)
            )
        return self._constant[name]

    def is_understood(self, name: str, placed: bool = False) -> bool:
        """Whether a variable has a layout; and if `placed`, one that can be localised."""
        try:
            field = self.field(name)
            if placed:
                self.require_place(field)
        except XdaError:
            return False
        return True

    def doubts_zeros(self, field: Field) -> bool:
        """Whether a field on the Earth has no mask, and nobody has said that it needs none."""
        chosen = self._mask.get(field.name) if isinstance(self._mask, Mapping) else self._mask
        if field.mask is not None or chosen is False or not isinstance(self.space, Sphere):
            return False
        return bool(field.grid.dims) and not may_be_zero(self.template, field.name)

    def mask(self, state: xr.Dataset, field: Field) -> xr.Variable | None:
        """A field's mask in one state. It differs from the template's only where flats dry."""
        if self._dries and state is not self.template and field.name in state.variables:
            return find_mask(state, field.name, self._mask)
        return field.mask

    def field(self, name: str) -> Field:
        if name not in self._fields:
            variable, grid = self.template.variables[name], self._positions.grid(name)
            rows = [str(d) for d in variable.dims if d != self.member and d not in grid.dims]
            vertical = self._levels.vertical(name, rows)
            rows.sort(key=lambda dim: vertical is None or dim != vertical.dim)
            self._fields[name] = Field(
                name,
                grid,
                tuple(rows),
                tuple(variable.sizes[dim] for dim in (*rows, *grid.dims)),
                vertical,
                find_mask(self.template, name, self._mask),
                attribute(variable, "units"),
                attribute(variable, "standard_name"),
            )
        return self._fields[name]

    def verticals(self, columns: Collection[str]) -> list[Vertical]:
        """Those of the variables resolved so far, and those that one of `columns` is named for."""
        state, used = self.template, (field.vertical for field in self._fields.values())
        found = {each.name: each for own in used if own for each in (own, *own.others)}
        for name in {*state.coords, *state.dims} & set(columns) - found.keys():
            if state[name].ndim == 1 and is_vertical(state, name):
                if name in state.variables:
                    found[str(name)] = fixed_vertical(str(name), state.variables[name])
                else:
                    found[str(name)] = numbered_vertical(state, str(name))
        return [found[name] for name in sorted(found)]

    def field_on(self, vertical: Vertical) -> Field | None:
        """One of the variables resolved so far that has these levels."""
        return next((field for field in self._fields.values() if field.vertical is vertical), None)

    def require_place(self, field: Field) -> None:
        """Refuse a field that lacks positions, rather than take it for a global parameter."""
        if field.grid.positions:
            return
        loose = {
            dim: size
            for dim, size in zip(field.rows, field.shape, strict=True)
            if not (field.vertical and dim == field.vertical.dim)
            and not is_time(self.template, dim)
        }
        large = np.prod(list(loose.values())) > _LARGEST_PARAMETER
        several = sum(size > _LONGEST_TABLE for size in loose.values()) > 1
        if large or several or self._positions.horizontal_dims() & set(loose):
            axes = " and ".join(self.space.axes) or "an axis that the observations also have"
            raise StateError(
                f"{field.name!r} has dimensions ({', '.join(loose)}) but no positions along "
                f"{axes}, so it cannot be localised. Give it coordinates, name them with "
                "positions=[...], or leave it out with variables=[...]."
            )

    def array(self, state: xr.Dataset, name: str) -> Array:
        """A variable's plain array. Without members, its first axis has size 1."""
        return self.arrange(state.variables[name], self.field(name))

    def arrange(self, variable: xr.Variable, field: Field) -> Array:
        """`variable` with a field's axes, in the field's order; those it lacks have size 1."""
        order = (self.member, *field.dims)
        if variable.dims == order:
            return variable.data
        if variable.dims == field.dims:
            return variable.data[None]
        variable = variable.to_base_variable()
        variable = variable.isel({dim: 0 for dim in variable.dims if dim not in order})
        data = variable.transpose(*(dim for dim in order if dim in variable.dims)).data
        return data[tuple(slice(None) if dim in variable.dims else None for dim in order)]

    def assemble(self, like: xr.Dataset, arrays: Mapping[str, Array]) -> xr.Dataset:
        """`like` with new values for some variables, each in its own dimension order and chunks."""
        data = {}
        for name, array in arrays.items():
            old, order = like.variables[name], (self.member, *self.field(name).dims)
            if self.member not in old.dims:
                array, order = array[0, ...], order[1:]
            if order != old.dims:
                array = array.transpose([order.index(dim) for dim in old.dims])  # type: ignore[arg-type]
            if is_chunked(old) and hasattr(array, "rechunk"):
                array = array.rechunk(old.chunks)
            data[name] = array
        return with_values(like, data)


def _some(names: list[str]) -> list[str]:
    if not names:
        raise StateError("There is no floating-point variable with members to analyse.")
    return names


def _is_shared(variable: xr.Variable, member: str | None) -> bool:
    """Whether all members hold the same. The first that differs ends the reading."""
    members = (variable.isel({member: index}).values for index in range(variable.sizes[member]))
    first = next(members)
    return all(np.array_equal(first, other, equal_nan=True) for other in members)


class Arrays:
    """A state as plain arrays, some of which may have been replaced."""

    def __init__(
        self, layout: Layout, state: xr.Dataset, replaced: Mapping[str, Array] | None = None
    ) -> None:
        self.layout, self._state, self._replaced = layout, state, dict(replaced or {})
        self._levels: dict[Vertical, tuple[xr.Variable, xr.Variable]] = {}

    def __getitem__(self, name: str) -> Array:
        if name in self._replaced:
            return self._replaced[name]
        return self.layout.array(self._state, name)

    def replace(self, arrays: Mapping[str, Array]) -> "Arrays":
        return Arrays(self.layout, self._state, {**self._replaced, **arrays})

    @cached_property
    def dataset(self) -> xr.Dataset:
        return self.layout.assemble(self._state, self._replaced) if self._replaced else self._state

    def mask(self, field: Field) -> Array | None:
        mask = self.layout.mask(self._state, field)
        return None if mask is None else self.layout.arrange(mask, field)

    def levels(self, field: Field, vertical: Vertical | None = None) -> tuple[Array, Array]:
        """A field's levels and surface in each column, by its own vertical or by another."""
        vertical = vertical or field.vertical
        assert vertical is not None
        if vertical not in self._levels:
            if vertical.compute is None:
                fixed = xr.Variable(vertical.dim, vertical.levels)
                self._levels[vertical] = fixed, xr.Variable((), vertical.surface)
            else:
                self._levels[vertical] = vertical.compute(self.dataset)
        levels, surface = self._levels[vertical]
        return self.layout.arrange(levels, field), self.layout.arrange(surface, field)
