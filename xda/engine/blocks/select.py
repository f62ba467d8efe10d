"""Select: the observations that each point of a block sees, and with what taper.

Neighbouring columns share a search, as a tile. Rows that share their weights are a layer: all the
rows of the block, or one level of them where the vertical is localised.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xda.covariance.localization import EVERYWHERE, Profile
from xda.engine.blocks.variable import OBSERVED, Block, BlockVariable
from xda.grid.blocks import TILE_COLUMNS, patches
from xda.grid.horizontal.space import Space
from xda.kernels.spatial.taper import taper as taper_at


@dataclass(frozen=True, eq=False)
class Locations:
    """Where a piece's observations lie, and what they may update."""

    rows: np.ndarray  # (n,) in the table
    points: np.ndarray | None  # (n, k)
    profile: Profile  # of the horizontal taper
    levels: dict[str, np.ndarray]  # (n,) in each vertical measure; NaN where unknown
    updates: frozenset[str] | None  # None for every variable
    status: np.ndarray  # (n,)
    information: np.ndarray | None = None  # (n,) the spread over the error, once that is known
    uncounted: bool = False  # by `max_observations`, as of a parameter among those with places

    def may_update(self, name: str) -> bool:
        return self.updates is None or name in self.updates or name == OBSERVED


class Target(NamedTuple):
    """The rows of a variable from `first` up to `last`."""

    variable: BlockVariable
    first: int
    last: int

    def mark_reached(self, columns: np.ndarray) -> None:
        self.variable.reached[self.first : self.last, columns] = True


class Tile(NamedTuple):
    """Some columns, the observations that may reach them, and the taper between the two."""

    columns: np.ndarray  # (c,)
    observations: np.ndarray  # (p,) among the stacked pieces
    taper: np.ndarray  # (c, p)


@dataclass(frozen=True, eq=False)
class Layer:
    """Rows of some variables that share their weights."""

    targets: list[Target]
    valid: np.ndarray  # (C,) whether any target has a value in each column
    factor: np.ndarray | None  # (n,) on each observation's taper; None if all are 1
    levels: np.ndarray | None  # (1 or C,), if it is localised in the vertical
    observed_levels: np.ndarray | None  # (n,) in the same measure
    measure: str | None


@dataclass(frozen=True, eq=False)
class Selector:
    """The part of a localisation that is the same for every observation."""

    vertical: dict[str, Profile]  # by measure
    max_observations: int | None
    kept_tiles: list[Tile] | None = None  # where a small problem keeps one block's between cycles

    @property
    def may_drop(self) -> bool:
        """Whether an observation that is near some column may yet have no weight anywhere."""
        return bool(self.vertical) or self.max_observations is not None

    def select(
        self, block: Block, locations: Sequence[Locations], weight: np.ndarray
    ) -> Iterator[tuple[Tile, list[Target]]]:
        """Each tile with its whole taper, which has some weight in every row, in each layer.

        `weight` (n,) multiplies each observation's taper, and is 0 for one that is not used.
        """
        all_layers, seen = layers(block.variables, locations, weight), np.zeros(len(weight), bool)
        for tile in self.tiles(block, locations):
            for layer in all_layers:
                if reached := self.within(layer, tile, block, locations):
                    yield reached, layer.targets
                    if self.may_drop:
                        seen[reached.observations] |= reached.taper.any(axis=0)
        if self.may_drop:
            block.seen = stacked_rows(locations)[seen]

    def tiles(
        self, block: Block, locations: Sequence[Locations], size: int = TILE_COLUMNS
    ) -> Iterable[Tile]:
        """The tiles that observations may reach, with their horizontal tapers."""
        if self.kept_tiles is None:
            return _tiles(block, locations, size)
        if not self.kept_tiles:
            self.kept_tiles.extend(_tiles(block, locations, size))
        return self.kept_tiles

    def within(
        self, layer: Layer, tile: Tile, block: Block, locations: Sequence[Locations]
    ) -> Tile | None:
        """The part of a tile that observations reach in one layer, if there is any."""
        columns, observations, taper = tile
        if layer.factor is not None:
            taper = taper * layer.factor[observations]
        if layer.levels is not None and layer.observed_levels is not None:
            here = layer.levels if len(layer.levels) == 1 else layer.levels[columns]
            distance = np.abs(here[:, None] - layer.observed_levels[observations])
            distance = np.where(np.isnan(distance), 0.0, distance)  # no level, so no taper
            taper = taper * taper_at(distance, *self.vertical[str(layer.measure)])
        most = self.max_observations
        if most is not None and len(observations) > most:
            taper = _keep_heaviest(block, locations, Tile(columns, observations, taper), most)
        active = taper.any(axis=1) & layer.valid[columns]
        if active.all():
            return Tile(columns, observations, taper)
        return Tile(columns[active], observations, taper[active]) if active.any() else None


