"""One component's labels and options, resolved once and reused from step to step."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd
import xarray as xr

from xda.covariance.localization import Localization
from xda.engine.options import Options
from xda.errors import SettingsError, suggest, warn
from xda.grid.blocks import Chunks, choose_blocks
from xda.grid.horizontal.base import Grid
from xda.grid.labels import with_biases
from xda.grid.layout import Field, Layout
from xda.grid.tasks import LazyTasks, Tasks
from xda.grid.unchecked import is_chunked
from xda.obs.operators import Operator
from xda.obs.plan import Piece, Plan
from xda.obs.sources import variable_named
from xda.obs.table import Table
from xda.settings import names

T = TypeVar("T")

_THREADED_COLUMNS = 4096  # below this, starting threads costs more than they save


class Setup:
    """The layout of a state, its blocks, the latest plan of H, and what follows from those."""

    def __init__(self, state: xr.Dataset, columns: Collection[str], options: Options) -> None:
        options.check()
        self.options = options
        self.layout = Layout(
            state,
            columns,
            positions=names(options.positions),
            mask=options.mask,
            vertical=options.vertical,
        )
        self.log, self.bounds = set(names(options.log)), options.numeric_bounds()
        for purpose, chosen in (("log", self.log), ("bounds", self.bounds)):
            for name in chosen:
                self.layout.require(name, purpose)
        self._blocks: dict[Grid, Chunks] = {}
        self._plan: Plan | None = None
        self._cache: dict[Any, tuple[tuple, Any]] = {}

    @cached_property
    def groups(self) -> dict[Grid, list[Field]]:
        """The analysed variables, by the grid that they share."""
        chosen = self.options.variables
        chosen = None if chosen is None else with_biases(self.layout.template, names(chosen))
        return self.grouped(self.layout.analysed_variables(chosen))

    def grouped(self, variables: Iterable[str]) -> dict[Grid, list[Field]]:
        groups: dict[Grid, list[Field]] = {}
        for field in map(self.layout.field, variables):
            groups.setdefault(field.grid, []).append(field)
        return groups

    @property
    def fields(self) -> list[Field]:
        return [field for group in self.groups.values() for field in group]

    @property
    def analysed(self) -> list[str]:
        return [field.name for field in self.fields]

    @property
    def unanalysed(self) -> set[str]:
        """The variables with members that `variables=` leaves out."""
        if self.options.variables is None:
            return set()
        return set(self.layout.with_members) - set(self.analysed)

    def only_observed(self, table: Table) -> list[str]:
        """The unanalysed variables that H reads, for any of the rows that `table` is a part of."""

        def find() -> list[str]:
            read, operators = set(), self.options.operators or {}
            for quantity in pd.unique(table.source["quantity"].values.ravel()).astype(str):
                what = operators.get(quantity, quantity)
                if isinstance(what, str | Operator):
                    inputs = [what] if isinstance(what, str) else what.inputs
                    read |= {variable_named(self.layout, name) for name in inputs}
                elif callable(what):
                    # It may be for want of a layout that `variables=` leaves one out.
                    read |= {n for n in self.unanalysed if self.layout.is_understood(n, True)}
            return sorted(self.unanalysed & read)

        return self.cached("only observed", find, table.source) if self.unanalysed else []

    def variable_of(self, piece: Piece) -> str | None:
        """The variable that a piece observes directly, by interpolation or by its name."""
        source = piece.source
        if source.from_other_component or getattr(source, "operator", None) is not None:
            return None
        return (
            source.variables[0] if source.variables else variable_named(self.layout, piece.quantity)
        )

    def analysed_as(self, piece: Piece) -> str | None:
        """The variable whose weights and inflation suit a piece's H(x): the only one it reads."""
        read = () if piece.source.from_other_component else piece.source.variables or ()
        return self.variable_of(piece) or (read[0] if len(read) == 1 else None)

    def blocks(self, grid: Grid) -> Chunks:
        """How a grid is cut into tasks: as its largest lazy variable is, where it has one."""
        if grid not in self._blocks:
            variables = self.layout.template.variables
            on_grid = [variables[name] for name in self.layout.floating]
            on_grid = [v for v in on_grid if set(grid.dims) <= set(v.dims)]
            lazy = max((v for v in on_grid if v.chunks), key=lambda v: v.size, default=None)
            given = None if lazy is None else tuple(lazy.chunksizes[dim] for dim in grid.dims)
            column_bytes = 8 * sum(variable.size for variable in on_grid) // grid.size
            self._blocks[grid] = choose_blocks(grid.shape, column_bytes, given)
        return self._blocks[grid]

    def plan(self, table: Table) -> Plan:
        if self._plan is None or not self._plan.fits(table):
            options = self.options
            self._plan = Plan(self.layout, table, self.blocks, options.operators, options.hx)
            self.check_quantities(options.background_check, "background_check", table)
        return self._plan

    def tasks(self, *states: xr.Dataset) -> Tasks:
        """Lazy tasks if any of these states is lazy."""
        variables = (variable for state in states for variable in state.variables.values())
        if any(map(is_chunked, variables)):
            return LazyTasks()
        return Tasks(large=any(grid.size > _THREADED_COLUMNS for grid in self._blocks))

    def cached(self, key: Any, build: Callable[[], T], *inputs: object) -> T:
        """What `build` gave under this key, for as long as its `inputs` stay the same."""
        known = self._cache.get(key)
        if known is None or len(known[0]) != len(inputs) or not all(map(_same, known[0], inputs)):
            known = self._cache[key] = inputs, build()
        return known[1]

    def warn_once(self, topic: str, message: str) -> None:
        """Only a run's first warning on each topic is issued, though their figures differ."""
        self.cached((warn, topic), lambda: warn(message))

    def check_quantities(self, setting: Any, purpose: str, table: Table) -> None:
        """Refuse keys that can name no quantity: a slip there would silently change the result."""
        if not isinstance(setting, Mapping):
            return
        state = self.layout.template
        known = {*state.data_vars, *(self.options.operators or ()), "default"}
        known |= {variable.attrs.get("standard_name", "default") for variable in state.values()}
        for key in setting.keys() - known:
            if not (table.source["quantity"].values == key).any():
                raise SettingsError(f"{purpose}: {key!r} is no quantity. {suggest(key, known)}")


def by_quantity(setting: Any, piece: Piece) -> Any:
    """A setting that may be a mapping by quantity, or by observed variable, with a "default"."""
    if not isinstance(setting, Mapping):
        return setting
    keys = (piece.quantity, *(piece.source.variables or ())[:1], "default")
    return next((setting[key] for key in keys if key in setting), None)


def _same(old: object, new: object) -> bool:
    """By identity, but for the few kinds that are made afresh and are cheap to compare."""
    return old is new or (isinstance(old, bytes | int | Localization) and old == new)
