"""Drawing a RandomField on a state's grids, at once or block by block."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.random_fields import RandomField
from xda.errors import SettingsError, StateError
from xda.grid.blocks import Chunks, block_slices, choose_blocks, flat_indices
from xda.grid.horizontal.base import Rectilinear
from xda.grid.horizontal.space import Space
from xda.grid.labels import holds_dates, same_values
from xda.grid.layout import Array, Arrays, Field, Layout
from xda.grid.masks import is_mask
from xda.grid.tasks import LazyTasks, Result, Tasks, is_lazy
from xda.grid.times import duration, since_epoch, time_text
from xda.kernels import random
from xda.kernels.spatial import random_fields
from xda.settings import names

_SMALL = 2**18  # values; fewer are drawn in one piece


class _Patch:
    """One block of a field, without its members: all that a task needs to know of it."""

    def __init__(
        self, sampler: "Sampler", field: Field, shape: list[int], block: Sequence[slice]
    ) -> None:
        rows, grid = len(field.rows), field.grid
        self.shape = tuple(each.stop - each.start for each in block)
        self.rows = flat_indices(block[:rows], shape[:rows])
        self.columns, self.grid_shape, self.space = block[rows:], grid.shape, grid.space
        self.positions = grid.block_positions(self.columns) if sampler.length else ()
        self.length = sampler.length if grid.positions else None
        self.extents = sampler.extents
        self.sloping = field.vertical is not None and field.vertical.levels is None
        self.others = flat_indices(block[1:rows], shape[1:rows])  # the rows of one level

    def draw(
        self, keys: np.ndarray, blend: np.ndarray, levels: Any, height: float, centre: bool
    ) -> np.ndarray:
        """Noise (members, *shape) from keys (terms, members), correlated along `levels` if any."""
        if levels is not None and self.sloping and self.length is not None:
            values = self._at_heights(keys, blend, np.asarray(levels, float) / height)
        else:
            values = self._horizontal(keys, blend).reshape(-1, *self.shape)
            if levels is not None:
                alpha = np.exp(-np.abs(np.diff(np.asarray(levels, float), axis=1)) / height)
                random_fields.chain_levels(values, np.nan_to_num(alpha))
        if centre:
            values -= sum(values) / len(values)  # member by member: NumPy's order depends on shape
        return values

    def _at_heights(self, keys: np.ndarray, blend: np.ndarray, z: np.ndarray) -> np.ndarray:
        """For levels that differ between columns, and perhaps between members."""
        assert self.length is not None
        points = np.nan_to_num(self.space.embed(self.positions))
        z = np.broadcast_to(np.where(np.isfinite(z), z, 0.0), (len(z), *self.shape))
        z = z.reshape(*z.shape[:2], len(self.others), len(points))
        values = np.empty((keys.shape[1], *z.shape[1:]))
        keys = random.streams(keys, self.others).reshape(*keys.shape, -1)
        for member, other in np.ndindex(len(z), len(self.others)):
            part = slice(member, member + 1) if len(z) > 1 else slice(None)
            own, where = keys[:, part, other], z[member, :, other]
            values[part, :, other] = random_fields.at_heights(
                own, blend, points, where, self.length, self.space.box
            )
        return values.reshape(-1, *self.shape)

    def _horizontal(self, keys: np.ndarray, blend: np.ndarray) -> np.ndarray:
        if self.length is None:
            return random_fields.white(keys, blend, self._counters)
        keys = random.streams(keys, self.rows).reshape(len(blend), -1)
        if self.extents is not None:
            return random_fields.on_axes(keys, blend, self._bases)
        points = np.nan_to_num(self.space.embed(self.positions))
        return random_fields.at_points(keys, blend, points, self.length, self.space.box)

    @cached_property
    def _counters(self) -> np.ndarray:
        columns = flat_indices(self.columns, self.grid_shape)
        return (self.rows[:, None] * math.prod(self.grid_shape) + columns).ravel()

    @cached_property
    def _bases(self) -> list[random_fields.Basis]:
        """One for each axis, in the order of the grid's dimensions: the last axis first."""
        assert self.length is not None
        assert self.extents is not None
        bases = []
        for axis, position in enumerate(self.positions):
            x = np.nan_to_num(_along(self.space, axis, position))
            period, extent = self.space.box[axis], self.extents[axis]
            bases.append(random_fields.axis_basis(x, self.length, period, extent))
        return bases[::-1]


