"""Turning each cycle's outcome into what the run keeps of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.engine.blocks.variable import COUNTS
from xda.engine.merging import in_table_order, merged_counts, merged_diagnostics, merged_results
from xda.engine.moments import LOG_WEIGHT, mean_and_spread
from xda.engine.setup import Setup
from xda.engine.step import Outcome, Outcomes, Step, Steps
from xda.engine.transform.weights import PRIOR_MEMBER
from xda.engine.window import Window
from xda.errors import StateError, warn
from xda.grid.components import Components, joined_name, naming_component
from xda.grid.labels import member_dimension
from xda.grid.layout import Array
from xda.io.store.record import Record, Series

_CYCLE_VARIABLES = {
    "members": "members in the forecast",
    "observations": "observations in the window",
    "used": "observations assimilated",
    "at_own_times": "1 if observations met the forecast at their own times, 0 if at the end",
}


class Recorder:
    """Builds each group's labels once, and plain arrays from then on."""

    def __init__(self, initial: Components, ensembles: bool) -> None:
        self._components = {}
        for name, state in initial.items():
            with naming_component(name):
                self._components[name] = _ComponentRecorder(state, ensembles)
        self._largest = max(initial, key=lambda name: len(self._components[name].labels))
        self._cycles: xr.Dataset | None = None

    def continue_from(self, cycles: xr.Dataset) -> None:
        """Keep to the members that a run began with, if `initial` is what is left of them."""
        if "dropped" not in cycles.variables:
            return
        labels, left = cycles["member"].values, cycles["dropped"].values != 1
        for name, own in self._components.items():
            is_rest = np.isin(own.labels, labels).all() and len(own.labels) in left.sum(axis=1)
            if is_rest or (name == self._largest and own.member is None):
                own.labels = labels

    def record(
        self, window: Window, steps: Steps, outcomes: Outcomes, notes: dict[str, Any]
    ) -> Record:
        """A cycle. Each group but `cycles` has a child for each component of a tree."""
        series: dict[str, Series] = {}
        checkpoint: dict[str, xr.Dataset] = {}
        for name, outcome in outcomes.items():
            groups = self._components[name].series(steps[name], outcome)
            series |= {joined_name(group, name): each for group, each in groups.items()}
            carried = {**outcome.carry, "ensemble": outcome.posterior.dataset}
            checkpoint |= {joined_name(key, name): each for key, each in carried.items()}
        timely = [window.at_own_time(step).astype(np.int8) for step in steps.values()]
        results = {
            "cycle_time": np.full(len(window.table), window.end),
            "input_row": window.table.rows,
            "at_own_time": in_table_order(timely, (step.table for step in steps.values())),
            **merged_results(steps, outcomes),
        }
        series["cycles"] = self._cycle(steps, outcomes, results["status"])
        table = replace(window.table, withheld=None)
        return Record(window.end, series, table, results, checkpoint, notes)

    def _cycle(self, steps: Steps, outcomes: Outcomes, status: Array) -> Series:
        variables, counts = merged_counts(steps, outcomes)
        diagnostics, largest = merged_diagnostics(outcomes), steps[self._largest]
        arrays: dict[str, Any] = {
            "members": largest.setup.layout.members,
            "observations": len(status),
            "used": (status == 0).sum(),
            "at_own_times": int(any(step.trajectory for step in steps.values())),
        }
        arrays |= {name: counts[:, index] for index, name in enumerate(COUNTS)} | diagnostics
        ensemble = self._components[self._largest]
        if len(ensemble.labels):
            arrays["dropped"] = ensemble.dropped(largest.prior.dataset)
        if self._cycles is None:
            labels = ensemble.labels if len(ensemble.labels) else None
            self._cycles = _cycles_template(variables, list(diagnostics), labels)
        return Series(self._cycles, arrays)


