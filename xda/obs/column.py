"""An observation's place along some levels, from another position that it has in its column."""

import dask
import numpy as np

from xda.grid.layout import Array, Arrays, Field
from xda.grid.stencil import Stencil
from xda.grid.vertical.coordinate import Vertical
from xda.obs.position import horizontal_position, vertical_position
from xda.obs.table import Table


def through_column(
    table: Table, field: Field, state: Arrays, on_ground: np.ndarray
) -> np.ndarray | None:
    """Each row's place (n,) along a field's levels, by the members' mean column there.

    A row has its position in another measure of the same levels, or else is `on_ground` (n,).
    The result is NaN where it has neither; and None if no row has, so that nothing was read.
    """
    own = field.vertical
    assert own is not None
    given = {other: vertical_position(table, other) for other in own.others}
    known = {other: at for other, at in given.items() if at is not None and np.isfinite(at).any()}
    stencil = _stencil(table, field) if known or on_ground.any() else None
    if stencil is None:
        return None
    wanted, *others = _columns(state, field, [own, *known], stencil)
    places = np.full(len(table), np.nan)
    for at, nodes in zip(known.values(), others, strict=True):
        for row in np.flatnonzero(np.isnan(places) & np.isfinite(at) & ~on_ground):
            usable = np.flatnonzero(np.isfinite(nodes[:, row] + wanted[:, row]))
            if len(usable):
                order = usable[np.argsort(nodes[usable, row])]
                places[row] = np.interp(at[row], nodes[order, row], wanted[order, row])
    if own.kind != "level":  # numbers do not say at which end the ground is
        lowest = (np.fmax if own.kind == "pressure" else np.fmin).reduce(wanted, axis=0)
        places[on_ground] = np.where(np.isnan(wanted[-1]), lowest, wanted[-1])[on_ground]
    return places


def _stencil(table: Table, field: Field) -> Stencil | None:
    if not field.grid.positions:
        return Stencil.single(len(table))
    position = horizontal_position(table, field.grid.space)
    return None if position is None else field.grid.locate([np.nan_to_num(p) for p in position])


def _columns(
    state: Arrays, field: Field, verticals: list[Vertical], stencil: Stencil
) -> list[np.ndarray]:
    """For each vertical, the mean levels and then the surface (K + 1, n) at the rows."""
    points, index = np.unique(stencil.index, return_inverse=True)

    def at_points(array: Array) -> Array:
        mean = array.mean(axis=(0, *range(2, 1 + len(field.rows))))
        mean = np.broadcast_to(mean, (len(mean), *field.grid.shape))
        return mean.reshape(len(mean), -1)[:, points]

    (read,) = dask.compute([[at_points(a) for a in state.levels(field, v)] for v in verticals])
    found = []
    for levels, surface in read:
        around = np.concatenate([levels, surface[:1]])[:, index.reshape(stencil.index.shape)]
        weight = stencil.weight * np.isfinite(around) * stencil.inside[:, None]
        with np.errstate(invalid="ignore"):
            found.append((np.nan_to_num(around) * weight).sum(axis=2) / weight.sum(axis=2))
    return found
