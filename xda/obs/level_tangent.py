"""How levels move with the analysed variables that they are computed from."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from xda.grid.layout import Arrays, Field
from xda.grid.unchecked import with_values
from xda.grid.vector import StateVector, difference_steps
from xda.grid.vertical.coordinate import Vertical
from xda.grid.vertical.stagger import Shift
from xda.kernels.spatial.points import LARGEST


def level_tangent(
    arrays: Arrays, field: Field, vertical: Vertical, vector: StateVector, points: np.ndarray
) -> csr_array:
    """d levels / dx (points of the flat field, vector.size), of which only `points` are filled.

    It is about the members' mean. Points of a variable that no one level reads together are
    differenced together, so a few evaluations serve a grid of any size. A thickness, which moves
    all the levels below it, takes those evaluations for each of its layers.
    """
    assert vertical.compute is not None
    layout, state = arrays.layout, arrays.dataset
    terms = {
        name: state.variables[name].to_base_variable().astype(float) for name in vertical.reads
    }
    state = xr.Dataset(terms)
    if layout.member in state.dims:
        state = state.mean(layout.member, skipna=False, keepdims=True)
    where = np.unravel_index(points, field.shape)

    def at_points(variable: xr.Variable) -> np.ndarray:
        return np.broadcast_to(layout.arrange(variable, field)[0], field.shape)[where]

    found = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for name in (name for name in vertical.reads if name in vector.slices):
        own, part = state.variables[name], vector.slices[name]
        places = xr.Variable(own.dims, np.arange(part.start, part.stop).reshape(own.shape))
        steps = difference_steps(np.where(abs(own.values) < LARGEST, own.values, 0.0))
        for moved, reads in _groups(places, vertical.reads[name], vertical.summed.get(name)):
            up, down = (
                vertical.compute(with_values(state, {name: own.values + sign * steps * moved}))[0]
                for sign in (1, -1)
            )
            around = [at_points(read) for read in reads]
            step = sum(steps.ravel()[(place - part.start).clip(0)] for place in around)
            slope = at_points(up - down) / (2 * step)
            for place in around:
                kept = (place >= 0) & np.isfinite(slope) & (slope != 0)
                found.append((slope[kept], points[kept], place[kept]))
    slope, row, column = map(np.concatenate, zip(*found, strict=True))
    return csr_array((slope, (row, column)), shape=(math.prod(field.shape), vector.size))


def _groups(
    places: xr.Variable, shifts: Sequence[Shift], layers: str | None
) -> Iterator[tuple[np.ndarray, list[xr.Variable]]]:
    """Which points move together, and the places of those that each level reads, or -1.

    A level reads several only on a mesh, where it takes their mean.
    """
    for moved, read in _apart(places, [shift for shift in shifts if shift.fraction is not None]):
        reads = [read]
        for shift in (shift for shift in shifts if shift.fraction is None):
            corners = [xr.Variable(shift.target, index) for index in shift.index.T]
            reads = [each.isel({shift.source: corner}) for each in reads for corner in corners]
        if layers is None:
            yield moved.values, reads
            continue
        numbers = xr.Variable(layers, np.arange(places.sizes[layers]))
        for k in numbers.values:
            yield (moved & (numbers == k)).values, [each.isel({layers: k}) for each in reads]


def _apart(
    places: xr.Variable, shifts: Sequence[Shift]
) -> Iterator[tuple[xr.Variable, xr.Variable]]:
    """Sets of points that are not neighbours, and the one of each that a level reads, or -1."""
    for colours in itertools.product(range(3), repeat=len(shifts)):
        moved, read = xr.ones_like(places, bool), places
        for colour, shift in zip(colours, shifts, strict=True):
            chosen = np.arange(places.sizes[shift.source]) % 2
            chosen[-1] = 2  # round a periodic axis, it is beside the first
            chosen = chosen == colour
            moved = moved & xr.Variable(shift.source, chosen)
            first, second = shift.index.T
            index = xr.Variable(shift.target, np.where(chosen[first], first, second))
            read = read.isel({shift.source: index}).where(index.copy(data=chosen[index]), -1)
        yield moved, read
