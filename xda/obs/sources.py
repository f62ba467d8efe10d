"""Where H(x) comes from, for the observations of one quantity."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ObservationError, SettingsError, suggest, warn
from xda.grid.blocks import Chunks, block_of, group_indices, patches
from xda.grid.gather import gather
from xda.grid.horizontal.base import Grid
from xda.grid.labels import member_dimension
from xda.grid.layout import Arrays, Field, Layout
from xda.grid.tasks import Result, Tasks
from xda.obs.interpolation import Interpolation, Sample
from xda.obs.operators import Operator, WholeOperator
from xda.obs.status import Status, flag
from xda.obs.table import Table

_PIECE_ROWS = 4096

# Pairs that differ by tenths of a degree in the deep ocean, or by tens of degrees aloft.
_TEMPERATURES = (
    {"sea_water_temperature", "sea_water_potential_temperature"}
    | {"sea_water_conservative_temperature"},
    {"air_temperature", "air_potential_temperature", "virtual_temperature"},
)


class Source:
    """Gives H(x) for a table of one quantity, in pieces of nearby rows."""

    status: np.ndarray  # (n,) why a row has no H(x), as far as positions tell
    pieces: list[np.ndarray]  # the rows of each piece
    variables: tuple[str, ...] | None = ()  # what it reads from the state; None for anything
    units: str | None = None  # of H(x); None if they are the observations'
    field: Field | None = None  # the variable whose grid the observations were located on
    follows_state = True  # whether another state gives another H(x)
    borrowed = False  # whether it is another component's, seen across their interface

    def run(self, tasks: Tasks, arrays: Arrays, table: Table) -> list[Result]:
        """A Sample for each piece."""
        raise NotImplementedError


class Interpolated(Source):
    """Variables interpolated to the observations, then passed through an operator if any."""

    def __init__(
        self,
        layout: Layout,
        table: Table,
        blocks: Callable[[Grid], Chunks],
        what: str | Operator,
    ) -> None:
        self.operator = None if isinstance(what, str) else what
        names = (what,) if isinstance(what, str) else what.inputs
        self.variables = tuple(find_variable(layout, name, "operator") for name in names)
        self._names = names
        profiles = self.operator is not None and self.operator.keeps_profiles
        self.parts = [
            Interpolation(layout, layout.field(name), table, profiles) for name in self.variables
        ]
        self.status = np.zeros(len(table), np.int8)
        for part in self.parts:
            flag(self.status, part.status != 0, part.status)
        self.across, self.field = self.parts[0].across, self.parts[0].field
        if self.operator is None:
            self.units = self.field.units
            _warn_of_other_temperature(self.field, table)
        else:
            self.units = self.operator.result_units(layout.template)
            self._geometry = self.operator.geometry(layout, table)
        located, grid = np.flatnonzero(self.status == 0), self.field.grid
        home = np.zeros(len(located), np.int64)
        if grid.dims:
            home = block_of(
                np.unravel_index(self.across.nearest[located], grid.shape), blocks(grid)
            )
        self.pieces = [located[rows] for rows in group_indices(home)]
        for part in self.parts:
            part.divide(self.pieces)

    def run(self, tasks: Tasks, arrays: Arrays, table: Table) -> list[Result]:
        samples = [part.run(tasks, arrays) for part in self.parts]
        if self.operator is None:
            return samples[0]
        return self.operate(tasks, arrays, table, samples)

    def operate(
        self, tasks: Tasks, arrays: Arrays, table: Table, samples: list[list[Result]]
    ) -> list[Result]:
        """The operator's Sample for each piece, from those of each of its inputs."""
        labels = tuple(
            (name, arrays.layout.template.variables[f.name].attrs, v and (v.dim, v.kind))
            for name, part in zip(self._names, self.parts, strict=True)
            for f, v in [(part.field, part.field.vertical)]
        )
        return tasks.map(
            apply_operator,
            [
                (self.operator, labels, self._piece(table, rows), list(each))
                for rows, *each in zip(self.pieces, *samples, strict=True)
            ],
        )

    def _piece(self, table: Table, rows: np.ndarray) -> xr.Dataset:
        extra = {name: ("obs", column[rows]) for name, column in self._geometry.items()}
        return table.take(rows).dataset().assign(extra)


