"""Any state as a Dataset for each component, and back. A single state is a tree of one."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda.errors import StateError, XdaError
from xda.grid.labels import member_dimension
from xda.grid.layout import UNNAMED, as_dataset

State: TypeAlias = xr.Dataset | xr.DataArray | xr.DataTree
Components: TypeAlias = dict[str, xr.Dataset]

SOLE = ""  # names the only component of a state that is no tree


@dataclass(frozen=True)
class Form:
    """The type in which a caller holds a state, and in which results and models get it back."""

    kind: type
    name: Hashable = None  # of a DataArray
    attrs: Mapping = field(default_factory=dict)  # of a tree's root

    def join(self, parts: Mapping[str, xr.Dataset]) -> Any:
        if self.kind is xr.DataTree:
            return as_tree(parts, self.attrs)
        if self.kind is xr.DataArray:
            return parts[SOLE][self.variable].rename(self.name)
        return parts[SOLE]

    @property
    def variable(self) -> Hashable:
        """What a DataArray is called within its Dataset."""
        return UNNAMED if self.name is None else self.name


def split(state: Any) -> tuple[Components, Form]:
    """The components of any state, and how to put them together again."""
    if is_coupled(state):
        return components_of(state), Form(xr.DataTree, attrs=state.attrs)
    form = Form(xr.DataArray, state.name) if isinstance(state, xr.DataArray) else Form(xr.Dataset)
    return {SOLE: as_dataset(state)}, form


def joined_name(*parts: str, separator: str = "/") -> str:
    """Such as "ocean/temp" or "posterior/ocean". The SOLE component adds nothing."""
    return separator.join(filter(None, parts))


@contextmanager
def naming_component(name: str) -> Iterator[None]:
    """Say in which component an error arose."""
    try:
        yield
    except XdaError as error:
        if name == SOLE:
            raise
        raise type(error)(f"In {name!r}: {error}") from error


def is_coupled(state: object) -> bool:
    return isinstance(state, xr.DataTree) and not state.is_leaf


def components_of(tree: Any) -> dict[str, xr.Dataset]:
    """Each child of a tree, with the coordinates that the root gives them all."""
    if not is_coupled(tree):
        raise StateError(
            f"A coupled state is a DataTree with a child for each component, not this "
            f"{type(tree).__name__}. Make one with xr.DataTree.from_dict({{'ocean': ...}})."
        )
    if len(tree.data_vars):
        raise StateError(
            f"The root of the tree holds {', '.join(map(str, tree.data_vars))}, outside any "
            "component. Move them into one."
        )
    shared, parts = tree.coords.variables, {}
    for name, child in tree.children.items():
        if not child.is_leaf:
            raise StateError(
                f"The component {name!r} has children of its own: {', '.join(child.children)}. "
                "Put every component directly under the root."
            )
        state = child.to_dataset()
        lacking = {key: value for key, value in shared.items() if key not in state.variables}
        parts[name] = state.assign_coords(lacking) if lacking else state
    return parts


def as_tree(parts: Mapping[str, xr.Dataset], attrs: Mapping | None = None) -> xr.DataTree:
    tree = xr.DataTree(children={name: xr.DataTree(state) for name, state in parts.items()})
    tree.attrs = dict(attrs or {})
    return tree


def member_labels(state: xr.Dataset) -> np.ndarray:
    """A single state has none."""
    dim = member_dimension(state)
    if dim is None:
        return np.zeros(0, int)
    return state.variables[dim].values if dim in state.variables else np.arange(state.sizes[dim])


def require_same_members(parts: Mapping[str, xr.Dataset], purpose: str) -> None:
    (first, ours), *others = ((name, member_labels(state)) for name, state in parts.items())
    for name, theirs in others:
        if not np.array_equal(ours, theirs):
            raise StateError(
                f"{purpose} needs the same members in the same order, but {first!r} has {ours} "
                f"and {name!r} has {theirs}. Select or relabel them."
            )
