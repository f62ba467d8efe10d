"""How many observations each point of the grid sees through a localisation."""

import math
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.localization import Localization, as_localization
from xda.diagnostics.states import Source, is_run
from xda.diagnostics.tally import observations_of
from xda.engine.analysis import Analysis
from xda.engine.blocks.mapping import Block, mean_levels, split_columns, split_levels
from xda.engine.blocks.reach import Place, Reach, Rules
from xda.engine.blocks.select import select
from xda.engine.blocks.values import Slab, Treatment, measure_of
from xda.engine.method import Method
from xda.engine.observed.innovations import Departures, compare
from xda.engine.step import Options, Setup, Step
from xda.errors import SettingsError
from xda.grid.blocks import block_slices
from xda.grid.components import is_coupled
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.space import Space
from xda.grid.layout import Array, Field, as_dataset
from xda.grid.tasks import Result
from xda.obs.table import RESULT_COLUMNS, Table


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
        found = compare(step, step.plan.run(tasks, step.prior, table), reach)
    else:
        found = tasks.split(status.data, ((len(table),),)) * len(step.plan.pieces)
    timely = reach.time_weights(step)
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
    inputs = obs.drop_vars([*RESULT_COLUMNS, "status"])
    if run:  # the latest state stands in for the grid of any cycle
        state = state.isel(time=0, missing_dims="ignore").drop_vars("time", errors="ignore")
    return state, inputs.assign(error=xr.ones_like(inputs["error"])), obs.variables["status"], time


def piece_weights(found: Departures | np.ndarray, rows: np.ndarray, timely: Any) -> np.ndarray:
    return ((found.status if isinstance(found, Departures) else found[rows]) == 0) * timely


def _on_grid(step: Step, reach: Reach, grid: Grid, weights: list, tapered: bool) -> list[Array]:
    tasks, fields, chunks = step.tasks, step.setup.groups[grid], step.setup.blocks(grid)
    levels, blocks = bool(reach.rules.vertical), block_slices(chunks)

    def parts(field: Field) -> list[list[Result]]:
        mask = step.prior.mask(field)
        columns = (
            split_columns(tasks, step.prior[field.name], chunks),
            [None] * len(blocks) if mask is None else split_columns(tasks, mask, chunks),
            split_levels(tasks, step.prior, field, chunks, levels),
        )
        return [list(each) for each in zip(*columns, strict=True)]

    treatments = tuple(
        Treatment(
            field.name,
            math.prod(field.row_shape),
            measure=measure_of(field.vertical) if levels and field.vertical else None,
        )
        for field in fields
    )
    jobs = []
    nears = reach.near(grid) if grid.positions else [list(range(len(weights)))]
    for block, near, *each in zip(blocks, nears, *map(parts, fields), strict=True):
        nearby = [weights[i] for i in near], tuple(reach.places[i] for i in near), reach.rules
        jobs.append((grid.space, grid.block_positions(block), treatments, each, *nearby, tapered))
    results = tasks.map(count_block, jobs)
    return [
        tasks.join(tasks.item(results, i), (*((size,) for size in field.row_shape), *chunks), float)
        for i, field in enumerate(fields)
    ]


def count_block(
    space: Space,
    positions: tuple,
    treatments: tuple[Treatment, ...],
    parts: list[list],
    weights: list[np.ndarray],
    places: tuple[Place, ...],
    rules: Rules,
    tapered: bool,
) -> list[np.ndarray]:
    """The counts of each variable in one block."""
    slabs = [
        Slab(treatment, values, mask, mean_levels(levels, values, treatment.rows))
        for treatment, (values, mask, levels) in zip(treatments, parts, strict=True)
    ]
    counts = {slab.name: np.where(slab.valid, 0.0, np.nan) for slab in slabs}
    if not positions:  # a global parameter sees every observation that may update it
        for name, count in counts.items():
            seen = [w for w, place in zip(weights, places, strict=True) if place.may_update(name)]
            count += sum((w if tapered else w > 0).sum() for w in seen)
    elif weights:
        block = Block(space, positions, slabs)
        for columns, _, taper, targets in select(block, places, np.concatenate(weights), rules):
            for slab, first, last in targets:
                counts[slab.name][first:last, columns] += (taper if tapered else taper > 0).sum(
                    axis=1
                )
    return [c.reshape(part[0].shape[1:]) for c, part in zip(counts.values(), parts, strict=True)]
