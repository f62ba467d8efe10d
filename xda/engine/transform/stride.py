"""The coarse analysis of Yang et al.: weights solved at nodes, and interpolated to each column.

A node is only a position, so each block solves all the nodes around its own columns, wherever they
lie, and needs no state but its own.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xda.engine.blocks.reach import Reach
from xda.engine.blocks.select import Selector, layers, stacked_rows
from xda.engine.blocks.variable import Block, BlockVariable
from xda.engine.observed.innovations import Departures, Stacked
from xda.grid.blocks import block_slices
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.coarse import Nodes
from xda.kernels.ensemble.apply import apply_interpolated, as_changes, empty_changes

_TILE_NODES = 24  # nodes lie further apart than columns, so fewer of them share observations
_WEIGHTS_BYTES = 32 * 2**20  # of the nodes that a task holds at once


class NodeRuns(NamedTuple):
    """The nodes around some columns, in runs that fit in memory, and the pieces that reach them."""

    runs: tuple[Nodes, ...]
    pieces: list[int]


def nodes_of_blocks(reach: Reach, grid: Grid) -> list[NodeRuns]:
    def build() -> list[NodeRuns]:
        coarse, blocks = reach.coarse(grid), block_slices(reach.setup.blocks(grid))
        return [_with_pieces(reach, coarse.of_block(b, _most_nodes(reach))) for b in blocks]

    return reach.setup.cached((NodeRuns, grid), build, reach)


def nodes_of_piece(reach: Reach, index: int) -> NodeRuns | None:
    """Those around a piece's observations, unless these are solved where they lie."""
    piece, grids = reach.plan.pieces[index], [g for g in reach.setup.groups if g.positions]
    if reach.stride == 1 or reach.is_vertical or piece.points is None or not grids:
        return None
    field = piece.source.field
    grid = field.grid if field and field.grid in grids else grids[0]
    return _with_pieces(reach, reach.coarse(grid).of_points(piece.points, _most_nodes(reach)))


def _most_nodes(reach: Reach) -> int:
    return max(_WEIGHTS_BYTES // (8 * max(reach.setup.layout.members, 40) ** 2), 256)


def _with_pieces(reach: Reach, runs: list[Nodes]) -> NodeRuns:
    return NodeRuns(tuple(runs), reach.reaching(np.concatenate([run.points for run in runs])))


def transform_coarsely(
    block: Block,
    weigh: Callable[..., np.ndarray],
    pieces: list[Departures],
    selector: Selector,
    runs: tuple[Nodes, ...],
) -> None:
    """Update a block whose columns are those of `runs`, one run after another."""
    if not pieces:
        return
    local, start = Stacked.of(pieces), 0
    kept = np.zeros(len(local.used), bool)
    if len(runs) > 1:
        selector = replace(selector, kept_tiles=None)
    for nodes in runs:
        run = slice(start, start + len(nodes.index))
        start = run.stop
        original = {_at_nodes(variable, run, nodes): variable for variable in block.variables}
        coarse = Block(block.space, nodes.points, list(original))
        tiles = list(selector.tiles(coarse, local.locations, _TILE_NODES))
        changes = empty_changes(len(nodes.points), local.s.shape[1])
        for layer in layers(coarse.variables, local.locations, local.used):
            solved = np.zeros(len(nodes.points), bool)
            for tile in tiles:
                if within := selector.within(layer, tile, coarse, local.locations):
                    columns, seen, taper = within
                    weights = weigh(local.s.take(seen, axis=0), local.d[seen], taper)
                    as_changes(weights, columns, changes)
                    solved[columns] = True
                    kept[seen] |= taper.any(axis=0)
            share = nodes.share * solved[nodes.index]
            reached = share.any(axis=1)
            if not reached.any():
                continue
            for at_nodes, first, last in layer.targets:
                fine = original[at_nodes]
                apply_interpolated(fine.values, run.start, changes, nodes.index, share, first, last)
                fine.reached[first:last, run] |= reached
    block.seen = stacked_rows(local.locations)[kept]


def _at_nodes(variable: BlockVariable, run: slice, nodes: Nodes) -> BlockVariable:
    """A variable as selection sees it: a node is valid wherever a point that it serves is."""
    coarse, valid = copy(variable), variable.valid[:, run]
    coarse.valid = np.full((len(valid), len(nodes.points)), valid.all())
    if not valid.all():
        for needed, wet in zip(coarse.valid, valid, strict=True):
            needed[nodes.index[wet]] = True
    return coarse
