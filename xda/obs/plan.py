"""H, planned from positions alone: which rows form a piece, and how each piece is evaluated."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.errors import SettingsError, UnitsError, warn
from xda.grid.blocks import Chunks, group_indices
from xda.grid.horizontal.base import Grid
from xda.grid.labels import same_values, series_dims
from xda.grid.layout import Arrays, Layout
from xda.grid.tasks import Result, Tasks
from xda.grid.units import conversion, is_salinity
from xda.obs.operators import Operator, Operators
from xda.obs.position import horizontal_position
from xda.obs.sample import Sample
from xda.obs.sources import Interpolated, Source, Supplied, find_variable, variable_named
from xda.obs.table import VERTICAL_COLUMNS, Table

_ROWS_PER_CHUNK = 250_000


@dataclass(frozen=True, eq=False)
class Piece:
    """Nearby observations of one quantity."""

    quantity: str
    source: Source
    rows: np.ndarray  # (n,) in the table
    within: np.ndarray  # (n,) among the quantity's rows
    points: np.ndarray | None  # (n, k) embedded positions; None if the piece has none


class Quantity(NamedTuple):
    """The observations of one quantity, and where their H(x) comes from."""

    rows: np.ndarray  # in the table
    source: Source
    conversions: list[np.ndarray] | None  # for each piece, the scale and offset (n, 2) of each row


class Plan:
    """Everything about H that positions decide. It serves every table that it `fits`."""

    def __init__(
        self,
        layout: Layout,
        table: Table,
        blocks: Callable[[Grid], Chunks],
        operators: Operators | None = None,
        hx: xr.DataArray | None = None,
    ) -> None:
        self.layout, self.table = layout, table
        self.status = np.zeros(len(table), np.int8)
        self.pieces: list[Piece] = []
        self.quantities: list[Quantity] = []
        if hx is not None and getattr(hx, "sizes", {}).get("obs") != table.source.sizes["obs"]:
            raise SettingsError("hx must be a DataArray along `member` and all of `obs`.")
        position = horizontal_position(table, layout.space)
        points = None if position is None else layout.space.embed(position)
        operators = operators or {}
        for quantity, rows in table.groups("quantity").items():
            part, near = table.take(rows), None if points is None else points[rows]
            what = operators.get(quantity, quantity if hx is None else hx)
            source: Source
            if isinstance(what, str):
                name = find_variable(layout, what, "observations' quantity", list(operators))
                source = Interpolated(layout, part, blocks, name)
            elif isinstance(what, Operator):
                source = Interpolated(layout, part, blocks, what)
            elif isinstance(what, xr.DataArray) or callable(what):
                own = variable_named(layout, quantity)
                near = None if own and not layout.field(own).grid.positions else near
                source = Supplied(near, len(rows), what)
            else:
                raise SettingsError(
                    f"The operator for {quantity!r} must be an xda operator, a function, a "
                    f"DataArray or a variable's name, not a {type(what).__name__}."
                )
            self.status[rows] = source.status
            self.quantities.append(Quantity(rows, source, _conversions(quantity, part, source)))
            if source.field is not None and not source.field.grid.positions:
                near = None  # a global parameter is observed at no place
            for within in source.pieces:
                placed = _all_finite(near, within)
                self.pieces.append(Piece(quantity, source, rows[within], within, placed))
        self._deciding = _deciding_columns(layout, table)

    @property
    def variables(self) -> set[str] | None:
        """The variables that H reads; None if it may read any."""
        wanted = [source.variables for _, source, _ in self.quantities]
        return None if None in wanted else {name for names in wanted for name in names or ()}

    @property
    def depends_on(self) -> set[str] | None:
        """Those `variables`; None if any might also move the levels that H interpolates along."""
        verticals = [self.layout.field(name).vertical for name in self.variables or ()]
        moving = any(each.compute for one in verticals if one for each in (one, *one.others))
        return None if moving else self.variables

    def fits(self, table: Table) -> bool:
        """Whether other rows of the same observations lie at the same positions."""
        return (
            table.source is self.table.source
            and len(table) == len(self.table)
            and all(same_values(table[name], self.table[name]) for name in self._deciding)
        )

    def run(self, tasks: Tasks, arrays: Arrays, table: Table) -> list[Result]:
        """A Sample of H(x) for each piece, in the observations' own units."""
        samples: list[Result] = []
        for rows, source, conversions in self.quantities:
            part = table if len(rows) == len(table) else table.take(rows)
            found = source.run(tasks, arrays, part) if source.pieces else []
            if conversions is not None:
                found = tasks.map(convert, zip(found, conversions, strict=True))
            samples += found
        return samples

    def inputs(
        self, tasks: Tasks, arrays: Arrays, table: Table, variables: Collection[str]
    ) -> dict[int, Result]:
        """By number, the PieceInputs of the pieces that interpolate any of these variables."""
        found: dict[int, Result] = {}
        first = 0
        for rows, source, conversions in self.quantities:
            if isinstance(source, Interpolated) and set(source.variables or ()) & set(variables):
                own = source.inputs(tasks, arrays, table.take(rows), conversions)
                found |= enumerate(own, first)
            first += len(source.pieces)
        return found

    def collect(self, tasks: Tasks, parts: Sequence[Result], width: int) -> Any:
        """Each piece's (n, width) array, put in the table's order; NaN for rows in no piece."""
        size = len(self.table)
        if not tasks.lazy:
            return scatter(size, width, [(p.rows, slice(None)) for p in self.pieces], list(parts))
        sizes = [min(_ROWS_PER_CHUNK, size - start) for start in range(0, size, _ROWS_PER_CHUNK)]
        sizes = sizes or [0]
        places: list[list[tuple]] = [[] for _ in sizes]
        results: list[list[Result]] = [[] for _ in sizes]
        for piece, part in zip(self.pieces, parts, strict=True):
            chunk, place = np.divmod(piece.rows.astype(np.int32), _ROWS_PER_CHUNK)
            for group in group_indices(chunk):
                places[chunk[group[0]]].append((place[group], slice(group[0], group[-1] + 1)))
                results[chunk[group[0]]].append(part)
        jobs = zip(sizes, [width] * len(sizes), places, results, strict=True)
        return tasks.join(tasks.map(scatter, jobs), (tuple(sizes), (width,)), float)


