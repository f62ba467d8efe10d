"""Positions on the faces of cells, for files that give only those of the centres."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xda.errors import StateError
from xda.grid.conventions import conventions
from xda.grid.horizontal.cells import combine
from xda.grid.horizontal.space import Space


class Counterpart(NamedTuple):
    """The dimension that a variable has in place of one of the centres'."""

    dim: str
    offset: float  # of its first point from the first centre, in cells


def counterparts(centres: Sequence[Hashable], dims: Sequence[Hashable]) -> list[Counterpart]:
    """For each dimension of the centres, its counterpart in `dims`; none unless they are faces."""
    known = {str(dim): Counterpart(str(dim), 0.0) for dim in dims}
    rules = [rule for each in conventions() for rule in each.staggered]
    for dim in map(str, dims):
        for rule in rules:
            if match := re.fullmatch(rule.pattern, dim):
                known.setdefault(match.expand(rule.centres), Counterpart(dim, rule.offset))
    if set(centres) <= set(dims) or not set(centres) <= set(known):
        return []
    return [known[str(dim)] for dim in centres]


def staggered_positions(
    space: Space,
    positions: Sequence[np.ndarray],
    moves: Sequence[Counterpart],
    sizes: Mapping[Hashable, int],
) -> Sequence[np.ndarray]:
    """Positions midway between the centres; the outermost continue the last step."""
    positions = np.broadcast_arrays(*positions)
    for axis, (dim, offset) in enumerate(moves):
        shape = positions[0].shape
        count, size = shape[axis], sizes[dim]
        if size not in (count, count - 2 * offset) or (offset and count < 2):
            raise StateError(
                f"{dim!r} has {size} points, which do not fit the faces of {count} cells. "
                "Cut both dimensions alike, or give the variable positions of its own."
            )
        if offset:
            place = np.arange(size) + offset
            low = np.floor(place).astype(int).clip(0, count - 2)
            index = np.arange(positions[0].size).reshape(shape)
            pairs = np.stack([index.take(low, axis), index.take(low + 1, axis)], axis=-1)
            weight = np.stack([low + 1 - place, place - low], axis=-1)
            weight = weight.reshape(size, *[1] * (len(shape) - axis - 1), 2)
            positions = combine(space, positions, pairs, weight)
    return positions
