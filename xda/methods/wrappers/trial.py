"""The outer loop's trial run, in which all members start alike, and what that says of the model."""

from typing import NamedTuple

import dask
import numpy as np
import xarray as xr

from xda.covariance.inflation import anomalies
from xda.engine.method import Method
from xda.engine.step import Step, Steps
from xda.engine.window import Window
from xda.grid.components import Components
from xda.methods.wrappers.base import is_analysed
from xda.methods.wrappers.iterated import rerun
from xda.methods.wrappers.shifts import moved, working

CARRIED = "outer_loop"


class Trial(NamedTuple):
    """Shares of the forecast's spread, each for the variable in which it is largest."""

    own: float  # from the model's noise, the members' own forcing, or what is not analysed
    unrepeatable: float  # by which two runs from one start differ
    rounding: float  # the precision of the model's output

    @classmethod
    def carried(cls, steps: Steps) -> "Trial | None":
        found = next(iter(steps.values())).carry.get(CARRIED)
        return None if found is None else cls(*(float(found[key]) for key in cls._fields))

    def dataset(self) -> xr.Dataset:
        return xr.Dataset(self._asdict())


def from_mean(window: Window, first: Steps, states: Components, inner: Method) -> Steps | None:
    """The forecast of members whose analysed variables all start from their mean."""
    starts = {}
    for name, step in first.items():
        names = step.setup.analysed if is_analysed(step, inner) else []
        start = moved(step, step.aligned(states[name]), dict.fromkeys(names, 0.0), scale=0.0)
        starts[name] = start.dataset
    return rerun(window, first, states, starts)


def judged(first: Steps, inner: Method, once: Steps, twice: Steps) -> Trial:
    """From two results of `from_mean`, which may be the same one."""
    sums = [
        _sums(step, once[name], twice[name], key)
        for name, step in first.items()
        if is_analysed(step, inner)
        for key in step.setup.analysed
    ]
    shares = [(0.0, 0.0, 0.0)]
    for spread, own, unrepeatable, rounding in dask.compute(*sums):
        if spread:
            beyond = (each if each > 100 * rounding else 0.0 for each in (own, unrepeatable))
            shares.append(tuple(np.sqrt(each / spread) for each in (*beyond, rounding)))
    return Trial(*map(float, np.max(shares, axis=0)))


def _sums(step: Step, once: Step, twice: Step, key: str) -> list:
    """Sums of squares: the forecast's anomalies, then what `Trial` lists."""
    whole, alike, again = (working(step, each.prior, key) for each in (step, once, twice))
    variable = step.prior.dataset.variables[key]
    size = 1 + abs(whole) if key in step.setup.log else abs(whole)
    rounding = np.finfo(variable.dtype).eps * size + abs(variable.encoding.get("scale_factor", 0))
    parts = anomalies(whole), anomalies(alike), again - alike, rounding
    return [np.nansum(each**2) for each in parts]