class _ComponentRecorder:
    """The groups of one component."""

    def __init__(self, initial: xr.Dataset, ensembles: bool) -> None:
        if "statistic" in initial.data_vars or "statistic" in initial.dims:
            raise StateError(
                "A run keeps its mean and spread along `statistic`, which the state also has. "
                "Rename it or, if it comes from an earlier run, use .sel(statistic='mean')."
            )
        self._ensembles = ensembles
        self.member = member_dimension(initial)
        self.labels = initial[self.member].values if self.member else np.zeros(0)
        self._templates: dict[str, xr.Dataset] = {}
        self._setup: Setup | None = None
        self._moved = False

    def series(self, step: Step, outcome: Outcome) -> dict[str, Series]:
        names = step.setup.layout.state_variables()
        states = {"prior": step.prior.dataset, "posterior": outcome.posterior.dataset}
        series = {}
        for group, state in (states | outcome.states).items():
            moments = outcome.moments.get(group) or mean_and_spread(state, names)
            series[group] = self._series(group, state, moments, statistics=True)
            if self._ensembles and self.member in state.dims:
                whole = self._with_all_members(state)
                kept = [*names, LOG_WEIGHT] if LOG_WEIGHT in whole.coords else names
                arrays = {name: whole.variables[name].data for name in kept}
                series[f"{group}_ensemble"] = self._series(f"{group}_ensemble", whole, arrays)
        for group, time in outcome.valid_at.items():
            for name in {group, f"{group}_ensemble"} & series.keys():
                series[name] = series[name]._replace(time=time)
        for group, dataset in outcome.series.items():
            if self.member in dataset.dims:
                dataset = self._with_all_members(dataset)
            arrays = {str(name): dataset.variables[name].data for name in dataset.data_vars}
            series[group] = self._series(group, dataset, arrays)
        if step.setup is not self._setup:  # it lasts for as long as the grid stays the same
            self._setup = step.setup
            self._warn_if_moved(step)
        return series

    def _warn_if_moved(self, step: Step) -> None:
        """A run has one set of labels, which a grid that moves leaves behind."""
        now = step.prior.dataset.variables
        for name, first in self._templates["prior"].coords.variables.items():
            comparable = first.size > 1 and name in now and now[name].sizes == first.sizes
            if comparable and not self._moved and not first.broadcast_equals(now[name]):
                self._moved = True
                warn(
                    f"At {step.time}, the model has changed the coordinate {name!r}. The analysis "
                    "follows it, but run['prior'] and run['posterior'] keep its first values."
                )

    def _series(
        self, group: str, state: xr.Dataset, arrays: Mapping[str, Array], statistics: bool = False
    ) -> Series:
        if group not in self._templates:
            self._templates[group] = _template(state, list(arrays), statistics)
        template = self._templates[group]
        member = member_dimension(state) if statistics else None
        placed = {}
        for name, array in arrays.items():
            if name not in template.variables:
                continue
            dims = [dim for dim in state.variables[name].dims if dim != member]
            dims = ["statistic", *dims] if statistics else dims
            wanted = template.variables[name].dims
            if tuple(dims) != wanted:
                variable = xr.Variable(dims, array).isel(time=0, missing_dims="ignore")
                array = variable.transpose(*wanted).data
            placed[name] = array
        return Series(template, placed)

    def _with_all_members(self, state: xr.Dataset) -> xr.Dataset:
        """NaN for the members that were dropped."""
        if state.sizes[self.member] >= len(self.labels):
            return state
        return state.reindex(
            {d: self.labels for d in (self.member, PRIOR_MEMBER) if d in state.dims}
        )

    def dropped(self, state: xr.Dataset) -> np.ndarray:
        """Whether each of the initial members is gone."""
        if self.member not in state.coords or state.sizes[self.member] >= len(self.labels):
            return np.zeros(len(self.labels), np.int8)
        return ~np.isin(self.labels, state[self.member].values)


def _cycles_template(
    variables: list[str], diagnostics: list[str], members: np.ndarray | None
) -> xr.Dataset:
    template = xr.Dataset(coords={"variable": variables})
    for name, meaning in _CYCLE_VARIABLES.items():
        template[name] = ((), 0, {"long_name": meaning})
    for name, meaning in COUNTS.items():
        template[name] = ("variable", np.zeros(len(variables), int), {"long_name": meaning})
    for name in diagnostics:
        template[name] = ((), 0.0, {"long_name": name.replace("_", " ")})
    if members is not None:
        attrs = {"long_name": "1 if the member failed in this cycle or before, and was dropped"}
        template["dropped"] = ("member", np.zeros(len(members), np.int8), attrs)
        template["member"] = members
    return template


def _template(state: xr.Dataset, varying: list[str], statistics: bool) -> xr.Dataset:
    """The labels of a state, with what describes its grid, and without its time."""
    member = member_dimension(state)
    state = state.isel(time=0, missing_dims="ignore").drop_vars("time", errors="ignore")
    if statistics:  # a state that was selected from an earlier run has one
        state = state.drop_vars("statistic", errors="ignore")
    fixed = state.drop_vars(
        [
            name
            for name, variable in state.variables.items()
            if name in varying or (member in variable.dims and (statistics or name != member))
        ]
    ).compute()
    blanks = {}
    for name in varying:
        old = state.variables[name]
        sizes = dict(old.sizes)
        if statistics:
            sizes = {"statistic": 2} | {dim: size for dim, size in sizes.items() if dim != member}
        zeros = np.broadcast_to(np.zeros((), old.dtype), tuple(sizes.values()))
        links = {key: old.encoding[key] for key in ("grid_mapping",) if key in old.encoding}
        blanks[name] = xr.Variable(tuple(sizes), zeros, old.attrs, links)
    template = fixed.assign(blanks).set_coords([name for name in varying if name in state.coords])
    return template.assign_coords(statistic=["mean", "spread"]) if statistics else template