def scatter(size: int, width: int, places: list[tuple], parts: list[np.ndarray]) -> np.ndarray:
    """For each part, `places` gives some rows of the result and the rows that fill them."""
    whole = np.full((size, width), np.nan)
    for (destination, origin), part in zip(places, parts, strict=True):
        whole[destination] = part[origin]
    return whole


def convert(sample: Sample, factors: np.ndarray) -> Sample:
    """`factors` (n, 2) are each row's scale and offset."""
    return Sample(sample.values * factors[:, :1] + factors[:, 1:], sample.status)


def _conversions(quantity: str, table: Table, source: Source) -> list[np.ndarray] | None:
    """For each piece, the factors from the source's units to the observations', if any differ."""
    if source.units is None:
        return None
    factors = np.tile([1.0, 0.0], (len(table), 1))
    salinity = is_salinity(quantity) or (source.field is not None and source.field.is_salinity)
    for units, rows in table.by_units().items():
        if units and not source.units:
            warn(
                f"Observations of {quantity!r} are in {units}, but the state gives no units. "
                "They are taken to be the same; set the variable's `units` attribute to be sure."
            )
        elif units:
            try:
                factors[rows] = conversion(source.units, units, salinity)
            except UnitsError as error:
                raise UnitsError(
                    f"Observations of {quantity!r} are in {units!r} and the state is in "
                    f"{source.units!r}: {error} Correct whichever label is wrong."
                ) from None
    return None if (factors == (1, 0)).all() else [factors[rows] for rows in source.pieces]


def _all_finite(points: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    """The points of these rows, if every one has a position."""
    return points[rows] if points is not None and np.isfinite(points[rows]).all() else None


def _deciding_columns(layout: Layout, table: Table) -> list[str]:
    """The columns on which a plan depends."""
    state = layout.template
    deciding = {"quantity", "units", *VERTICAL_COLUMNS, *layout.space.axes}
    deciding |= {"level", "elevation", "scale_height"}  # DART's other vertical positions
    deciding |= {str(name) for name in (*state.dims, *state.coords)} - {"time", "obs"}
    if series_dims(state):
        deciding.add("time")
    return [name for name in table.columns if name in deciding]
