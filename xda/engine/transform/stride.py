"""The coarse analysis of Yang et al.: weights solved at nodes, and interpolated to each column.

A node is only a position, so each block solves all the nodes around its own columns, wherever they
lie, and needs no state but its own.
"""

from collections.abc import Callable
from copy import copy

import numpy as np

from xda.engine.blocks.mapping import Block
from xda.engine.blocks.reach import Rules
from xda.engine.blocks.select import select_layers, stacked
from xda.engine.blocks.values import Slab
from xda.engine.observed.innovations import Departures
from xda.grid.horizontal.coarse import Nodes
from xda.kernels.ensemble.apply import apply_interpolated, as_changes, empty_changes

_TILE_NODES = 24  # nodes lie further apart than columns, so fewer of them share observations


def transform_coarsely(
    block: Block,
    weigh: Callable[..., np.ndarray],
    found: list[Departures],
    rules: Rules,
    memory: list | None,
    runs: tuple[Nodes, ...],
) -> None:
    """Update a block whose columns are those of `runs`, one run after another."""
    if not found:
        return
    s, d, used, places = stacked(found)
    start = 0
    for nodes in runs:
        run = slice(start, start + len(nodes.index))
        start = run.stop
        real = {_at_nodes(slab, run, nodes): slab for slab in block.slabs}
        coarse = Block(block.space, nodes.points, list(real))
        changes = empty_changes(len(nodes.points), s.shape[1])
        kept = memory if len(runs) == 1 else None
        for targets, selections in select_layers(coarse, places, used, rules, kept, _TILE_NODES):
            solved = np.zeros(len(nodes.points), bool)
            for columns, rows, taper, _ in selections:
                as_changes(weigh(s.take(rows, axis=0), d[rows], taper), columns, changes)
                solved[columns] = True
            share = nodes.share * solved[nodes.index]
            reached = share.any(axis=1)
            for stand_in, first, last in targets if reached.any() else ():
                slab = real[stand_in]
                apply_interpolated(slab.values, run.start, changes, nodes.index, share, first, last)
                slab.reached[first:last, run] |= reached


def _at_nodes(slab: Slab, run: slice, nodes: Nodes) -> Slab:
    """A slab as selection sees it: a node is valid wherever a point that it serves is."""
    stand_in, valid = copy(slab), slab.valid[:, run]
    stand_in.valid = np.full((len(valid), len(nodes.points)), valid.all())
    if not valid.all():
        for needed, wet in zip(stand_in.valid, valid, strict=True):
            needed[nodes.index[wet]] = True
    return stand_in
