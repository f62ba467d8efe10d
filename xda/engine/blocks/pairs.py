"""The taper between observations, for the pairs that are near enough to have one."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from xda.engine.blocks.reach import Reach
from xda.engine.blocks.select import Locations, stacked_points, stacked_rows
from xda.grid.horizontal.space import Sphere
from xda.kernels.spatial.taper import taper as taper_at
from xda.obs.plan import Piece

_PAIRS_AT_ONCE = 1_000_000


class Pairs:
    """The observations that have a position, numbered in the table's order."""

    @classmethod
    def of(cls, reach: Reach) -> "Pairs":
        return reach.setup.cached(cls, lambda: cls(reach), reach)

    def __init__(self, reach: Reach) -> None:
        self.pieces = reach.placed
        places = [reach.locations[i] for i in self.pieces]
        self.space, self.vertical = reach.setup.layout.space, reach.selector.vertical
        self.sizes = [len(place.rows) for place in places]
        # Takes the concatenated pieces to the table's order.
        self.order = np.argsort(stacked_rows(places))
        self.points = stacked_points(places)[self.order]
        self.levels = {
            measure: np.concatenate([place.levels[measure] for place in places])[self.order]
            for measure in self.vertical
        }
        pieces = [reach.plan.pieces[i] for i in self.pieces]
        kinds = {piece.quantity: (piece, at) for piece, at in zip(pieces, places, strict=True)}
        numbers = [list(kinds).index(piece.quantity) for piece in pieces]
        self.quantity = np.repeat(numbers, self.sizes)[self.order]
        self.profiles = [place.profile for _, place in kinds.values()]
        state = {str(name) for name in reach.setup.layout.template.data_vars}
        # Whether one quantity updates the H(x) of another. Each must see its own kind, or the
        # same innovation would be assimilated over and over.
        self.sees = np.array(
            [
                [
                    other is piece or any(map(place.may_update, _read_by(other, at, state)))
                    for other, at in kinds.values()
                ]
                for piece, place in kinds.values()
            ]
        )
        self._kept: dict[bool, tuple[int, csr_array]] = {}

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """How many observations lie within the horizontal cutoff of each, itself included."""
        radii = np.array([self.space.reach(profile.cutoff) for profile in self.profiles])
        tree = self.space.tree(self.points)
        return tree.query_ball_point(self.points, radii[self.quantity], return_length=True)

    def batches(self, every: bool = False) -> Iterator[tuple[int, csr_array]]:
        """Runs of observations: the first's number, and their tapers (n, p) on later ones.

        With `every`, also on themselves and on earlier ones.
        """
        if every in self._kept:
            yield self._kept[every]
            return
        cuts = np.flatnonzero(np.diff(np.cumsum(self.neighbours) // _PAIRS_AT_ONCE)) + 1
        tree = self.space.tree(self.points)
        for first, last in pairwise([0, *cuts.tolist(), len(self)]):
            batch = first, self._tapers(first, last, tree, every)
            if not len(cuts):
                self._kept[every] = batch
            yield batch

    def _tapers(self, first: int, last: int, tree: object, every: bool) -> csr_array:
        found = []
        for quantity in np.unique(self.quantity[first:last]):
            own = first + np.flatnonzero(self.quantity[first:last] == quantity)
            profile = self.profiles[quantity]
            near = self.space.tree(self.points[own]).sparse_distance_matrix(
                tree, self.space.reach(profile.cutoff), output_type="ndarray"
            )
            i, j = own[near["i"]], near["j"]
            wanted = ((j > i) | every) & self.sees[quantity, self.quantity[j]]
            i, j, distance = i[wanted], j[wanted], near["v"][wanted]
            if isinstance(self.space, Sphere):  # from chords to arcs
                distance = 2 * np.arcsin(np.minimum(distance / 2, 1.0))
            found.append((taper_at(distance, *profile) * self._vertical(i, j), i - first, j))
        taper, i, j = map(np.concatenate, zip(*found, strict=True))
        kept = taper > 0
        return csr_array((taper[kept], (i[kept], j[kept])), shape=(last - first, len(self)))

    def _vertical(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The taper in a measure that places both of a pair; 1 if none does."""
        taper = np.ones(len(i))
        for measure, profile in self.vertical.items():
            distance = np.abs(self.levels[measure][i] - self.levels[measure][j])
            taper = np.where(np.isnan(distance), taper, taper_at(distance, *profile))
        return taper


def _read_by(piece: Piece, place: Locations, state: set[str]) -> set[str]:
    """The variables behind a piece's H(x).

    Where they are unknown, or in another component, those that the piece updates stand for them.
    """
    own = set(piece.source.variables or ()) or ({piece.quantity} & state)
    if own and not piece.source.from_other_component:
        return own
    return set(filter(place.may_update, state))
