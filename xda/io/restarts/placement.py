"""Where the values of a state, perhaps cut or re-sorted, belong in the file it was read from."""

from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import StateError
from xda.grid.labels import marked_as, named_as
from xda.io.ensembles.agreement import same_values
from xda.io.ensembles.roles import Role, assign_roles, holds_valid_time, is_horizontal
from xda.io.files import open_file

# By dimension of the file: one position, or one for each of the state's along that dimension.
Positions = Mapping[Hashable, int | np.ndarray]

_ADVICE = "Write back a state on the file's own grid, or a selection by labels of that grid."


class Placement:
    """Matches a state's labels with one file's. `members` is the file's member dimension."""

    def __init__(
        self, path: Path, group: str | None, state: xr.Dataset, members: Hashable | None = None
    ) -> None:
        self.path, self._group, self._state, self._members = path, group, state, members
        self.raw = open_file(path, group=group, decode_cf=False)
        self._file = open_file(path, group=group, decode_times=False, decode_timedelta=False)
        self._roles = assign_roles(self._file)
        self._found: dict[Hashable, int | np.ndarray] = {}
        self._checked: set[Hashable] = set()

    def of(self, name: Hashable, sizes: Mapping[Hashable, int]) -> Positions:
        """The positions of a variable that has these sizes in the state, members aside."""
        dims = [dim for dim in self.raw.variables[name].dims if dim != self._members]
        for dim, size in sizes.items():
            if dim not in dims and size > 1:
                raise StateError(
                    f"{name!r} has the dimension {dim!r}, which it lacks in {self.path}. {_ADVICE}"
                )
        positions = {dim: self._along(dim) for dim in dims}
        for dim, found in positions.items():
            if dim not in sizes:
                if np.size(found) > 1:
                    raise StateError(f"{name!r} lacks the dimension {dim!r} of {self.path}.")
                positions[dim] = int(np.ravel(found)[0])
        self._check_description(set(dims))
        return positions

    def _along(self, dim: Hashable) -> int | np.ndarray:
        if dim not in self._found:
            count, size = self._file.sizes[dim], self._state.sizes.get(dim, 1)
            own_dims = (dim,) if dim in self._state.dims else ()
            labels = [
                name
                for name, variable in self._file.variables.items()
                if variable.dims == (dim,)
                and self._roles[name] in (Role.GRID, Role.TIME, Role.LABEL)
                and name in self._state.variables
                and self._state.variables[name].dims == own_dims
            ]
            if dim in labels or (labels and size != count):
                found = self._match(dim if dim in labels else labels[0])
            elif size == count:
                found = np.arange(count)
            else:
                raise StateError(
                    f"The state has {size} of the {count} points along {dim!r} in {self.path}, and "
                    f"no coordinate says which. {_ADVICE}"
                )
            self._found[dim] = found if own_dims else int(found[0])
        return self._found[dim]

    def _theirs(self, name: Hashable) -> xr.Variable:
        """The file's variable, with times decoded if the state's are."""
        variable, kind = self._file.variables[name], self._state.variables[name].dtype.kind
        if kind not in "mMO" or variable.dtype.kind not in "fiu":
            return variable
        alone = xr.Dataset({"times": variable.to_base_variable()})
        dates = xr.coders.CFDatetimeCoder(use_cftime=kind == "O")
        decoded = xr.decode_cf(alone, decode_times=dates, decode_timedelta=kind == "m")
        return decoded["times"].variable

    def _match(self, name: Hashable) -> np.ndarray:
        variable = self._theirs(name)
        ours, theirs = np.ravel(self._state.variables[name].values), variable.values
        rounding = not holds_valid_time(name, variable)
        if same_values(ours, theirs, rounding):
            return np.arange(len(theirs))
        found = np.full(len(ours), -1)
        index = pd.Index(theirs)
        if index.is_unique and not index.hasnans:
            if rounding and {ours.dtype.kind, theirs.dtype.kind} <= set("fiu"):
                is_longitude = marked_as(variable, "longitude") or named_as(name, "longitude")
                shifts = (0, 360, -360) if is_longitude else (0,)
                for shift in shifts:
                    near = _nearest(ours.astype(float) + shift, theirs.astype(float))
                    found = np.where(found < 0, near, found)
            else:
                found = index.get_indexer(pd.Index(ours))
        if (found < 0).any():
            raise StateError(
                f"The state has {name!r} = {ours[found < 0][0]}, which matches no one point of "
                f"{self.path}. {_ADVICE}"
            )
        if len(np.unique(found)) < len(found):
            raise StateError(f"The state repeats a value of {name!r} in {self.path}. {_ADVICE}")
        return found

    def _check_description(self, dims: set[Hashable]) -> None:
        """Positions and masks expose a re-sorted dimension that has no coordinate of its own."""
        for name, role in self._roles.items():
            ours = self._state.variables.get(name)
            if ours is None or name in self._checked or name in self._file.dims:
                continue
            own = set(self._file.variables[name].dims) - {self._members}
            fixed = role in (Role.GRID, Role.TIME) or (role is Role.STATIC and ours.ndim == 1)
            if not (fixed and own and own <= dims and set(ours.dims) <= own):
                continue
            self._checked.add(name)
            theirs = self._theirs(name).compute()
            theirs = theirs.isel(
                {dim: self._along(dim) if dim in own else 0 for dim in theirs.dims}
            )
            if set(theirs.dims) != set(ours.dims):
                continue
            mine, expected = ours.transpose(*theirs.dims).values, theirs.values
            if same_values(mine, expected, rounding=True):
                continue
            if is_horizontal(name, theirs):  # another range of longitudes is the same grid
                turned = mine + 360 * np.rint((expected - mine) / 360)
                if np.allclose(turned, expected, rtol=0, atol=1e-4, equal_nan=True):
                    continue
            raise StateError(f"The state's {name!r} differs from that of {self.path}. {_ADVICE}")


def _nearest(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The position in `theirs` of each value, to single precision; -1 where there is none."""
    order = np.argsort(theirs)
    tolerance = 4 * float(np.finfo("f4").eps) * np.abs(theirs).max()
    tolerance = min(tolerance, np.diff(theirs[order]).min(initial=np.inf) / 10)
    found = pd.Index(theirs[order]).get_indexer(pd.Index(ours), "nearest", tolerance=tolerance)
    return np.where(found < 0, -1, order[found])
