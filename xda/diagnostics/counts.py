"""How many observations each point of the grid sees through a localisation."""

from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.localization import Localization, as_localization
from xda.diagnostics.observation_groups import observations_of, without_results
from xda.diagnostics.states import Source, is_run
from xda.engine.analysis import Analysis
from xda.engine.blocks.mapping import block_inputs, join_blocks, map_blocks
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.select import Locations, Selector
from xda.engine.blocks.variable import Block
from xda.engine.method import Method
from xda.engine.observed.innovations import Departures, compare
from xda.engine.options import Options
from xda.engine.setup import Setup
from xda.engine.step import Step
from xda.errors import SettingsError
from xda.grid.components import is_coupled
from xda.grid.horizontal.base import Grid
from xda.grid.layout import Array, as_dataset
from xda.obs.table import Table


def local_counts(
    source: Source,
    obs: xr.Dataset | None = None,
    *,
    localization: Any,
    tapered: bool = False,
    time: Any = None,
    **options: Any,
) -> xr.Dataset:
    """The number of used observations that reach each point; NaN where the state is missing.

    Args:
        source: An `Analysis` or a run; or a state or an ensemble, with `obs`.
        obs: The observations to count for a state. Those it could not use are left out.
        localization: A taper, a `Localization`, or a method that has one.
        tapered: Count each observation as its taper, rather than as 1.
        time: The cycle of a run; by default the last.
        **options: The keyword arguments of `analyze`, such as `operators` and `mask`.

    Returns:
        A count for each variable, on its grid. Lazy if the input is.
    """
    if isinstance(localization, Method):
        localization = getattr(localization, "localization", None)
    locality = as_localization(localization) or Localization()
    state, obs, status, time = _inputs(source, obs, time)
    table = Table.of(obs)
    setup = Setup(state, table.columns, Options.of(options))
    step = Step.of(setup, state, table)
    step.time = state["time"].values.ravel()[0] if time is None and "time" in state.coords else time
    if status is not None:
        step.tasks = setup.tasks(state, xr.Dataset({"status": status}))
    tasks, reach = step.tasks, Reach.of(step, locality)
    if status is None:
        found = compare(step, step.observe(), reach)
    else:
        found = tasks.split(status.data, ((len(table),),)) * len(step.plan.pieces)
    timely = reach.time_taper(step)
    rows = [piece.rows for piece in step.plan.pieces]
    jobs = [(f, r, 1.0 if timely is None else timely[r]) for f, r in zip(found, rows, strict=True)]
    weights = tasks.map(piece_weights, jobs)
    title = "sum of the tapers of observations" if tapered else "observations"
    counts = {}
    for grid, fields in setup.groups.items():
        for field, array in zip(fields, _on_grid(step, reach, grid, weights, tapered), strict=True):
            attrs = {"long_name": f"{title} that reach {field.name}", "units": "1"}
            order = [dim for dim in state.variables[field.name].dims if dim in field.dims]
            counts[field.name] = xr.Variable(field.dims, array, attrs).transpose(*order)
    coords = {k: c.variable for k, c in state.coords.items() if setup.layout.member not in c.dims}
    return xr.Dataset(counts, coords)


def _inputs(source: Any, obs: xr.Dataset | None, time: Any) -> tuple:
    """The state, its observations, their status if an analysis has decided it, and the time."""
    run = is_run(source)
    if (run or isinstance(source, Analysis)) == (obs is not None):
        raise SettingsError("Give a run or an Analysis alone, or a state with its observations.")
    if time is not None and not run:
        raise SettingsError("time= chooses a cycle of a run. Leave it out.")
    if obs is not None:
        return as_dataset(source), obs, None, None
    obs = observations_of(source)
    if run:
        times = source["cycles"]["time"]
        try:
            time = (times[-1] if time is None else times.sel(time=time)).values.reshape(())[()]
        except (KeyError, TypeError, ValueError):
            raise SettingsError(
                f"time: {time!r} is not the time of one cycle of the run."
            ) from None
        obs = obs.isel(obs=np.flatnonzero(obs["cycle_time"].values == time))
    state = source["ensemble"] if run else source.posterior
    if is_coupled(state):
        raise SettingsError("For a coupled state, give one component and its observations.")
    state = as_dataset(state)
    if run:  # the latest state stands in for the grid of any cycle
        state = state.isel(time=0, missing_dims="ignore").drop_vars("time", errors="ignore")
    return state, without_results(obs), obs.variables["status"], time


def piece_weights(found: Departures | np.ndarray, rows: np.ndarray, timely: Any) -> np.ndarray:
    return ((found.status if isinstance(found, Departures) else found[rows]) == 0) * timely


def _on_grid(step: Step, reach: Reach, grid: Grid, weights: list, tapered: bool) -> list[Array]:
    fields = step.setup.groups[grid]
    variables = [block_inputs(step, field, levels=reach.is_vertical) for field in fields]
    arguments = []
    for near in reach.near(grid) if grid.positions else [list(range(len(weights)))]:
        locations = tuple(reach.locations[i] for i in near)
        arguments.append(([weights[i] for i in near], locations, reach.selector, tapered))
    results = map_blocks(step, grid, count_block, variables, arguments)
    return [join_blocks(step, grid, results, i, field.row_shape) for i, field in enumerate(fields)]


def count_block(
    block: Block,
    weights: list[np.ndarray],
    locations: tuple[Locations, ...],
    selector: Selector,
    tapered: bool,
) -> list[np.ndarray]:
    """The counts of each variable in one block."""
    counts = {variable: np.where(variable.valid, 0.0, np.nan) for variable in block.variables}
    if not len(block.where):  # a global parameter sees every observation that may update it
        for variable, count in counts.items():
            for weight, piece in zip(weights, locations, strict=True):
                if piece.may_update(variable.name):
                    count += (weight if tapered else weight > 0).sum()
    elif weights:
        for tile, targets in selector.select(block, locations, np.concatenate(weights)):
            seen = (tile.taper if tapered else tile.taper > 0).sum(axis=1)
            for variable, first, last in targets:
                counts[variable][first:last, tile.columns] += seen
    return [count.reshape(variable.shape) for variable, count in counts.items()]
