"""What a method is given for one component's analysis, and what it gives back."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr

from xda.covariance.inflation import Inflation
from xda.engine.draws import Draws, draws_time, place_hashes, time_hashes
from xda.engine.setup import Setup
from xda.errors import StateError
from xda.grid.components import SOLE
from xda.grid.labels import single_time
from xda.grid.layout import Array, Arrays
from xda.grid.tasks import Result, Tasks, is_lazy
from xda.kernels import random
from xda.models.forecast import surviving
from xda.obs.plan import Plan
from xda.obs.table import Table


@dataclass(frozen=True, eq=False)
class Companion:
    """Another ensemble on the state's grid, which gets the state's weights in the same tasks.

    Each variable is weighted as the analysed one of its name, and may have further rows.
    """

    arrays: Arrays
    inflations: tuple[Inflation, ...] = ()
    bounded: bool = True  # by `bounds=`, and by the caps of its inflations
    rotated: bool = True
    only: Collection[str] | None = None  # the variables to change, if not all the analysed ones


@dataclass(eq=False)
class Step:
    """One component's prior and its own observations. All of it may be lazy."""

    setup: Setup
    prior: Arrays
    table: Table
    plan: Plan
    tasks: Tasks
    trajectory: "Step | None" = None  # the forecast through the window, if H acts on that
    cycle: int | None = None  # counted from 1 while cycling
    time: Any = None  # of the analysis, where known
    iteration: int = 0  # of a method that analyses a window again, and needs fresh draws for that
    carry: Mapping[str, xr.Dataset] = field(default_factory=dict)  # see Outcome
    companions: Sequence[Companion] = ()
    checks_background: bool = True  # False once another method has done that
    judged_as: str = ""  # a token of the analysis, if its lazy graph is to warn of its misfits
    component: str = SOLE
    idle: bool = False  # whether `variables=` names nothing of this component
    whole_table: Table | None = None  # the observations of all components, if there are more
    whole_time: Any = None  # what dates the draws of all components, if their times differ
    draws_as: str = ""  # keeps its draws apart from those of a component with the same variables
    elsewhere: Collection[str] = ()  # the other components' variables, as "temp" and "ocean/temp"
    joined: Sequence["Step"] = ()  # under strong coupling, the steps whose observations it has

    @classmethod
    def of(
        cls, setup: Setup, prior: xr.Dataset, table: Table, trajectory: "Step | None" = None
    ) -> "Step":
        plan = setup.plan(table) if trajectory is None else trajectory.plan
        for grid in setup.groups:
            setup.blocks(grid)
        tasks = setup.tasks(prior) if trajectory is None else trajectory.tasks
        arrays = Arrays(setup.layout, prior)
        return cls(setup, arrays, table, plan, tasks, trajectory, time=single_time(prior))

    @property
    def all_observations(self) -> Table:
        return self.table if self.whole_table is None else self.whole_table

    @property
    def rows(self) -> np.ndarray:
        """Where its own observations stand among `all_observations`."""
        return np.searchsorted(self.all_observations.rows, self.table.rows)

    def observe(self, arrays: Arrays | None = None) -> list[Result]:
        """A Sample of H(x) for each piece: of `arrays`, or of the forecast at the right times."""
        arrays = (self.trajectory or self).prior if arrays is None else arrays
        return self.plan.run(self.tasks, arrays, self.table)

    def draws(self, seed: int) -> Draws:
        time = self._time_of_all
        time = draws_time(time, self.all_observations) if self.cycle is None else time
        return Draws(seed, time, self.iteration)

    def observation_keys(self, seed: int, purpose: str) -> list[np.ndarray]:
        """For each piece, the keys (n,) of its observations' draws. See `distinct_keys`."""
        key = Draws(seed, None, self.iteration).key(purpose)
        times = time_hashes(self.table, self._time_of_all)
        pairs = zip(self._place_hashes(), self.plan.pieces, strict=True)
        return [random.streams(key, places + times[piece.rows]) for places, piece in pairs]

    @property
    def _time_of_all(self) -> Any:
        return self.time if self.whole_time is None else self.whole_time

    def _place_hashes(self) -> list[np.ndarray]:
        if self.joined:  # an observation is perturbed alike in every component
            return [hashes for step in self.joined for hashes in step._place_hashes()]
        known = self.prior.dataset, self.table, self.plan.pieces, self.component, self.draws_as
        return self.setup.cached(place_hashes, lambda: place_hashes(*known), self.plan)

    def in_memory(self) -> "Step":
        if not self.tasks.lazy:
            return self
        prior = Arrays(self.setup.layout, self.prior.dataset.compute())
        trajectory = self.trajectory and self.trajectory.in_memory()
        return replace(self, prior=prior, tasks=Tasks(), trajectory=trajectory)

    def replaced(self, arrays: Mapping[str, np.ndarray]) -> Arrays:
        """The prior with new values from memory, each chunked as the one that it replaces."""
        new: dict[str, Array] = dict(arrays)
        for name, values in arrays.items():
            if is_lazy(old := self.prior[name]):
                new[name] = da.from_array(values, old.chunks, name=False)
        return self.prior.replace(new)

    def with_prior(self, setup: Setup, prior: xr.Dataset) -> "Step":
        """The same analysis of a state with other labels, such as other members."""
        new = Step.of(setup, prior, self.table)
        return replace(
            self, setup=setup, prior=new.prior, plan=new.plan, tasks=new.tasks, trajectory=None
        )

    def aligned(self, earlier: xr.Dataset) -> Arrays:
        """An earlier ensemble with the prior's members, and NaN for what only the prior has."""
        layout, now = self.setup.layout, self.prior.dataset
        earlier = surviving(earlier, now)
        missing = {
            name: now.variables[name].copy(data=now.variables[name].data * np.nan)
            for name in layout.state_variables()
            if name not in earlier.variables
        }
        return Arrays(layout, earlier.assign(missing) if missing else earlier)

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


@dataclass(frozen=True, eq=False)
class Outcome:
    """One component's analysis, in plain arrays. All of it may be lazy."""

    posterior: Arrays
    results: dict[str, Array]  # columns (n,) to add to its observations
    counts: Array  # (analysed variables, COUNTS)
    # What the next cycle needs besides the posterior, such as a covariance. It is checkpointed.
    carry: dict[str, xr.Dataset] = field(default_factory=dict)
    # Single numbers for the run's `cycles`, such as an iteration count. The same keys every cycle.
    diagnostics: dict[str, Any] = field(default_factory=dict)
    # Those that are of the whole tree, and so are not named after a component.
    joint_diagnostics: dict[str, Any] = field(default_factory=dict)
    # Further states, such as a smoothed one, that the run records as it does the posterior.
    states: dict[str, xr.Dataset] = field(default_factory=dict)
    # For those of `states` that are not valid at the window's end, their time.
    valid_at: dict[str, Any] = field(default_factory=dict)
    # Datasets that the run records whole along `time`, and that `analyze` returns as `extras`.
    series: dict[str, xr.Dataset] = field(default_factory=dict)
    # By "prior" or "posterior", what replaces the members' `mean_and_spread`.
    moments: dict[str, dict[str, Array]] = field(default_factory=dict)
    # What became of the step's companions.
    companions: Sequence[Arrays] = ()


# By component.
Steps: TypeAlias = dict[str, Step]
Outcomes: TypeAlias = dict[str, Outcome]
