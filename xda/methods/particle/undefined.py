"""H(x) member by member. A Plan blanks an observation for all if it is undefined for one."""

from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda.engine.observed.innovations import member_values
from xda.engine.step import Step
from xda.grid.layout import Arrays
from xda.obs.operators import Operator
from xda.obs.sources import Interpolated, Source, Supplied

_MARK = 1e200  # passes for a number, and is still known after a change of units


def values_by_member(step: Step, arrays: Arrays) -> np.ndarray:
    """H(x) (n, N) in the table's order, with NaN only for the members that lack it."""
    plan = copy(step.plan)
    plan.quantities = [each._replace(source=_marking(each.source)) for each in plan.quantities]
    values = member_values(plan, step.tasks, plan.run(step.tasks, arrays, step.table))
    return np.where(np.abs(values) < _MARK**0.5, values, np.nan)


def _marking(source: Source) -> Source:
    source = copy(source)
    if isinstance(source, Interpolated) and source.operator is not None:
        source.operator = _Marking(source.operator)
    elif isinstance(source, Supplied) and source.follows_state:
        source.what = partial(_marked, source.what)
    return source


def _marked(function: Any, state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
    hx = function(state, obs)  # a DataArray, or a plain array
    return xr.where(np.isfinite(hx), hx, np.float64(_MARK))


@dataclass(frozen=True)
class _Marking(Operator):
    operator: Operator

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.operator.inputs

    def evaluate(self, state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        return _marked(self.operator.evaluate, state, obs)