class Sampler:
    """A RandomField with a state's labels resolved. It serves every state that it `fits`.

    With `shared`, all variables sample one pattern, which is uniform in the vertical unless the
    noise has a vertical length.
    """

    def __init__(self, noise: RandomField, state: xr.Dataset, shared: bool = False) -> None:
        self.noise, self._shared = noise, shared
        self.layout = layout = layout_for(noise.axes, state)
        chosen = list(map(str, noise.std)) if isinstance(noise.std, Mapping) else None
        for name in chosen or ():
            layout.require(name, "std")
        self.fields = [layout.field(name) for name in layout.analysed_variables(chosen)]
        self._members = _member_counters(state, layout)
        self.length, self.extents = self._horizontal()
        if noise.vertical_length is not None and not any(f.vertical for f in self.fields):
            raise SettingsError("vertical_length is given, but no perturbed variable has levels.")
        self._scales = {field.name: self._scale(field) for field in self.fields}
        self._whole: dict[str, _Patch] = {}
        self._signature = _signature(state)
        self._labels = {
            name: variable.values
            for name, variable in state.variables.items()
            if variable.ndim
            and not holds_dates(variable)
            and (name in state.coords or is_mask(str(name), variable))
            and (name == layout.member or layout.member not in variable.dims)
        }

    def fits(self, state: xr.Dataset) -> bool:
        """Whether `state` has the grids, masks and members that were resolved."""
        return _signature(state) == self._signature and all(
            same_values(state.variables[name].values, known) for name, known in self._labels.items()
        )

    def draw(
        self, state: xr.Dataset, seed: int, purpose: str, time: Any = None, centre: bool = False
    ) -> dict[str, Array]:
        """Noise for each variable, which broadcasts against its plain array; lazy if that is.

        Args:
            state: Gives the chunks, and the levels where they move.
            seed: With `purpose` and `time`, it decides the draw.
            purpose: Keeps apart the users of one seed.
            time: A date or number.
            centre: Remove the mean over members.
        """
        arrays, drawn = Arrays(self.layout, state), {}
        moments, blend = self._moments(time)
        for field in self.fields:
            label = "" if self._shared else field.name
            parents = np.array([random.key(seed, purpose, label, each) for each in moments])
            keys = random.streams(parents, self._members).reshape(len(blend), -1)
            unit = self._unit(field, arrays, keys, blend, centre)
            drawn[field.name] = unit * self._scales[field.name]
        return drawn

    def _moments(self, time: Any) -> tuple[list, np.ndarray]:
        """The labels of the draws that make up this time's, and their weights."""
        if time is None or self.noise.time_scale is None:
            return [time_text(time)], np.ones(1)
        dated = not isinstance(time, float | int) and holds_dates(np.asarray(time))
        now = float(since_epoch(np.array([time]))[0]) if dated else float(time)
        nodes, blend = random_fields.time_blend(now, duration(self.noise.time_scale, dated))
        return nodes.tolist(), blend

    def _unit(
        self, field: Field, arrays: Arrays, keys: np.ndarray, blend: np.ndarray, centre: bool
    ) -> Array:
        """Noise of variance 1, with size 1 along the rows in which it is uniform."""
        like, given, rows = arrays[field.name], self.noise.vertical_length, len(field.rows)
        levels, height, shape = None, math.inf, list(field.shape)
        if self._shared and field.grid.positions:
            shape[:rows] = [1] * rows
        if field.vertical and given == math.inf:
            shape[0] = 1
        elif field.vertical and given is not None:
            shape[0], height = field.shape[0], field.vertical.length(given)
            levels = arrays.levels(field)[0]
        lazy = is_lazy(like)
        if not lazy and like.size <= _SMALL:
            if field.name not in self._whole:
                self._whole[field.name] = _Patch(self, field, shape, [slice(0, n) for n in shape])
            return self._whole[field.name].draw(keys, blend, levels, height, centre)
        tasks = LazyTasks() if lazy else Tasks(large=True)
        chunks = _chunks(field, like, [keys.shape[1], *shape], centre, levels is not None)
        blocks = block_slices(chunks)
        parts = [None] * len(blocks) if levels is None else _broadcast_blocks(tasks, levels, chunks)
        arguments = [
            (_Patch(self, field, shape, block[1:]), keys[:, block[0]], blend, part, height, centre)
            for block, part in zip(blocks, parts, strict=True)
        ]
        return tasks.join(tasks.map(_Patch.draw, arguments), chunks, np.float64)

    def _horizontal(self) -> tuple[float | None, tuple[float, ...] | None]:
        """The length in the units of points, and each axis's extent if all grids are products."""
        if self.noise.length is None:
            return None, None
        space, grids = self.layout.space, [f.grid for f in self.fields if f.grid.positions]
        if not grids or len(space.box) > 3:
            raise StateError(
                "A RandomField with a length needs positions: longitude and latitude, x and y, "
                "or up to three coordinates named with axes=[...]."
            )
        for field in self.fields:
            self.layout.require_place(field)
        length = space.length(self.noise.length)
        if type(space) is not Space or not all(isinstance(g, Rectilinear) for g in grids):
            return length, None
        each_axis = [
            np.concatenate([_along(space, axis, grid.positions[axis]) for grid in grids])
            for axis in range(len(space.axes))
        ]
        return length, tuple(float(np.nanmax(x) - np.nanmin(x)) for x in each_axis)

    def _scale(self, field: Field) -> Array:
        """The standard deviation, zero at masked points and at those without a position."""
        layout, std = self.layout, self.noise.std
        scale: Any = std[field.name] if isinstance(std, Mapping) else std
        if isinstance(scale, xr.DataArray):
            require_alignment(scale, layout.template, field.name)
            scale = layout.arrange(scale.variable.fillna(0).astype(float), field)
        if field.mask is not None:
            scale = scale * layout.arrange(field.mask.compute(), field)
        for position in field.grid.positions:
            if np.isnan(position).any():
                scale = scale * np.isfinite(position)
        return scale


