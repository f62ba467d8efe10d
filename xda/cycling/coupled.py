"""One cycle of a tree of components, for the time loop."""

from collections.abc import Mapping
from typing import Any

import dask
import numpy as np
import xarray as xr

from xda.cycling.recorder import Recorder
from xda.cycling.resume import summarise
from xda.engine.analyze import check_method, check_weights
from xda.engine.blocks.values import COUNTS
from xda.engine.method import Method
from xda.engine.routing import Routing
from xda.engine.step import Options
from xda.engine.window import Coupling, Forecast, Window
from xda.errors import ModelError, SettingsError
from xda.grid.components import as_tree, components_of, is_coupled, naming_component
from xda.grid.encoding import unpacked
from xda.grid.gather import only_reads
from xda.grid.unchecked import is_chunked
from xda.io.store.record import Series
from xda.methods.wrappers.coupled import Together, in_table_order
from xda.models.protocol import Model
from xda.obs.table import Table
from xda.settings import Settings


class CoupledCycle:
    """Forecasts a tree whole, and analyses and records it by component, as "<group>/<name>"."""

    def __init__(
        self,
        initial: Any,
        model: Model,
        table: Table,
        method: Method,
        options: Options,
        ensembles: bool,
    ) -> None:
        parts = {n: unpacked(state, state.data_vars) for n, state in components_of(initial).items()}
        self._initial, self._model, self._attrs = parts, model, initial.attrs
        self._routing = Routing(parts, table, options)
        self._together = Together(method, parts, self._routing)
        self._couplings, self._recorders = {}, {}
        self._cycles: xr.Dataset | None = None
        for name, state in parts.items():
            own, chosen = self._together.methods[name], self._routing.options[name]
            with naming_component(name):
                check_method(own, chosen)
                check_weights(own, state)
                _check_only_analyses(own)
            self._couplings[name] = Coupling(model, state, table.columns, chosen)
            self._recorders[name] = Recorder(state, ensembles)

    def summarise(self) -> tuple[dict[str, list[float]], str]:
        each = {name: summarise(state) for name, state in sorted(self._initial.items())}
        sums = {f"{name}/{key}": n for name, (own, _) in each.items() for key, n in own.items()}
        return sums, " ".join(digest for _, digest in each.values())

    def begin(self, start: Any, end: Any, table: Table) -> dict[str, xr.Dataset]:
        return {f"ensemble/{name}": state for name, state in self._initial.items()}

    def advance(
        self, number: int, start: Any, end: Any, table: Table, checkpoint: dict[str, xr.Dataset]
    ) -> tuple[dict[str, Series], dict[str, Any], dict[str, xr.Dataset]]:
        rows, windows, states = self._routing.rows(table), {}, {}
        for name, coupling in self._couplings.items():
            keys = [key for key in checkpoint if key.endswith(f"/{name}")]
            carry = {key.removesuffix(f"/{name}"): checkpoint[key] for key in keys}
            states[name] = carry.pop("ensemble")
            windows[name] = Window(coupling, number, start, end, table.take(rows[name]), carry)
        steps = {}
        for name, forecast in forecast_together(self._model, windows, states, self._attrs).items():
            with naming_component(name):
                steps[name] = windows[name].step(forecast)
        outcomes, results = self._together.assimilate(steps, table, rows)
        timely = [windows[name].at_own_time(step) for name, step in steps.items()]
        results["at_own_time"] = in_table_order(timely, list(rows.values())).astype(np.int8)
        series: dict[str, Series] = {}
        cycles, checkpoint = {}, {}
        for name, outcome in outcomes.items():
            groups = self._recorders[name].series(steps[name], outcome)
            cycles[name] = groups.pop("cycles")
            series |= {f"{group}/{name}": each for group, each in groups.items()}
            carried = {**outcome.carry, "ensemble": outcome.posterior.dataset}
            checkpoint |= {f"{key}/{name}": each for key, each in carried.items()}
        used = (results["status"] == 0).sum()
        series["cycles"] = self._cycle(cycles, len(table), used)
        return series, results, checkpoint

    def _cycle(self, cycles: Mapping[str, Series], count: int, used: Any) -> Series:
        """One table of counts, whose `variable` is "<component>/<variable>"."""
        largest = max(cycles.values(), key=lambda each: each.arrays["members"])
        arrays = {k: each for k, each in largest.arrays.items() if k in ("members", "dropped")}
        timely = max(each.arrays["at_own_times"] for each in cycles.values())
        arrays |= {"observations": count, "used": used, "at_own_times": timely}
        arrays |= {key: np.concatenate([c.arrays[key] for c in cycles.values()]) for key in COUNTS}
        others = {
            f"{name}_{key}": (each, key)
            for name, each in cycles.items()
            for key in each.arrays
            if key not in arrays
        }
        if self._cycles is None:
            labels = [f"{n}/{v}" for n, c in cycles.items() for v in c.template["variable"].values]
            shared = largest.template[list(arrays)].isel(variable=[0] * len(labels))
            self._cycles = shared.assign_coords(variable=labels).assign(
                {label: each.template.variables[key] for label, (each, key) in others.items()}
            )
        arrays |= {label: each.arrays[key] for label, (each, key) in others.items()}
        return Series(self._cycles, arrays)


def forecast_together(
    model: Model, windows: Mapping[str, Window], states: Mapping[str, xr.Dataset], attrs: Mapping
) -> dict[str, Forecast]:
    """Run the model once on the whole tree, and check each component as a lone state is."""
    first, tree = next(iter(windows.values())), as_tree(states, attrs)
    start, end = first.start, first.end
    output = model.forecast(
        tree if isinstance(model, Settings) else tree.copy(deep=True), start, end
    )
    if not is_coupled(output) or output.children.keys() != states.keys():
        got = f"a tree of {list(output.children)}" if is_coupled(output) else type(output).__name__
        raise ModelError(f"The forecast to {end} must be a DataTree of {list(states)}, not {got}.")
    parts = components_of(output)
    lazy = [v.data for part in parts.values() for v in part.variables.values() if is_chunked(v)]
    if not all(map(only_reads, lazy)):  # in one pass, since the components share their graph
        (parts,) = dask.persist(parts)
    forecasts = {}
    for name, window in windows.items():
        with naming_component(name):
            part = parts[name].compute() if lazy and window.coupling.in_memory else parts[name]
            forecasts[name] = window.checked(part, states[name], start, end)
    return forecasts


def _check_only_analyses(method: Method) -> None:
    if (type(method).advance, type(method).begin) != (Method.advance, Method.begin):
        raise SettingsError(
            f"{type(method).__name__} steers the forecast or carries its own past, and so cannot "
            "cycle one component of a tree. Use one that only analyses, such as LETKF or Var3D."
        )
