"""One window of a run, as a method sees it: it may forecast and analyse as often as it needs."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda.engine.step import Options, Setup, Step
from xda.errors import ModelError
from xda.grid.gather import only_reads
from xda.grid.labels import member_dimension
from xda.grid.layout import as_dataset
from xda.grid.masks import is_mask
from xda.grid.times import elapsed
from xda.grid.unchecked import is_chunked
from xda.models.forecast import ROUNDING, Forecast, checked, same_values
from xda.models.protocol import Model
from xda.obs.table import Table
from xda.settings import Settings

_ROUNDING = ROUNDING


class Coupling:
    """A model, and the labels resolved for its states. It lasts for a whole run."""

    def __init__(
        self,
        model: Model,
        initial: xr.Dataset | xr.DataArray,
        columns: Collection[str],
        options: Options,
    ) -> None:
        self.model, self.columns, self.options = model, columns, options
        self._array_name = [initial.name] if isinstance(initial, xr.DataArray) else None
        self.in_memory = not any(map(is_chunked, as_dataset(initial).variables.values()))
        self._setups: dict[tuple, tuple[Setup, dict[Any, xr.Variable]]] = {}

    def run(self, state: xr.Dataset, start: Any, end: Any) -> xr.Dataset:
        """The model's output: a Dataset, in memory if the run is, and computed only once."""
        # Users' own classes get a copy, lest they alter in place what is recorded or run again.
        given: Any = state if isinstance(self.model, Settings) else state.copy(deep=True)
        if self._array_name is not None:
            key = next(iter(state.data_vars))
            given = given[key].rename(self._array_name[0])
        output = self.model.forecast(given, start, end)
        if self._array_name is not None and isinstance(output, xr.DataArray):
            output = output.to_dataset(name=key)
        if not isinstance(output, xr.Dataset):
            raise ModelError(
                f"The forecast to {end} is a {type(output).__name__}, not a {type(given).__name__}."
            )
        lazy = [v.data for v in output.variables.values() if is_chunked(v)]
        if lazy and self.in_memory:
            return output.compute()
        return output if all(map(only_reads, lazy)) else output.persist()

    def setup(self, state: xr.Dataset) -> Setup:
        """The Setup of a state: the one from before, unless its grid or masks have changed."""
        key = tuple((name, v.dims, v.shape) for name, v in state.variables.items())
        known = self._setups.get(key)
        if known is None or not all(
            same_values(state.variables[n], v) for n, v in known[1].items()
        ):
            member = member_dimension(state)
            fixed = {
                name: variable.compute()
                for name, variable in state.variables.items()
                if is_mask(str(name), variable)
                or (name in state.coords and member not in variable.dims and variable.size > 1)
            }
            # In memory, since the files behind this state go when its cycle is done.
            template = state.assign({n: v for n, v in fixed.items() if n not in state.indexes})
            template = template.set_coords(list(state.coords))
            if len(self._setups) > 8:
                self._setups.clear()
            known = self._setups[key] = Setup(template, self.columns, self.options), fixed
        return known[0]


@dataclass(eq=False)
class Window:
    """The interval (start, end], its observations, and what the method carried into it."""

    coupling: Coupling
    cycle: int
    start: Any
    end: Any
    table: Table
    carry: dict[str, xr.Dataset] = field(default_factory=dict)

    @cached_property
    def length(self) -> float:
        return float(elapsed(np.array([self.end]), self.start)[0])

    def forecast(self, state: xr.Dataset, start: Any = None, end: Any = None) -> Forecast:
        """Run the model over the window, or over the part of it from `start` to `end`."""
        start, end = self.start if start is None else start, self.end if end is None else end
        return self.checked(self.coupling.run(state, start, end), state, start, end)

    def checked(self, output: xr.Dataset, state: xr.Dataset, start: Any, end: Any) -> Forecast:
        return checked(output, state, start, end)

    def step(self, forecast: Forecast) -> Step:
        """The analysis at the window's end, with observations at their own times if possible."""
        coupling, table = self.coupling, self.table
        setup, path = coupling.setup(forecast.state), None
        if forecast.trajectory is not None and not self._at_end().all():
            # In elapsed time, so that one plan serves every window with the same pattern.
            since = np.minimum(elapsed(table["time"], self.start), self.length)
            timed = replace(table, columns={**table.columns, "time": since})
            path = Step.of(coupling.setup(forecast.trajectory), forecast.trajectory, timed)
            path.cycle, path.table, path.carry = self.cycle, table, self.carry
        step = Step.of(setup, forecast.state, table, path)
        step.cycle, step.time, step.carry = self.cycle, self.end, self.carry
        return step

    def at_own_time(self, step: Step) -> np.ndarray:
        """Whether each observation meets the forecast at its own time, not at the window's end."""
        own = self._at_end()
        if step.trajectory is not None:
            variables = step.trajectory.prior.dataset.variables
            for piece in step.plan.pieces:
                read = piece.source.variables
                own[piece.rows] |= read is None or any("time" in variables[n].dims for n in read)
        return own

    def _at_end(self) -> np.ndarray:
        if not len(self.table):
            return np.zeros(0, bool)
        return np.abs(elapsed(self.table["time"], self.end)) <= _ROUNDING * self.length
