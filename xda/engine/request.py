"""What `analyze`, `observe` or `cycle` was given, resolved into components once."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property

from xda.engine.options import Options
from xda.engine.routing import Routing
from xda.engine.setup import Setup
from xda.engine.step import Step, Steps
from xda.grid.components import (
    SOLE,
    State,
    joined_name,
    naming_component,
    require_same_members,
    split,
)
from xda.obs.table import Table


class Request:
    """A state's components, each with its own options and its own observations.

    Attributes:
        states: By component. A Dataset or DataArray is the one component `SOLE`.
        form: What puts components together again, as the caller holds them.
        idle: The components of which `variables=` names nothing.
        pairing: What needs the components to have the same members, if anything does.
    """

    def __init__(self, state: State, table: Table, options: Options) -> None:
        self.states, self.form = split(state)
        self.table = table
        self.pairing: str | None = None
        self._routing = None if SOLE in self.states else Routing(self.states, table, options)
        self.options: Mapping[str, Options] = (
            self._routing.options if self._routing else {SOLE: options}
        )
        self.idle = self._routing.idle if self._routing else set()

    def require_paired_members(self, purpose: str) -> None:
        """Refuse components whose members differ, now or after any forecast."""
        self.pairing = purpose
        require_same_members(self.states, purpose)

    def tables(self, table: Table) -> dict[str, Table]:
        """Each component's observations, among some rows of the request's table."""
        if self._routing is None:
            return {SOLE: table}
        return {name: table.take(rows) for name, rows in self._routing.rows(table).items()}

    def setup(self, name: str) -> Setup:
        return Setup(self.states[name], self.table.columns, self.options[name])

    def steps(self) -> Steps:
        """A single analysis of the given state."""
        steps = {}
        for name, table in self.tables(self.table).items():
            with naming_component(name):
                step = Step.of(self.setup(name), self.states[name], table)
            steps[name] = self.within(name, step, self.table)
        times = [steps[name].time for name in sorted(steps) if steps[name].time is not None]
        if len(steps) > 1 and times:
            steps = {name: replace(step, whole_time=times[0]) for name, step in steps.items()}
        return steps

    def within(self, name: str, step: Step, whole_table: Table) -> Step:
        """A step as that of one component, among the observations of all."""
        return replace(
            step,
            component=name,
            trajectory=step.trajectory and replace(step.trajectory, component=name),
            idle=name in self.idle,
            whole_table=whole_table,
            draws_as=self._draws_as[name],
            elsewhere=self._elsewhere[name],
        )

    @cached_property
    def _draws_as(self) -> dict[str, str]:
        """Only a repeated variable needs its component's name, so each draws as it would alone."""
        names, earlier = {}, set[Hashable]()
        for name in sorted(self.states):
            own = set(self.states[name].data_vars)
            names[name] = name if own & earlier else ""
            earlier |= own
        return names

    @cached_property
    def _elsewhere(self) -> dict[str, list[str]]:
        return {
            name: [
                key
                for other in self.states.keys() - {name}
                for variable in map(str, self.states[other].data_vars)
                for key in (variable, joined_name(other, variable))
            ]
            for name in self.states
        }
