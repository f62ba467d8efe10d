"""What a state takes from separate files of its grid, and what describes that grid in its own."""

from collections.abc import Hashable, Iterable
from pathlib import Path

import xarray as xr

from xda.errors import StateError
from xda.grid.conventions import conventions, has_role
from xda.grid.conventions.atmosphere import fv3, icon
from xda.grid.masks import is_mask
from xda.grid.topology import table_names
from xda.io.files import open_file


def with_meshes(state: xr.Dataset, paths: Iterable[Path]) -> xr.Dataset:
    """`state` with the positions, masks and levels that it lacks and these files hold."""
    from xda.grid.horizontal.mesh import attach_mesh

    for path in paths:
        mesh = open_file(path)
        levels = fv3.levels_for(mesh) | icon.levels_for(state, mesh)
        state = state.assign({name: v for name, v in levels.items() if name not in state.variables})
        try:
            state = attach_mesh(state, fv3.positions_for(state, mesh.drop_vars(levels)))
        except StateError:
            if not levels:  # a file of levels need not hold positions too
                raise
    return state


def mask_variables(state: xr.Dataset) -> set[str]:
    """The masks, and the counts of layers and open fractions that serve as masks."""
    counts = {name for each in conventions() for name in each.floor_counts}
    return {
        str(name)
        for name, variable in state.variables.items()
        if name in counts or is_mask(str(name), variable, state) or has_role(name, "wet_fraction")
    }


def grid_variables(state: xr.Dataset) -> set[Hashable]:
    """The masks, connectivity, angles and other geometry that the model families know."""
    listed = {name for each in conventions() for name in each.angle}
    listed |= table_names() | mask_variables(state)
    return {name for name in state.variables if name in listed or has_role(name, "geometry", state)}
