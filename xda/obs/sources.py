"""Where H(x) comes from, for the observations of one quantity."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ObservationError, SettingsError, StateError, suggest, warn
from xda.grid.blocks import Chunks, block_of, group_indices, patches
from xda.grid.gather import gather
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.tiles import Tiles
from xda.grid.labels import member_dimension
from xda.grid.layout import Arrays, Field, Layout
from xda.grid.tasks import Result, Tasks
from xda.obs.interpolation import Interpolation
from xda.obs.operators import Operator, WholeOperator
from xda.obs.sample import Gathered, Sample
from xda.obs.status import Status, flag
from xda.obs.table import Table

_PIECE_ROWS = 4096

# Pairs that differ by tenths of a degree in the deep ocean, or by tens of degrees aloft.
_TEMPERATURES = (
    {"sea_water_temperature", "sea_water_potential_temperature"}
    | {"sea_water_conservative_temperature"},
    {"air_temperature", "air_potential_temperature", "virtual_temperature"},
)


@dataclass(frozen=True)
class _Input:
    """How one interpolated variable is labelled for an operator."""

    name: str
    attrs: dict
    dim: str | None  # of its levels
    kind: str | None


@dataclass(frozen=True, eq=False)
class BoundOperator:
    """An operator with one piece of the observations. It lacks only its inputs' Samples."""

    operator: Operator
    inputs: list[_Input]
    obs: xr.Dataset


@dataclass(frozen=True, eq=False)
class PieceInputs:
    """All that H reads for one piece, so that it can be applied to other values there."""

    parts: list[Gathered]
    bound: BoundOperator | None
    factors: np.ndarray | None  # (n, 2): the scale and offset to the observations' units

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    def apart(self, rows: np.ndarray) -> "PieceInputs":
        """Some rows, each with a copy of its points."""
        bound = self.bound and replace(self.bound, obs=self.bound.obs.isel(obs=rows))
        factors = None if self.factors is None else self.factors[rows]
        return PieceInputs([part.apart(rows) for part in self.parts], bound, factors)

    def hx(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """(n, N), from values like those of each part."""
        samples = [part.sample(own) for part, own in zip(self.parts, values, strict=True)]
        hx = (apply_operator(self.bound, samples) if self.bound else samples[0]).values
        return hx if self.factors is None else hx * self.factors[:, :1] + self.factors[:, 1:]


class Source:
    """Gives H(x) for a table of one quantity, in pieces of nearby rows."""

    status: np.ndarray  # (n,) why a row has no H(x), as far as positions tell
    pieces: list[np.ndarray]  # the rows of each piece
    variables: tuple[str, ...] | None = ()  # what it reads from the state; None for anything
    units: str | None = None  # of H(x); None if they are the observations'
    field: Field | None = None  # the variable whose grid the observations were located on
    follows_state = True  # whether another state gives another H(x)
    from_other_component = False  # and so seen across their interface
    reads_logarithm = False  # of a variable that this other component analyses so

    @property
    def lacks_inflation(self) -> bool:
        """Whether it stays the same when the prior is inflated, and has to be inflated itself."""
        return not self.follows_state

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
            _warn_of_tile_axes(self.field)
        else:
            self.units = self.operator.result_units(layout.template)
            self._geometry = self.operator.geometry(layout, table)
        located, grid = np.flatnonzero(self.status == 0), self.field.grid
        home = np.zeros(len(located), np.int64)
        if grid.dims:
            nearest = np.unravel_index(self.across.nearest[located], grid.shape)
            home = block_of(nearest, blocks(grid))
        self.pieces = [located[rows] for rows in group_indices(home)]
        for part in self.parts:
            part.divide(self.pieces)

    def run(self, tasks: Tasks, arrays: Arrays, table: Table) -> list[Result]:
        samples = [part.run(tasks, arrays) for part in self.parts]
        if self.operator is None:
            return samples[0]
        bound = [self.bind(arrays.layout, table, rows) for rows in self.pieces]
        by_piece = map(list, zip(*samples, strict=True))
        return tasks.map(apply_operator, zip(bound, by_piece, strict=True))

    def inputs(
        self, tasks: Tasks, arrays: Arrays, table: Table, factors: list[np.ndarray] | None
    ) -> list[Result]:
        """The PieceInputs of each piece, whose units these `factors` convert."""
        gathered, jobs = [part.gathered(tasks, arrays) for part in self.parts], []
        for index, rows in enumerate(self.pieces):
            bound = self.operator and self.bind(arrays.layout, table, rows)
            jobs.append(([part[index] for part in gathered], bound, factors and factors[index]))
        return tasks.map(PieceInputs, jobs)

    def bind(self, layout: Layout, table: Table, rows: np.ndarray) -> BoundOperator:
        assert self.operator is not None
        inputs = []
        for name, part in zip(self.operator.inputs, self.parts, strict=True):
            attrs, vertical = layout.template.variables[part.field.name].attrs, part.field.vertical
            dim, kind = (vertical.dim, vertical.kind) if vertical else (None, None)
            inputs.append(_Input(name, attrs, dim, kind))
        geometry = {name: ("obs", column[rows]) for name, column in self._geometry.items()}
        return BoundOperator(self.operator, inputs, table.take(rows).dataset().assign(geometry))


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
        theirs, ours = (each.indexes.get(layout.member) for each in (hx, layout.template))
        if theirs is not None and ours is not None and not theirs.equals(ours):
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


def variable_named(layout: Layout, quantity: str) -> str | None:
    """The field or parameter that a quantity such as "temp" or "ocean/temp" names, if any."""
    with suppress(ObservationError, StateError):
        name = find_variable(layout, quantity.rpartition("/")[2], "quantity")
        return layout.field(name).name if name in layout.floating else None
    return None


def apply_operator(bound: BoundOperator, samples: list[Sample]) -> Sample:
    """H(x) for one piece, from a Sample of each of the operator's inputs."""
    members = max(sample.values.shape[-1] for sample in samples)

    def labelled(dims: tuple, values: np.ndarray, attrs: dict | None = None) -> xr.Variable:
        # A variable without members, such as the depth of the sea floor, serves them all.
        variable = xr.Variable((*dims, "member"), values, attrs)
        return variable.isel(member=0) if values.shape[-1] < members else variable

    variables, coords = {}, {}
    status = np.zeros(bound.obs.sizes["obs"], np.int8)
    for each, sample in zip(bound.inputs, samples, strict=True):
        flag(status, sample.status != 0, sample.status)
        dims = ("obs",) if sample.levels is None else ("obs", each.dim)
        variables[each.name] = labelled(dims, sample.values, each.attrs)
        if sample.levels is not None:
            levels = np.exp(sample.levels) if each.kind == "pressure" else sample.levels
            levels = np.broadcast_to(levels, sample.values.shape)
            coords[f"{each.name}_{each.kind}"] = labelled(dims, levels)
    with np.errstate(invalid="ignore", divide="ignore"):
        hx = bound.operator.evaluate(xr.Dataset(variables, coords), bound.obs)
    array = members_by_obs(hx, str(bound.obs["quantity"].values[0]), members, len(status))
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


def _warn_of_tile_axes(field: Field) -> None:
    if isinstance(field.grid, Tiles) and field.grid.on_faces:
        warn(
            f"{field.name!r} lies on the faces of cells, where a wind follows each tile's own "
            "axis, which may point any way. Observe winds through RotatedVector."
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
