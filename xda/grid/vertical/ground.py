"""The ground beneath levels in air, and heights that are measured from it."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from functools import partial

import xarray as xr

from xda.grid.conventions.atmosphere.air import present, surface_variables
from xda.grid.earth import GRAVITY
from xda.grid.vertical.coordinate import Vertical, is_vertical, term_scale
from xda.grid.vertical.stagger import Shift, shifted, shifts

_INTERFACES = "z_ifc HHL zghalf"  # ICON's heights of interfaces, of which the lowest is the ground


def surface_reader(
    state: xr.Dataset, kind: str, dim: str, dims: Collection[str]
) -> partial[xr.Variable] | None:
    """What reads from a state the surface beneath levels of a kind, in metres or pascals."""
    sources = {
        "pressure": [("pressure", "Pa")],
        "height": [("altitude", "m"), ("geopotential", "")],
    }
    for what, units in sources.get(kind, ()):
        for name in surface_variables(state, what):
            variable = state.variables[name]
            if (steps := shifts(state, variable.dims, dims, dim)) is not None:
                scale = term_scale(name, variable, units) if units else 1 / GRAVITY
                return partial(_read_moved, name, scale, steps)
    for name in present(state, _INTERFACES if kind == "height" else ""):
        variable = state.variables[name]
        levels = [d for d in variable.dims if is_vertical(state, d)]
        steps = shifts(state, [d for d in variable.dims if d not in levels], dims, dim)
        if levels and steps is not None:
            return partial(_read_moved, name, term_scale(name, variable, "m"), steps, over=levels)
    return None


def _read_moved(
    name: Hashable, scale: float, steps: list[Shift], now: xr.Dataset, over: Sequence[Hashable] = ()
) -> xr.Variable:
    variable = now.variables[name].to_base_variable().astype(float)
    return shifted((variable.min(over, skipna=False) if over else variable) * scale, steps)


def with_other_datum(
    state: xr.Dataset, vertical: Vertical, dims: Collection[str], columns: Collection[str]
) -> Vertical:
    """`vertical`, able to place observations whose heights start from the other datum."""
    found = [
        each
        for one in (replace(vertical, others=()), *vertical.others)
        for each in _both_datums(state, one, dims, columns)
    ]
    same = len(found) == 1 + len(vertical.others)
    return vertical if same else replace(found[0], others=tuple(found[1:]))


def _both_datums(
    state: xr.Dataset, own: Vertical, dims: Collection[str], columns: Collection[str]
) -> list[Vertical]:
    column, sign = ("height", 1) if own.above_ground else ("height_above_ground", -1)
    if own.kind != "height" or own.is_below_surface or column not in columns:
        return [own]
    ground, reads = own.ground, dict(own.reads)
    if ground is None:
        if (reader := surface_reader(state, "height", own.dim, dims)) is None:
            return [own]
        ground, reads[reader.args[0]] = reader, reader.args[2]

    def compute(now: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
        levels = own.compute(now)[0] if own.compute else xr.Variable(own.dim, own.levels)
        altitude = ground(now)
        return levels + sign * altitude, altitude if own.above_ground else xr.Variable((), 0.0)

    other = Vertical(
        own.dim,
        f"{own.name} above {'sea level' if own.above_ground else 'the ground'}",
        "height",
        compute=compute,
        above_ground=not own.above_ground,
        in_soil=own.in_soil,
        ground=ground,
        reads=reads,
    )
    return [replace(own, ground=ground), other]