def layers(
    variables: Sequence[BlockVariable], locations: Sequence[Locations], weight: np.ndarray
) -> list[Layer]:
    """Variables share their weights if they see the same quantities and have the same levels."""
    alike: dict[tuple, list[BlockVariable]] = {}
    for each in variables:
        sees = tuple(piece.may_update(each.name) for piece in locations)
        levels = None if each.levels is None else (each.settings.measure, each.levels.tobytes())
        alike.setdefault((sees, levels), []).append(each)

    found = []
    for (sees, _), group in alike.items():
        factor: Any = weight
        if not all(sees):
            factor = weight * np.repeat(sees, [len(piece.rows) for piece in locations])
        factor = None if (factor == 1).all() else factor
        measure, observed_levels = group[0].settings.measure, None
        by_layer: Any = [None]
        if group[0].levels is not None:
            by_layer = group[0].levels
            observed_levels = np.concatenate([piece.levels[str(measure)] for piece in locations])
        heights = [len(each.valid) // len(by_layer) for each in group]  # rows in each layer
        for k, level in enumerate(by_layer):
            targets = [Target(v, k * n, (k + 1) * n) for v, n in zip(group, heights, strict=True)]
            valid = np.logical_or.reduce([v.valid[a:b].any(axis=0) for v, a, b in targets])
            found.append(Layer(targets, valid, factor, level, observed_levels, measure))
    return found


class _Search(NamedTuple):
    """The observations near a block that share a horizontal taper."""

    profile: Profile
    observations: np.ndarray  # among the stacked pieces
    tree: Any


def _tiles(block: Block, locations: Sequence[Locations], size: int) -> Iterator[Tile]:
    space, points = block.space, block.points
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    searches = list(_searches(space, points[placed], locations)) if len(placed) else []
    if not searches:
        return
    for patch in patches(points[placed], size):
        columns = placed[patch]
        own = points[columns]
        centre = (own.min(axis=0) + own.max(axis=0)) / 2
        radius = np.sqrt(((own - centre) ** 2).sum(axis=1).max())
        rows, tapers = [], []
        for profile, observations, tree in searches:
            within = radius * (1 + 1e-9) + space.reach(profile.cutoff)
            listed = tree.query_ball_point(centre, within, return_sorted=False)
            near = np.fromiter(listed, np.int64, len(listed))
            rows.append(observations[near])
            if profile == EVERYWHERE:
                tapers.append(np.ones((len(own), len(near))))
            else:
                tapers.append(space.taper(own, tree.data.take(near, axis=0), *profile))
        if len(rows) > 1:
            rows, tapers = [np.concatenate(rows)], [np.hstack(tapers)]
        if len(rows[0]):
            yield Tile(columns, rows[0], tapers[0])


def _searches(
    space: Space, points: np.ndarray, locations: Sequence[Locations]
) -> Iterator[_Search]:
    low, high = points.min(axis=0), points.max(axis=0)
    starts = np.cumsum([0, *(len(piece.rows) for piece in locations)])
    for profile in dict.fromkeys(piece.profile for piece in locations):
        alike = [i for i, piece in enumerate(locations) if piece.profile == profile]
        numbers = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in alike])
        observed = stacked_points([locations[i] for i in alike])
        near = space.gap(low, high, observed, observed) <= space.reach(profile.cutoff)
        if near.any():
            yield _Search(profile, numbers[near], space.tree(observed[near]))


def stacked_points(locations: Sequence[Locations]) -> np.ndarray:
    return np.concatenate([np.asarray(piece.points) for piece in locations])


def stacked_rows(locations: Sequence[Locations]) -> np.ndarray:
    """Each stacked observation's row in the table."""
    return np.concatenate([piece.rows for piece in locations])


def _keep_heaviest(
    block: Block, locations: Sequence[Locations], tile: Tile, most: int
) -> np.ndarray:
    """Zero all but `most` weights in each row. Ties go to the nearer, then the more informative.

    Those that still tie share the last places, so that the table's order never matters.
    """
    observed = stacked_points(locations)[tile.observations]
    own = block.points[tile.columns][:, None]
    known = [np.zeros(len(p.rows)) if p.information is None else p.information for p in locations]
    information = np.concatenate(known)[tile.observations]
    free = np.repeat([p.uncounted for p in locations], [len(p.rows) for p in locations])
    free = free[tile.observations]
    keys = -information, block.space.gap(own, own, observed, observed), -tile.taper * ~free
    # In single precision, so that rounding, which differs with the tiling, breaks no tie.
    ranking = np.array(np.broadcast_arrays(*keys), np.float32)
    last = np.lexsort(ranking, axis=1)[:, most - 1 : most]
    ahead, tied = np.zeros(tile.taper.shape, bool), np.ones(tile.taper.shape, bool)
    for key in ranking[::-1]:
        limit = np.take_along_axis(key, last, axis=1)
        ahead, tied = ahead | (tied & (key < limit)), tied & (key == limit)
    share = (most - ahead.sum(axis=1, keepdims=True)) / np.maximum(
        tied.sum(axis=1, keepdims=True), 1
    )
    return tile.taper * np.where(free, 1, ahead + tied * share)
