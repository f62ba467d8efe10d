"""Select: the observations that each point of a block sees, and with what taper."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xda.covariance.localization import EVERYWHERE, Profile
from xda.engine.blocks.mapping import Block
from xda.engine.blocks.reach import Place, Rules
from xda.engine.blocks.values import Slab
from xda.engine.observed.innovations import Departures
from xda.grid.blocks import TILE_COLUMNS, patches
from xda.grid.horizontal.space import Space
from xda.kernels.spatial.taper import taper as taper_at


class Selection(NamedTuple):
    """Some columns, at some rows of some slabs, that share candidate observations."""

    columns: np.ndarray  # (c,)
    rows: np.ndarray  # (p,) into the concatenated pieces
    taper: np.ndarray  # (c, p), with some weight in every row
    targets: list[tuple[Slab, int, int]]  # each slab, and its first and one-past-last row


def stacked(found: Sequence[Departures]) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Place]]:
    """The S, d, used rows and places of some pieces, one after another."""
    s = np.concatenate([piece.anomalies for piece in found])
    d = np.concatenate([piece.innovations for piece in found])
    used = np.concatenate([piece.status for piece in found]) == 0
    places = [piece.place for piece in found if piece.place is not None]
    return s, d, used, places


def select(
    block: Block,
    places: Sequence[Place],
    weight: np.ndarray,
    rules: Rules,
    memory: list | None = None,
) -> Iterator[Selection]:
    """Walk a block tile by tile, and level by level where the vertical is localised.

    `weight` (n,) multiplies each observation's taper, and is 0 for one that is not used.
    """
    if memory is not None and not memory:
        memory.extend(_tiles(block, places))
    groups = list(_groups(block.slabs, places, weight))
    for columns, rows, horizontal in _tiles(block, places) if memory is None else memory:
        for slabs, factor, obs_levels, layers in groups:
            taper = horizontal if factor is None else horizontal * factor[rows]
            for layer in layers:
                tile = columns, rows, taper
                yield from _in_layer(block, places, rules, tile, slabs[0], obs_levels, layer)


def select_layers(
    block: Block,
    places: Sequence[Place],
    weight: np.ndarray,
    rules: Rules,
    memory: list | None,
    tile_size: int,
) -> Iterator[tuple[list[tuple[Slab, int, int]], Iterator[Selection]]]:
    """As `select`, but all the tiles of one set of targets before any of the next."""
    tiles = [] if memory is None else memory
    if not tiles:
        tiles.extend(_tiles(block, places, tile_size))

    def selections(slab: Slab, factor: Any, obs_levels: Any, layer: tuple) -> Iterator[Selection]:
        for columns, rows, taper in tiles:
            tile = columns, rows, taper if factor is None else taper * factor[rows]
            yield from _in_layer(block, places, rules, tile, slab, obs_levels, layer)

    for slabs, factor, obs_levels, layers in _groups(block.slabs, places, weight):
        for layer in layers:
            yield layer[2], selections(slabs[0], factor, obs_levels, layer)


def _in_layer(
    block: Block,
    places: Sequence[Place],
    rules: Rules,
    tile: tuple[np.ndarray, np.ndarray, np.ndarray],
    slab: Slab,
    obs_levels: Any,
    layer: tuple,
) -> Iterator[Selection]:
    """The part of a tile that observations reach in one layer, if there is any."""
    (columns, rows, taper), (levels, wet, targets) = tile, layer
    if levels is not None:
        here = levels if len(levels) == 1 else levels[columns]
        profile = rules.vertical[str(slab.treatment.measure)]
        taper = taper * _vertical_taper(here, obs_levels[rows], profile)
    if rules.most is not None and len(rows) > rules.most:
        taper = _keep_heaviest(block, columns, places, rows, taper, rules.most)
    active = taper.any(axis=1) & wet[columns]
    if active.all():
        yield Selection(columns, rows, taper, targets)
    elif active.any():
        yield Selection(columns[active], rows, taper[active], targets)


def _tiles(
    block: Block, places: Sequence[Place], size: int = TILE_COLUMNS
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each tile's columns, candidate observations and horizontal taper."""
    space, points = block.space, block.points
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    searches = list(_searches(space, points[placed], places)) if len(placed) else []
    for patch in patches(points[placed], size) if searches else ():
        columns = placed[patch]
        tile = points[columns]
        centre = (tile.min(axis=0) + tile.max(axis=0)) / 2
        radius = np.sqrt(((tile - centre) ** 2).sum(axis=1).max())
        rows, tapers = [], []
        for profile, numbers, tree in searches:
            within = radius * (1 + 1e-9) + space.reach(profile.cutoff)
            listed = tree.query_ball_point(centre, within, return_sorted=False)
            found = np.fromiter(listed, np.int64, len(listed))
            rows.append(numbers[found])
            if profile == EVERYWHERE:
                tapers.append(np.ones((len(tile), len(found))))
            else:
                tapers.append(space.taper(tile, tree.data.take(found, axis=0), *profile))
        if len(rows) > 1:
            rows, tapers = [np.concatenate(rows)], [np.hstack(tapers)]
        if len(rows[0]):
            yield columns, rows[0], tapers[0]


