"""An analysis's weights as a labelled result.

posterior[member] = sum over prior_member of prior[prior_member] * weights[prior_member, member]
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.inflation import RTPP, Inflation, MultiplicativeInflation, inflations_for
from xda.engine.blocks.mapping import BlockInput, open_block
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.update import IdentityEnsemble, update_block
from xda.engine.blocks.variable import VariableSettings
from xda.engine.draws import Draws
from xda.engine.step import Step
from xda.engine.transform.local import LocalAnalysis
from xda.grid.labels import describing_variables, with_biases
from xda.grid.layout import Array, Field
from xda.settings import names

PRIOR_MEMBER = "prior_member"


def linear_inflations(inflations: Sequence[Inflation]) -> tuple[Inflation, ...]:
    """Those that combine the members whatever their values, and so can be part of weights."""
    kinds = MultiplicativeInflation | RTPP
    return tuple(each for each in inflations if isinstance(each, kinds) and not each.capped)


class WeightsOutput:
    """Plans the ensemble that becomes an analysis's weights, and labels the result."""

    def __init__(
        self,
        step: Step,
        reach: Reach | None,
        inflations: tuple[Inflation, ...],
        rotation: Draws | None,
    ) -> None:
        self._step, self._reach, self._rotation = step, reach, rotation
        self._linear, setup = linear_inflations(inflations), step.setup
        self._left_out = [
            type(each).__name__ for each in inflations if not linear_inflations([each])
        ]
        self._left_out += ["log"] * bool(setup.log) + ["bounds"] * bool(setup.bounds)
        groups: dict[tuple, list[Field]] = {}
        for field in setup.fields:
            groups.setdefault((self._own(field), *self._shared_by(field)), []).append(field)
        self._groups = list(groups.values())
        named = tuple(tuple(field.name for field in group) for group in self._groups)
        self.identity = None if reach is None else IdentityEnsemble(named, self._linear)

    def _own(self, field: Field) -> tuple[Inflation, ...]:
        return inflations_for(self._linear, field.name, self._step.component)

    def _shared_by(self, field: Field) -> tuple:
        if self._reach is None:
            return ()
        if self._reach.differs_by_place and not field.grid.positions:
            return (field,)  # a parameter weighs the places in its own way
        state, given = self._step.prior.dataset, self._reach.localization.variables or {}
        updates = [with_biases(state, names(each)) for each in given.values()]
        levels = self._levels(field) and field.vertical and field.vertical.name
        return field.grid, self._levels(field), levels, *(field.name in u for u in updates)

    def _levels(self, field: Field) -> tuple[str, ...]:
        by_level = self._reach is not None and self._reach.is_vertical and field.vertical
        return field.rows[:1] if by_level else ()

    def labelled(self, updated: dict[str, Array], analysis: LocalAnalysis) -> xr.Dataset:
        """The weights, from what became of `identity`."""
        state, layout = self._step.prior.dataset, self._step.setup.layout
        member, variables = str(layout.member), {}
        for group in self._groups:
            first = group[0]
            dims: tuple[str, ...]
            if self._reach is None:
                array, dims = self._everywhere(first, analysis), ()
            else:
                array, dims = updated[first.name], self._levels(first) + first.grid.dims
                array = array.swapaxes(1, 2) if self._levels(first) else array[:, 0]
            name = "weights" if len(self._groups) == 1 else f"weights_{first.name}"
            attrs = {
                "long_name": "share of each prior member in each posterior member",
                "variables": json.dumps([field.name for field in group]),
                "localised": int(self._reach is not None),
                "not_included": ", ".join(self._left_out) or "nothing",
            }
            variables[name] = xr.Variable(
                (PRIOR_MEMBER, member, *dims), array.swapaxes(0, 1), attrs
            )
            variables[f"mean_{name}"] = xr.Variable(
                (PRIOR_MEMBER, *dims),
                array.mean(axis=0) - 1 / layout.members,
                {"long_name": "weight of each prior anomaly in the mean increment"},
            )
        spanned = {dim for variable in variables.values() for dim in variable.dims} - {member}
        positions = self._step.setup.options.positions
        labels = {*state.coords, *describing_variables(state), *names(positions)}
        coords = {
            name: xr.Variable(variable.dims, variable.data, _without_links(variable.attrs))
            for name, variable in state.variables.items()
            if name in labels and variable.dims and set(variable.dims) <= spanned
        }
        members = state[member].values
        return xr.Dataset(variables, coords | {member: members, PRIOR_MEMBER: members})

    def _everywhere(self, field: Field, analysis: LocalAnalysis) -> Array:
        """(N, N before): without localisation, one matrix serves every point."""
        step, tasks, count = self._step, self._step.tasks, self._step.setup.layout.members
        settings = VariableSettings(
            field.name, (count,), self._own(field), step.cycle is not None, rotation=self._rotation
        )
        inputs = [BlockInput(settings, np.eye(count))]
        block = tasks.bundle(open_block, field.grid.space, (), (), inputs)
        done = tasks.call(update_block, block, analysis.global_kernel([field.name]))
        return tasks.join(tasks.item([done], 0), ((count,), (count,)), float)


def _without_links(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in attrs.items() if key not in ("bounds", "formula_terms")}
