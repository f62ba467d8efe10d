"""Analysis increments, as models receive them."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xda.errors import StateError, suggest
from xda.grid.components import SOLE, Components, components_of
from xda.grid.labels import is_time, member_dimension
from xda.grid.layout import floating_variables


def forcible(state: xr.Dataset) -> list[str]:
    """The fields of a state: not its grid, its masks, or parameters that are a single number."""
    member = member_dimension(state)
    dims = {name: state.variables[name].dims for name in floating_variables(state)}
    return [
        name
        for name in dims
        if (member is None or member in dims[name])
        and any(dim != member and not is_time(state, dim) for dim in dims[name])
    ]


def increments_of(increment: Any, states: Mapping[str, xr.Dataset]) -> Components:
    """An increment in any form, or None, as a Dataset for each component. Some may be empty."""
    if increment is None:
        given = {}
    elif SOLE not in states:
        given = components_of(increment)
    elif isinstance(increment, xr.DataArray):
        given = {SOLE: increment.to_dataset(name=next(iter(states[SOLE].data_vars)))}
    else:
        given = {SOLE: increment}
    for name in given.keys() - states.keys():
        hint = suggest(name, states)
        raise StateError(f"The increment has a component {name!r}, which the state lacks. {hint}")
    return {name: given.get(name, xr.Dataset()) for name in states}


def arranged(increment: xr.Dataset, state: xr.Dataset) -> dict[Any, Any]:
    """Each variable's increment as a plain array, with the axes and members of the state's."""
    member, arrays = member_dimension(state), {}
    if member in state.indexes and member in increment.indexes:
        labels, offered = state.indexes[member], increment.indexes[member]
        if not labels.equals(offered):
            if not labels.isin(offered).all():
                raise StateError(f"The increment lacks members {list(labels.difference(offered))}.")
            increment = increment.sel({member: labels})
    for name, variable in increment.data_vars.variables.items():
        if name not in state.data_vars:
            hint = suggest(name, state.data_vars)
            raise StateError(f"The increment has {name!r}, which the state lacks. {hint}")
        sizes = dict(state.variables[name].sizes)
        if any(sizes.get(dim) != size for dim, size in variable.sizes.items()):
            raise StateError(f"The increment of {name!r} is {dict(variable.sizes)}, not {sizes}.")
        same = variable.dims == tuple(sizes)
        arrays[name] = (variable if same else variable.set_dims(sizes)).data
    return arrays