def _searches(space: Space, points: np.ndarray, places: Sequence[Place]) -> Iterator[tuple]:
    """For each horizontal taper, the observations near these points and a tree of them."""
    low, high = points.min(axis=0), points.max(axis=0)
    starts = np.cumsum([0, *(len(place.rows) for place in places)])
    for profile in dict.fromkeys(place.profile for place in places):
        alike = [i for i, place in enumerate(places) if place.profile == profile]
        numbers = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in alike])
        spots = np.concatenate([np.asarray(places[i].points) for i in alike])
        near = space.gap(low, high, spots, spots) <= space.reach(profile.cutoff)
        if near.any():
            yield profile, numbers[near], space.tree(spots[near])


def _groups(slabs: Sequence[Slab], places: Sequence[Place], weight: np.ndarray) -> Iterator[tuple]:
    """Slabs that share their weights: they see the same quantities and have the same levels."""
    alike: dict[tuple, list[Slab]] = {}
    for slab in slabs:
        sees = tuple(place.may_update(slab.name) for place in places)
        levels = None if slab.levels is None else (slab.treatment.measure, slab.levels.tobytes())
        alike.setdefault((sees, levels), []).append(slab)
    for (sees, _), members in alike.items():
        factor = weight
        if not all(sees):
            factor = weight * np.repeat(sees, [len(place.rows) for place in places])
        first, obs_levels = members[0], None
        if first.levels is not None:
            obs_levels = np.concatenate([p.levels[str(first.treatment.measure)] for p in places])
        layers = []
        for k, levels in enumerate([None] if first.levels is None else first.levels):
            count = 1 if first.levels is None else len(first.levels)
            runs = [(slab, len(slab.valid) // count) for slab in members]
            targets = [(slab, k * run, (k + 1) * run) for slab, run in runs]
            wet = np.logical_or.reduce([s.valid[a:b].any(axis=0) for s, a, b in targets])
            layers.append((levels, wet, targets))
        yield members, None if (factor == 1).all() else factor, obs_levels, layers


def _vertical_taper(levels: np.ndarray, obs_levels: np.ndarray, profile: Profile) -> np.ndarray:
    """(c or 1, p). Where either side has no vertical position, the weight is 1."""
    distance = np.abs(levels[:, None] - obs_levels)
    return taper_at(np.where(np.isnan(distance), 0.0, distance), *profile)


def _keep_heaviest(
    block: Block,
    columns: np.ndarray,
    places: Sequence[Place],
    rows: np.ndarray,
    taper: np.ndarray,
    most: int,
) -> np.ndarray:
    """Zero all but `most` weights in each row. Ties go to the nearer, then to the earlier row."""
    order = np.argsort(np.concatenate([place.rows for place in places])[rows])
    spots = np.concatenate([np.asarray(place.points) for place in places])[rows[order]]
    tile = block.points[columns][:, None]
    distance = block.space.gap(tile, tile, spots, spots)
    # In single precision, so that rounding, which differs with the tiling, breaks no tie.
    weights, distance = taper[:, order].astype(np.float32), distance.astype(np.float32)
    ranked = np.lexsort((distance, -weights), axis=1)[:, :most]
    keep = np.zeros(taper.shape, bool)
    np.put_along_axis(keep, order[ranked], True, axis=1)
    return taper * keep
