"""Choosing one variable of a state, and one horizontal slice of it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.diagnostics.states import moments_of
from xda.errors import SettingsError, StateError, XdaError, suggest
from xda.grid.components import joined_name, split
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.positions import PositionFinder
from xda.grid.labels import attribute, holds_dates, is_time, member_dimension
from xda.grid.layout import Layout
from xda.grid.masks import MaskChoice, find_mask
from xda.grid.times import elapsed, shown
from xda.grid.units import convertible
from xda.grid.vertical.coordinate import is_vertical


class Located(NamedTuple):
    """A variable, and the state or component that holds it."""

    label: str  # such as "temp", or "ocean/temp"
    state: xr.Dataset
    name: str


def find_variable(state: Any, variable: str | None) -> Located:
    """The variable of this label or name; by default the first."""
    parts, _ = split(state)
    found = {}
    for component, part in parts.items():
        names = Layout(part).floating
        dim = "statistic" if "statistic" in part.dims else member_dimension(part)
        varying = [name for name in names if dim in part.variables[name].dims]
        for name in varying or names:
            label = joined_name(component, name)
            found[label] = Located(label, part, name)
    if not found:
        raise StateError("There is no floating-point variable to draw.")
    if variable is None:
        return next(iter(found.values()))
    matches = [each.label for each in found.values() if variable in (each.label, each.name)]
    if len(matches) != 1:
        hint = suggest(variable, matches or found)
        raise StateError(f"{variable!r} does not name one variable to draw. {hint}")
    return found[matches[0]]


@dataclass(frozen=True, eq=False)
class Slice:
    """Where one horizontal slice of a variable lies."""

    name: str
    units: str
    grid: Grid
    index: dict[str, int]  # along the dimensions that are not drawn
    dims: tuple[str, ...]  # those that are
    valid: xr.Variable | None
    caption: str

    def moments(self, state: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
        """The mean and the spread in this slice of a state."""
        return moments_of(state[[self.name]].isel(self.index, missing_dims="ignore"), self.name)

    def masked(self, field: xr.Variable) -> np.ndarray:
        """Values along `dims`, with NaN on land."""
        if self.valid is not None:
            cut = {d: self.index.get(str(d), 0) for d in self.valid.dims if d not in self.dims}
            cut = {d: at if self.valid.sizes[d] > 1 else 0 for d, at in cut.items()}
            field = field.where(self.valid.isel(cut))
        return field.transpose(*self.dims).values.astype(float)


def choose_slice(
    state: xr.Dataset,
    name: str,
    columns: Collection[str],
    /,
    level: int | None = None,
    positions: Sequence[str] = (),
    mask: MaskChoice = None,
    **choices: Any,
) -> Slice:
    """The slice nearest to `choices`; by default the last time and the level at the surface."""
    variable = state.variables[name]
    dims = [str(d) for d in variable.dims if d not in (member_dimension(state), "statistic")]
    times = [dim for dim in dims if is_time(state, dim)]
    choices = {times[0] if key == "time" and times else key: at for key, at in choices.items()}
    index = {
        dim: _nearest(state, dim, choices[dim]) if dim in choices else state.sizes[dim] - 1
        for dim in times
    }
    now = state.isel(index)  # a nest may move
    grid = PositionFinder(now, columns, positions).grid(name)
    if not grid.positions:
        grid = PositionFinder(now, dims, positions).grid(name)
    rows = [dim for dim in dims if dim not in grid.dims]
    for dim, value in choices.items():
        if dim not in rows:
            raise SettingsError(f"{name!r} cannot be chosen by {dim!r}. {suggest(dim, rows)}")
        index[dim] = _nearest(state, dim, value)
    free = [dim for dim in rows if dim not in index]
    if level is not None:
        if not free:
            raise SettingsError(f"level={level!r}: {name!r} has no levels left to choose from.")
        dim = max(free, key=lambda dim: is_vertical(state, dim))
        index[dim] = _position(state, dim, level)
        free.remove(dim)
    # A lone column is drawn along its levels.
    drawn = grid.dims or tuple(free[:1])
    if not drawn:
        raise StateError(f"{name!r} is a single number, so it has no map. Try plot.sawtooth.")
    for dim in rows:
        if dim not in index and dim not in drawn:
            index[dim] = _surface(state, dim)
    caption = ", ".join(_caption(state, dim, index[dim]) for dim in rows if dim in index)
    valid = find_mask(state, name, mask)
    return Slice(name, attribute(variable, "units"), grid, index, drawn, valid, caption)


def _position(state: xr.Dataset, dim: str, value: Any) -> int:
    size = state.sizes[dim]
    if not isinstance(value, int | np.integer) or not -size <= value < size:
        raise SettingsError(f"{dim} takes an index from {-size} to {size - 1}, not {value!r}.")
    return int(value) % size


def _nearest(state: xr.Dataset, dim: str, value: Any) -> int:
    """The index of the nearest label. A value more than a step beyond the ends is refused."""
    if dim not in state.variables:
        return _position(state, dim, value)
    labels = state.variables[dim].values
    if labels.dtype.kind in "USO" and not holds_dates(labels):
        if value not in labels.tolist():
            raise SettingsError(f"{dim} has no label {value!r}. {suggest(value, labels)}")
        return labels.tolist().index(value)
    try:
        if isinstance(value, str) and labels.dtype.kind == "O":
            at = xr.date_range(value, periods=1, calendar=labels[0].calendar, use_cftime=True)[0]
        else:
            at = np.asarray(value, labels.dtype if labels.dtype.kind in "Mm" else None)[()]
        distance = np.abs(elapsed(labels, at))
        step = np.abs(np.diff(elapsed(labels, labels[0]))).max(initial=0)
    except (XdaError, TypeError, ValueError):
        distance, step = np.array([np.inf]), 0.0
    if not distance.min() <= step + 1e-4:
        raise SettingsError(
            f"{dim}={value!r} is not within {shown(labels[0])} to {shown(labels[-1])}."
        )
    return int(distance.argmin())


def _surface(state: xr.Dataset, dim: str) -> int:
    axis = state.variables.get(dim)
    if axis is None or axis.dtype.kind not in "fiu":
        return state.sizes[dim] - 1 if dim in ("s_rho", "s_w") else 0
    units, standard = attribute(axis, "units"), attribute(axis, "standard_name")
    if not is_vertical(state, dim):
        return 0
    in_air = bool(units) and convertible(units, "Pa") and units not in ("dbar", "decibar")
    in_air |= standard.startswith("atmosphere_") and "sigma" in standard
    return int(axis.values.argmax() if in_air else np.abs(axis.values).argmin())


def _caption(state: xr.Dataset, dim: str, at: int) -> str:
    if dim not in state.variables:
        return f"{dim} index {at}"
    axis = state.variables[dim]
    if holds_dates(axis):
        return shown(axis.values[at])
    return f"{dim} {shown(axis.values[at])} {attribute(axis, 'units')}".strip()