class Supplied(Source):
    """H(x) from a function of the whole ensemble, or computed elsewhere."""

    def __init__(
        self, points: np.ndarray | None, size: int, what: WholeOperator | xr.DataArray
    ) -> None:
        self.what = what
        self.follows_state = not isinstance(what, xr.DataArray)
        self.variables = None if self.follows_state else ()
        if isinstance(what, xr.DataArray):
            self.units = what.attrs.get("units")
        self.status = np.zeros(size, np.int8)
        placed = np.zeros(size, bool) if points is None else np.isfinite(points).all(axis=1)
        rows, rest = np.flatnonzero(placed), np.flatnonzero(~placed)
        self.pieces = (
            [] if points is None else [rows[p] for p in patches(points[rows], _PIECE_ROWS)]
        )
        self.pieces += [rest] if len(rest) else []

    def run(self, tasks: Tasks, arrays: Arrays, table: Table) -> list[Result]:
        if isinstance(self.what, xr.DataArray):
            hx = self.what
            if hx.sizes.get("obs") == table.source.sizes["obs"]:
                hx = hx.isel(obs=table.rows)
        else:
            hx = self.what(arrays.dataset, table.dataset())
        layout = arrays.layout
        array = members_by_obs(hx, str(table["quantity"][0]), layout.members, len(table))
        if (
            layout.member
            and layout.member in hx.indexes
            and layout.member in layout.template.indexes
        ):
            if not hx.indexes[layout.member].equals(layout.template.indexes[layout.member]):
                raise ObservationError("H(x) and the ensemble label or order their members apart.")
        values = gather(tasks, array, (len(table),), [(rows,) for rows in self.pieces])
        return tasks.map(_as_sample, [(each,) for each in values])


def find_variable(layout: Layout, name: str, role: str, others: Sequence[str] = ()) -> str:
    """The variable that has this name, or else this standard name."""
    variables = layout.template.variables
    if name in variables and variables[name].dtype.kind in "fiu":
        return name
    standard = {key: variables[key].attrs.get("standard_name") for key in layout.floating}
    matches = [key for key in standard if standard[key] == name]
    if len(matches) > 1:
        raise ObservationError(
            f"{', '.join(matches)} all have the standard name {name!r}. Use the name of one."
        )
    if not matches:
        known = [*standard, *filter(None, standard.values()), *others]
        raise ObservationError(
            f"The {role} names {name!r}, which is not in the state. {suggest(name, known)}"
        )
    return matches[0]


def apply_operator(
    operator: Operator, labels: tuple, obs: xr.Dataset, samples: list[Sample]
) -> Sample:
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    status = np.zeros(obs.sizes["obs"], np.int8)
    for (name, attrs, vertical), sample in zip(labels, samples, strict=True):
        flag(status, sample.status != 0, sample.status)
        if sample.levels is None:
            variables[name] = xr.Variable(("obs", "member"), sample.values, attrs)
            continue
        dim, kind = vertical
        variables[name] = xr.Variable(("obs", dim, "member"), sample.values, attrs)
        levels = np.exp(sample.levels) if kind == "pressure" else sample.levels
        coords[f"{name}_{kind}"] = (
            variables[name].dims,
            np.broadcast_to(levels, sample.values.shape),
        )
    # A variable without members, such as the depth of the sea floor, serves them all.
    members = max(variable.sizes["member"] for variable in variables.values())
    for collection in (variables, coords):
        for name, item in collection.items():
            variable = xr.as_variable(item)
            if variable.sizes["member"] < members:
                variable = variable.isel(member=0)
            collection[name] = variable
    with np.errstate(invalid="ignore", divide="ignore"):
        hx = operator.evaluate(xr.Dataset(variables, coords), obs)
    array = members_by_obs(hx, str(obs["quantity"].values[0]), members, len(status))
    result = _as_sample(np.array(array.T, dtype=float, order="C"))
    result.values[status != 0] = np.nan
    flag(status, result.status != 0, result.status)
    return Sample(result.values, status)


def _as_sample(values: np.ndarray) -> Sample:
    undefined = ~np.isfinite(values).all(axis=1)
    status = np.where(undefined, Status.OPERATOR_UNDEFINED, 0).astype(np.int8)
    return Sample(np.where(undefined[:, None], np.nan, values), status)


def members_by_obs(hx: Any, quantity: str, members: int, size: int) -> Any:
    """A user's H(x) as a plain array (member, obs), after checking its shape."""
    if isinstance(hx, xr.DataArray):
        member = member_dimension(hx)
        if member is None and members == 1:
            hx, member = hx.expand_dims("member"), "member"
        if dict(hx.sizes) == {member: members, "obs": size}:
            return hx.transpose(member, "obs").data
    got = dict(hx.sizes) if isinstance(hx, xr.DataArray) else type(hx).__name__
    raise SettingsError(
        f"H(x) for {quantity!r} must be a DataArray with member: {members} and obs: {size}, "
        f"not {got}."
    )


def _warn_of_other_temperature(field: Field, table: Table) -> None:
    observed = {str(table.source.variables["value"].attrs.get("standard_name", ""))}
    if "standard_name" in table:
        observed |= {str(name) for name in set(table["standard_name"].tolist())}
    for family in _TEMPERATURES:
        if field.standard_name in family and (others := observed & family - {field.standard_name}):
            warn(
                f"Observations of {min(others)} are compared directly with {field.name!r}, which "
                f"is {field.standard_name}. Convert with an operator, such as InSituTemperature."
            )