def layout_for(axes: Sequence[str] | None, state: xr.Dataset) -> Layout:
    """The layout in which distance is measured along `axes`, or as `RandomField` describes."""
    if axes is not None:
        layout = Layout(state, names(axes))
        if set(layout.space.axes) != set(names(axes)):
            raise SettingsError(f"axes must be horizontal coordinates, not {axes!r}.")
        return layout
    layout = Layout(state)
    if not layout.space.axes:
        layout = Layout(state, ["x", "y"])
    if not layout.space.axes:
        layout = Layout(state, [str(n) for n, c in state.coords.items() if "modulo" in c.attrs])
    return layout


def _chunks(
    field: Field, like: Array, sizes: list[int], all_members: bool, all_levels: bool
) -> Chunks:
    """Chunks for noise of these sizes: those of `like` where they fit, cut to suit a task."""
    chunks: list[tuple[int, ...]] = [(n,) for n in sizes]
    if is_lazy(like):
        chunks = [c if sum(c) == n else (n,) for c, n in zip(like.chunks, sizes, strict=True)]
    if all_members:
        chunks[0] = (sizes[0],)
    if all_levels:
        chunks[1] = (sizes[1],)
    leading = 1 + len(field.rows)
    column_bytes = 8 * math.prod(map(max, chunks[:leading])) * (1 if is_lazy(like) else 16)
    horizontal = choose_blocks(field.grid.shape, column_bytes, tuple(chunks[leading:]))
    return (*chunks[:leading], *horizontal)


def _broadcast_blocks(tasks: Tasks, array: Array, chunks: Chunks) -> list[Result]:
    """The block of `array` for each block of `chunks`. Along an axis of size 1 they are shared."""
    own = tuple(c if n > 1 else (1,) for c, n in zip(chunks, array.shape, strict=True))
    blocks = tasks.split(array, own)
    numbers = np.arange(len(blocks)).reshape([len(sizes) for sizes in own])
    return [blocks[n] for n in np.broadcast_to(numbers, [len(sizes) for sizes in chunks]).ravel()]


def _along(space: Space, axis: int, position: np.ndarray) -> np.ndarray:
    """Positions (n,) along one axis, in the units of points."""
    alone = [position.ravel() if a == axis else np.zeros(1) for a in range(len(space.axes))]
    return space.embed(alone)[:, axis]


def _member_counters(state: xr.Dataset, layout: Layout) -> np.ndarray:
    if layout.member not in state.variables:
        return np.arange(layout.members)
    counters = random.labels(state.variables[layout.member].values)
    if not random.are_distinct(counters):
        raise StateError(
            f"The labels along {layout.member!r} repeat, so some members would get the same "
            "noise. Give each its own with assign_coords."
        )
    return counters


def require_alignment(std: xr.DataArray, state: xr.Dataset, name: str, what: str = "std") -> None:
    sizes = state.variables[name].sizes
    for dim, size in std.sizes.items():
        labelled = dim in std.indexes and dim in state.indexes
        if sizes.get(dim) != size or (labelled and not std.indexes[dim].equals(state.indexes[dim])):
            raise SettingsError(
                f"{what} differs from {name!r} along {dim!r}. Put it on the variable's grid, "
                "for example with interp_like."
            )


def _signature(state: xr.Dataset) -> list[tuple]:
    return [(name, v.dims, v.shape) for name, v in state.variables.items()]
