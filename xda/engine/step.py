"""What an analysis is asked to do, resolved against a state once and reused from step to step."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda.covariance.correlation import ErrorCorrelation
from xda.errors import SettingsError, StateError, suggest
from xda.grid.blocks import Chunks, choose_blocks
from xda.grid.horizontal.base import Grid
from xda.grid.layout import Arrays, Field, Layout
from xda.grid.masks import MaskChoice
from xda.grid.tasks import LazyTasks, Tasks
from xda.grid.unchecked import is_chunked
from xda.grid.vertical.levels import VerticalChoice
from xda.obs.operators import Operators
from xda.obs.plan import Plan
from xda.obs.table import Table
from xda.settings import names

Bounds: TypeAlias = Mapping[str, Sequence[float | None]]

_THREADED_COLUMNS = 4096  # below this, starting threads costs more than they save


@dataclass(frozen=True)
class Options:
    """The keyword arguments that `analyze` documents."""

    variables: Sequence[str] | None = None
    positions: Sequence[str] = ()
    mask: MaskChoice = None
    operators: Operators | None = None
    hx: xr.DataArray | None = None
    bounds: Bounds | None = None
    log: Sequence[str] = ()
    background_check: float | Mapping[str, float] | None = None
    vertical: VerticalChoice = None
    error_correlation: ErrorCorrelation | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """Options for a whole run, from keyword arguments."""
        known = [option.name for option in dataclasses.fields(cls) if option.name != "hx"]
        for name in given.keys() - known:
            raise SettingsError(f"A run has no option {name!r}. {suggest(name, known)}")
        return cls(**given)


class Setup:
    """The layout of a state, its blocks, and the latest plan of H."""

    def __init__(self, state: xr.Dataset, columns: Collection[str], options: Options) -> None:
        self.options = options
        self.layout = Layout(
            state,
            columns,
            positions=names(options.positions),
            mask=options.mask,
            vertical=options.vertical,
        )
        self._blocks: dict[Grid, Chunks] = {}
        self._plan: Plan | None = None
        self.reach: Any = None  # the localisation of the latest plan
        self.kept: dict[type, Any] = {}  # what a method keeps from cycle to cycle, by its class
        self._groups: dict[Grid, list[Field]] | None = None
        self.log = set(names(options.log))
        self.bounds = {name: _limits(name, pair) for name, pair in (options.bounds or {}).items()}
        for purpose, chosen in (("log", self.log), ("bounds", self.bounds)):
            for name in chosen:
                self.layout.require(name, purpose)
        limits = options.background_check
        each = limits.values() if isinstance(limits, Mapping) else [limits] * (limits is not None)
        if not all(isinstance(v, Real) and not isinstance(v, bool) and float(v) > 0 for v in each):
            raise SettingsError(
                f"background_check must be a positive number, or one by quantity, not {limits!r}."
            )
        if not isinstance(options.error_correlation, ErrorCorrelation | None):
            raise SettingsError("error_correlation must be an xda.ErrorCorrelation.")
        if not isinstance(options.operators, Mapping | None):
            raise SettingsError("operators must be a mapping from quantities to operators.")

    @property
    def groups(self) -> dict[Grid, list[Field]]:
        """The analysed variables, by the grid that they share."""
        if self._groups is None:
            chosen = self.options.variables
            self._groups = {}
            for name in self.layout.state_variables(None if chosen is None else names(chosen)):
                one = self.layout.field(name)
                self._groups.setdefault(one.grid, []).append(one)
        return self._groups

    @property
    def fields(self) -> list[Field]:
        return [one for group in self.groups.values() for one in group]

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

    def check_quantities(self, setting: Any, purpose: str, table: Table) -> None:
        """Refuse keys that can name no quantity: a slip there would silently change the result."""
        if isinstance(setting, Mapping):
            state = self.layout.template
            known = {*state.data_vars, *(self.options.operators or ()), "default"}
            known |= {variable.attrs.get("standard_name", "default") for variable in state.values()}
            for key in setting.keys() - known:
                if not (table.source["quantity"].values == key).any():
                    raise SettingsError(f"{purpose}: {key!r} is no quantity. {suggest(key, known)}")

    def tasks(self, *states: xr.Dataset) -> Tasks:
        """Lazy tasks if any of these states is lazy."""
        variables = (variable for state in states for variable in state.variables.values())
        if any(map(is_chunked, variables)):
            return LazyTasks()
        return Tasks(large=any(grid.size > _THREADED_COLUMNS for grid in self._blocks))


@dataclass(eq=False)
class Step:
    """One analysis: what a method is given."""

    setup: Setup
    prior: Arrays
    table: Table
    plan: Plan
    tasks: Tasks
    trajectory: "Step | None" = None  # the forecast through the window, if H acts on that
    cycle: int | None = None  # counted from 1 while cycling
    time: Any = None  # of the analysis, where known
    carry: Mapping[str, xr.Dataset] = dataclasses.field(default_factory=dict)  # see Outcome

    @classmethod
    def of(
        cls, setup: Setup, prior: xr.Dataset, table: Table, trajectory: "Step | None" = None
    ) -> "Step":
        plan = setup.plan(table) if trajectory is None else trajectory.plan
        for grid in setup.groups:
            setup.blocks(grid)
        tasks = setup.tasks(prior) if trajectory is None else trajectory.tasks
        return cls(setup, Arrays(setup.layout, prior), table, plan, tasks, trajectory)

    def require_ensemble(self, method: object) -> None:
        layout, name = self.setup.layout, type(method).__name__
        if layout.member is None:
            raise StateError(
                f"{name} needs an ensemble, but there is no `member` dimension among "
                f"({', '.join(map(str, layout.template.dims))}). Rename the one for members."
            )
        if layout.members < 2:
            count = "only one member" if layout.members else "no members"
            raise StateError(f"{name} needs at least 2 members, but the ensemble has {count}.")


def _limits(name: str, pair: Sequence[float | None]) -> tuple[float, float]:
    try:
        low, high = pair
        limits = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        limits = np.nan, np.nan
    if not limits[0] < limits[1]:
        raise SettingsError(f"bounds for {name!r} must be (lowest, highest), not {pair!r}.")
    return limits
