"""Linear interpolation of one variable to observations: planned from positions, then run."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from xda.errors import ObservationError, StateError, UnitsError, warn
from xda.grid.gather import gather
from xda.grid.horizontal.space import Sphere
from xda.grid.labels import holds_dates, is_time, time_coordinate, written_dates
from xda.grid.layout import Arrays, Field, Layout
from xda.grid.stencil import Stencil, axis_stencil
from xda.grid.tasks import Result, Tasks
from xda.grid.times import elapsed
from xda.grid.vertical.coordinate import Vertical, fixed_vertical, is_vertical
from xda.obs.position import horizontal_position, vertical_position
from xda.obs.sample import Gathered, Linearized, PieceStencil
from xda.obs.status import Status, flag
from xda.obs.table import Table

_SURFACE_LAYER = 50.0  # metres; deeper observations are hardly of a surface field
# How far from a selected level an observation may lie: in metres, and in log pressure.
_SAME_LEVEL = {"depth": _SURFACE_LAYER, "pressure": 0.05}


class Interpolation:
    """Stencils from one field to the rows of a table, and the `status` of rows that have none.

    With `profiles`, the vertical is kept instead of interpolated.
    """

    def __init__(self, layout: Layout, field: Field, table: Table, profiles: bool = False) -> None:
        self.field, self._layout, self._table = field, layout, table
        self.status = np.zeros(len(table), np.int8)
        self._profiles = profiles and field.vertical is not None
        self._profile_size = field.shape[0] if self._profiles else 0
        self._targets: np.ndarray | None = None
        self._verticals: list[Vertical] = []  # those whose levels are gathered
        self.across = self._horizontal()
        self._within = Stencil.single(len(table))
        for dim, size in zip(field.rows, field.shape, strict=False):
            stencil = self._along(dim, size)
            if stencil is not None:
                self._within = self._within.times(stencil, size)
        self._within = self._within.compact()
        if field.vertical is None and not self._warn_if_off_level():
            self._warn_if_deep()

    def divide(self, pieces: Sequence[np.ndarray]) -> None:
        """Prepare to run for each of these sets of rows."""
        field, self._stencils, self._wanted = self.field, [], []
        level_size, doubts_zeros = math.prod(field.shape[1:]), self._layout.doubts_zeros(field)
        for rows in pieces:
            across, within = self.across.take(rows), self._within.take(rows)
            flat = within.index[:, None, :] * field.grid.size + across.index[:, :, None]
            points, index = np.unique(flat.ravel(), return_inverse=True)
            if self._profile_size:
                points = (points[:, None] + np.arange(self._profile_size) * level_size).ravel()
            self._wanted.append(np.unravel_index(points, field.shape or (1,)))
            self._stencils.append(
                PieceStencil(
                    field.name,
                    index.reshape(flat.shape).astype(np.int32),
                    across.weight,
                    within.weight,
                    self._profile_size,
                    None if self._targets is None else self._targets[rows],
                    field.vertical.levels if field.vertical and self._profile_size else None,
                    doubts_zeros,
                )
            )

    def run(self, tasks: Tasks, arrays: Arrays) -> list[Result]:
        """A Sample for each piece."""
        return tasks.map(PieceStencil.interpolate, self._gathered(tasks, arrays))

    def gathered(self, tasks: Tasks, arrays: Arrays) -> list[Result]:
        """What each piece reads, as a Gathered."""
        return tasks.map(Gathered, self._gathered(tasks, arrays))

    def rows_read(self) -> list[np.ndarray]:
        """For each piece, the field's row, such as the level, of each point in its Gathered."""
        field = self.field
        flat = (np.ravel_multi_index(wanted, field.shape or (1,)) for wanted in self._wanted)
        return [points // field.grid.size for points in flat]

    def linearize(self, arrays: Arrays, varied: Collection[str] = ()) -> list[Linearized]:
        """Each piece of a state in memory, about the mean of its members.

        It has weights for the levels that move with any of the `varied` variables.
        """
        found = []
        for gathered, wanted in zip(self._gathered(Tasks(), arrays), self._wanted, strict=True):
            stencil, values, mask, levels, surfaces = gathered
            values = stencil.screened(values, mask).mean(axis=1, keepdims=True)
            levels = [each.mean(axis=1, keepdims=True) for each in levels]
            surfaces = [each.mean(axis=1, keepdims=True) for each in surfaces]
            index, weights = stencil.weights(values, levels, surfaces)
            points = np.ravel_multi_index(wanted, self.field.shape or (1,))
            sample = stencil.interpolate(values, None, levels, surfaces)
            by_levels = {
                vertical: stencil.level_weights(weights, which, values, levels, surfaces)
                for which, vertical in enumerate(self._verticals)
                if not vertical.reads.keys().isdisjoint(varied)
            }
            found.append(Linearized(sample, points[index], weights, by_levels))
        return found

    def _gathered(self, tasks: Tasks, arrays: Arrays) -> Iterator[tuple]:
        """For each piece, its stencil and the arguments of that stencil's `interpolate`."""
        field, mask = self.field, arrays.mask(self.field)
        by_piece = partial(gather, tasks, shape=field.shape, wanted=self._wanted)
        values = by_piece(arrays[field.name])
        masks = [None] * len(values) if mask is None else by_piece(mask)
        levels = [by_piece(arrays.levels(field, each)[0]) for each in self._verticals]
        surfaces = [by_piece(arrays.levels(field, each)[1]) for each in self._verticals]
        for i, stencil in enumerate(self._stencils):
            yield stencil, values[i], masks[i], [z[i] for z in levels], [z[i] for z in surfaces]

    def _horizontal(self) -> Stencil:
        grid, size = self.field.grid, len(self._table)
        coords = self._layout.template.coords
        for axis in ("x", "y"):  # a section, as after `.sel(x=3)`, holds that position alone
            if axis in self._table and axis in coords and coords[axis].ndim == 0:
                if coords[axis].dtype.kind in "fiu" and not isinstance(grid.space, Sphere):
                    inside = axis_stencil(coords[axis].values[None] * 1.0, self._table[axis]).inside
                    flag(self.status, ~inside, Status.OUTSIDE_DOMAIN)
        if not grid.positions:
            return Stencil.single(size)
        position = horizontal_position(self._table, grid.space)
        if position is None:
            raise self._lacking(" and ".join(grid.space.axes))
        known = np.logical_and.reduce(np.isfinite(position))
        flag(self.status, ~known, Status.MISSING_POSITION)
        stencil = grid.locate([np.where(known, axis, 0.0) for axis in position])
        flag(self.status, ~stencil.inside, Status.OUTSIDE_DOMAIN)
        return stencil.compact()

    def _along(self, dim: str, size: int) -> Stencil | None:
        """The stencil along a dimension that is not horizontal; None if it is gathered whole."""
        state, table = self._layout.template, self._table
        if self.field.vertical is not None and dim == self.field.vertical.dim:
            return self._vertical(self.field.vertical, size)
        if is_time(state, dim):
            return self._in_time(dim, size)
        if dim in ("lon", "lat") and dim not in state.coords:
            raise StateError(f"{self.field.name!r} has no positions: {dim!r} has no coordinate.")
        if dim not in table:
            if size > 1:
                self._layout.require_place(self.field)
                raise self._lacking(dim)
            return Stencil.single(len(table))
        if state[dim].dtype.kind in "fiu" and table[dim].dtype.kind in "fiu":
            stencil = axis_stencil(state[dim].values * 1.0, table[dim] * 1.0, snap=True)
        else:
            index = pd.Index(state[dim].values).get_indexer(table[dim])
            stencil = Stencil(index.clip(0)[:, None], np.ones((len(table), 1)), index >= 0)
        flag(self.status, ~stencil.inside, Status.OUTSIDE_DOMAIN)
        return stencil

    def _vertical(self, vertical: Vertical, size: int) -> Stencil | None:
        if self._profiles:
            self._verticals = [vertical] if vertical.levels is None else []
            return None
        targets = vertical_position(self._table, vertical)
        if vertical.others and (targets is None or np.isnan(targets).any()):
            return self._by_any((vertical, *vertical.others), size)
        if targets is None:
            if size == 1:
                return Stencil.single(len(self._table))
            kind = "depth" if vertical.in_soil else vertical.kind
            raise self._lacking(vertical.name if vertical.kind == "level" else kind)
        if vertical.levels is None:
            return self._by_any([vertical], size)
        stencil, missing = vertical.locate(targets), np.isnan(targets)
        if size > 1:  # a single level needs no vertical position, but one that is given must fit
            flag(self.status, missing, Status.MISSING_POSITION)
        flag(self.status, ~stencil.inside & ~missing, Status.OUTSIDE_LEVELS)
        return stencil

    def _by_any(self, verticals: Sequence[Vertical], size: int) -> Stencil | None:
        """Place each row by the first of these verticals in which it has a position."""
        targets = np.full((len(self._table), len(verticals)), np.nan)
        unplaced = np.ones(len(targets), bool)
        for index, vertical in enumerate(verticals):
            if (found := vertical_position(self._table, vertical)) is not None:
                targets[unplaced, index] = found[unplaced]
                unplaced &= np.isnan(found)
        flag(self.status, unplaced, Status.MISSING_POSITION)
        self._profile_size, self._targets, self._verticals = size, targets, list(verticals)
        return None

    def _in_time(self, dim: str, size: int) -> Stencil:
        if size == 1:
            return Stencil.single(len(self._table))
        state = self._layout.template
        name = time_coordinate(state, dim)
        times = None if name is None else state[name].values
        dated = "time" in self._table and self._table["time"].dtype.kind in "MO"
        if dated and (times is None or not holds_dates(times)):
            times = times if (dates := written_dates(state, dim)) is None else dates
        if "time" not in self._table or times is None:
            raise self._lacking(f"time (or select one {dim!r} from the state)")
        given = self._table["time"]
        targets = elapsed(given, times[0])
        flag(self.status, pd.isna(given), Status.MISSING_POSITION)
        flag(self.status, np.isnan(targets), Status.DATE_NOT_IN_CALENDAR)
        stencil = axis_stencil(elapsed(times, times[0]), targets, snap=True)
        flag(self.status, ~stencil.inside, Status.OUTSIDE_TIMES)
        return stencil

    def _warn_if_off_level(self) -> bool:
        """Whether rows lie far from the level that a scalar coordinate, as from `.sel`, gives."""
        state, table = self._layout.template, self._table
        if "depth" not in table and "pressure" not in table:
            return False
        for name in state.coords:
            level = state.variables[name]
            if level.ndim or level.dtype.kind not in "fiu":
                continue
            with suppress(UnitsError):  # it is no level that these rows can be compared with
                if not is_vertical(state, name):
                    continue
                vertical = fixed_vertical(str(name), level.set_dims(str(name)))
                if vertical.kind not in _SAME_LEVEL:
                    continue
                targets = vertical_position(table, vertical)
                gaps = np.zeros(0) if targets is None else np.abs(targets - vertical.levels)
                if far := np.count_nonzero(gaps > _SAME_LEVEL[vertical.kind]):
                    warn(
                        f"{self.field.name!r} lies at {name} = {level.values:g}, and {far} of its "
                        "observations do not. All are compared with that one field; select those "
                        "that fit, or keep the state's levels."
                    )
                    return True
        return False

    def _warn_if_deep(self) -> None:
        table = self._table
        columns = ["depth"] if "depth" in table else []
        if "pressure" in table and table.units_of("pressure").startswith("d"):  # sea pressure
            columns.append("pressure")
        for name in columns:
            deep = table[name][table[name] > _SURFACE_LAYER]
            if deep.size and np.ptp(table[name][np.isfinite(table[name])]) > _SURFACE_LAYER:
                warn(
                    f"{self.field.name!r} has no levels, yet its observations reach a {name} of "
                    f"{deep.max():g}. All are compared with that one field; select those that fit."
                )

    def _lacking(self, what: str) -> ObservationError:
        have = ", ".join(name for name in self._table.columns if name not in ("value", "error"))
        return ObservationError(
            f"Observations of {self.field.name!r} need {what}, but their columns are: {have}."
        )
