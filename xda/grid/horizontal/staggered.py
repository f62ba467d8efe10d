"""Positions on the faces of cells, for files that give only those of the centres."""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from xda.errors import StateError
from xda.grid.horizontal.cells import combine
from xda.grid.horizontal.space import Space

# A staggered dimension, the centres' dimension, and where its first point lies, in cells.
STAGGERED_DIMENSIONS = (
    (r"(\w+)_stag", r"\1", -0.5),  # WRF
    (r"xi_(u|psi)", "xi_rho", 0.5),  # ROMS
    (r"eta_(v|psi)", "eta_rho", 0.5),
    (r"xi_v", "xi_rho", 0.0),
    (r"eta_u", "eta_rho", 0.0),
)


def counterparts(
    centres: Sequence[Hashable], dims: Sequence[Hashable]
) -> dict[str, tuple[str, float]] | None:
    """For each dimension of the centres, its counterpart in `dims` and that one's offset."""
    known = {str(dim): (str(dim), 0.0) for dim in dims}
    for dim in map(str, dims):
        for pattern, centre, offset in STAGGERED_DIMENSIONS:
            if match := re.fullmatch(pattern, dim):
                known.setdefault(match.expand(centre), (dim, offset))
    if set(centres) <= set(dims) or not set(centres) <= set(known):
        return None
    return {str(dim): known[str(dim)] for dim in centres}


def staggered_positions(
    space: Space,
    positions: Sequence[np.ndarray],
    moves: Sequence[tuple[str, float]],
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
