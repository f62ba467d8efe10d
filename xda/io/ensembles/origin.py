"""Which file, and which place in it, each member of an ensemble was read from."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr
from dask.base import tokenize

from xda.errors import StateError


@dataclass(frozen=True)
class Place:
    """A member's file and, if that has a member dimension, its position along it."""

    path: Path
    dim: Hashable | None = None
    index: int | None = 0  # None if it is unknown


@dataclass(frozen=True)
class Origin:
    """Kept in the encoding of `member`, which follows selections and is never written out."""

    places: dict[Hashable, Place]  # by member label
    group: str | None
    #: A digest of each variable from a mesh file, which the members' own files cannot vouch for.
    mesh: dict[Hashable, str]
    #: That of each tile, if tiles have files of their own.
    tiles: dict[int, "Origin"] = field(default_factory=dict)

    def __deepcopy__(self, memo: dict) -> "Origin":
        return self

    def attach(self, ensemble: xr.Dataset) -> None:
        ensemble.variables["member"].encoding["xda_origin"] = self

    def check_mesh(self, state: xr.Dataset) -> None:
        for name, expected in self.mesh.items():
            if name in state.variables and digest(state.variables[name]) != expected:
                raise StateError(
                    f"The mesh variable {name!r} was cut, re-sorted or changed after opening, so "
                    "values cannot be put back in their places. Keep the mesh as it was read."
                )


def places_in(
    path: Path, stored: xr.Dataset, used: xr.Dataset, key: Hashable | None
) -> list[Place]:
    """The places of one file's members. `used` is what `preprocess` made of `stored`."""
    if key not in used.dims:
        return [Place(path)]
    count = used.sizes[key]
    if used is stored or stored.sizes.get(key) == count == 1:
        return [Place(path, key, index) for index in range(count)]
    if key not in stored.dims and count == 1:
        return [Place(path)]
    if key in stored.indexes and key in used.indexes and stored.indexes[key].is_unique:
        found = stored.indexes[key].get_indexer(used.indexes[key])
        return [Place(path, key, int(index) if index >= 0 else None) for index in found]
    return [Place(path, key, None)] * count


def digest(variable: xr.Variable) -> str:
    ordered = variable.transpose(*sorted(variable.dims, key=str))
    return tokenize(np.ascontiguousarray(ordered.values))


def origin_of(ensemble: xr.Dataset) -> Origin | None:
    member = ensemble.variables.get("member")
    return None if member is None else member.encoding.get("xda_origin")


def places_of(ensemble: xr.Dataset) -> list[Place]:
    """The place of each member: by `source_file`, or else by its label."""
    origin = origin_of(ensemble)
    if "source_file" in ensemble.variables:
        known = {place.path: place for place in origin.places.values()} if origin else {}
        files = np.broadcast_to(ensemble["source_file"].values, ensemble.sizes["member"])
        paths = [Path(str(name)).absolute() for name in files]
        places = [known.get(path, Place(path)) for path in paths]
    elif origin and set(labels := ensemble["member"].values.tolist()) <= origin.places.keys():
        places = [origin.places[label] for label in labels]
    else:
        raise StateError(
            "The ensemble does not say which files its members came from. Open it with "
            "xda.open_ensemble and keep its member labels, or name each member's file with "
            '.assign_coords(source_file=("member", paths)).'
        )
    seen = set()
    for place in places:
        if place.index is None:
            raise StateError(
                f"After preprocess=, no coordinate says where along {place.dim!r} each member lies "
                f"in {place.path}. Open it without, and change the ensemble afterwards."
            )
        if place in seen:
            raise StateError(
                f"Two members would go back to the same place in {place.path}. "
                "Give each member a `source_file` of its own."
            )
        seen.add(place)
    return places
