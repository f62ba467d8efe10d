"""Running the rows, seeds and sweeps of one experiment, for a labelled table of scores."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from xda.cycling.loop import cycle
from xda.display import settings_text
from xda.engine.method import Method, require_method
from xda.errors import SettingsError, XdaError
from xda.experiments.catalogue import find_experiment, find_rows
from xda.experiments.experiment import Experiment, Row
from xda.experiments.variation import varied
from xda.progress import Report, progress_bar
from xda.settings import describe, whole_number

SEEDS = (1, 2, 3)


@dataclass(frozen=True)
class Score:
    """Time means after the burn-in. They are NaN for a run that broke down."""

    rmse: float
    spread: float
    ms_per_cycle: float  # CPU time, from the end of the first cycle, which compiles
    diverged: bool
    note: str = ""


def twin_scores(
    experiment: str | Experiment,
    rows: str | Sequence[str | Row] | None = None,
    *,
    method: Method | None = None,
    members: int | None = None,
    seeds: Iterable[int] = SEEDS,
    cycles: int | None = None,
    burn_in: int | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    progress: Report | bool = True,
) -> xr.Dataset:
    """Run a twin experiment, and score each method against the truth.

    Args:
        experiment: A name that `xda twin` lists, or an `xda.experiments.Experiment`.
        rows: Labels of its rows. By default all of them, or none if `method` is given.
        method: A method of your own, as a further row. It needs `members`.
        members: The ensemble size of every row.
        seeds: Each decides a truth, its observations and a first ensemble, which all rows share.
        cycles: How many to score, in place of the experiment's number.
        burn_in: How many to run before those, in place of the experiment's number.
        sweep: Values to try for `members` or a method's setting, such as
            `{"inflation.factor": [1.02, 1.05]}`. Several keys form a grid.
        progress: As for `cycle`, over all runs.

    Returns:
        `rmse`, `spread`, `ms_per_cycle`, `diverged` and a `note` on why, along `row`, each swept
        key and `seed`. The first two are time means of the analyses' values, after the burn-in.
    """
    if not isinstance(experiment, Experiment):
        experiment = find_experiment(experiment)
    experiment = replace(
        experiment,
        cycles=whole_number("cycles", experiment.cycles if cycles is None else cycles, 1),
        burn_in=whole_number("burn_in", experiment.burn_in if burn_in is None else burn_in, 0),
    )
    seeds = [whole_number("A seed", seed, 0) for seed in _distinct("seeds", seeds)]
    grid = {key: _distinct(key, values) for key, values in (sweep or {}).items()}
    if members is not None and "members" in grid:
        raise SettingsError("members is both given and swept. Leave out one of the two.")
    if method is not None and members is None and "members" not in grid:
        raise SettingsError("A method of your own needs members, the size of its ensemble.")
    chosen = _chosen(experiment, [rows] if isinstance(rows, str) else rows, method, members)
    for index, row in enumerate(chosen):
        if "members" in grid or members not in (None, row.members):
            # A reference figure is for its own ensemble size.
            chosen[index] = replace(row, members=members, reference=None, source="")
    # Every variant is made before any runs, so that a bad value is refused at once.
    variants = [
        _variant(row, dict(zip(grid, values, strict=True)))
        for row in chosen
        for values in itertools.product(*grid.values())
    ]
    length, scores = experiment.burn_in + experiment.cycles, list[Score]()

    def tick(done: int) -> None:
        report(len(scores) * length + done, len(seeds) * len(variants) * length)

    with progress_bar("Cycling", progress) as report:
        for seed in seeds:
            truth, obs = experiment.simulate(seed)
            for variant in variants:
                scores.append(run_trial(variant, seed, truth, obs, tick))
    return _labelled(scores, chosen, variants, grid, seeds)


def _distinct(name: str, given: Any) -> list[Any]:
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if not values or any(value in values[:index] for index, value in enumerate(values)):
        raise SettingsError(f"{name} needs a list of different values, not {given!r}.")
    return values


def _chosen(
    experiment: Experiment,
    wanted: Sequence[str | Row] | None,
    method: Method | None,
    members: int | None,
) -> list[Row]:
    rows = find_rows(experiment.name, wanted) if method is None or wanted else []
    if method is not None:
        require_method(method)
        rows.append(Row(experiment, f"your {type(method).__name__}", method, members))
    if not rows:
        raise SettingsError(f"{experiment.name} has no row to run. Give a method and its members.")
    _distinct("rows", [row.label for row in rows])
    rows = [replace(row, experiment=experiment) for row in rows]
    return [replace(row, method=row.built_method()) for row in rows]


def _variant(row: Row, changes: Mapping[str, Any]) -> Row:
    for key, value in changes.items():
        row = varied(row, key, value)
    if row.members is not None:
        whole_number("members", row.members, 1)
    return row


def _labelled(
    scores: list[Score],
    rows: list[Row],
    variants: list[Row],
    grid: dict[str, list[Any]],
    seeds: list[int],
) -> xr.Dataset:
    dims, shape = ("row", *grid), (len(rows), *map(len, grid.values()))
    data = {}
    for field in fields(Score):
        values = np.reshape([getattr(score, field.name) for score in scores], (-1, *shape))
        data[field.name] = (*dims, "seed"), np.moveaxis(values, 0, -1)
    methods = [describe(row.method, digests=False) for row in variants]
    calls = ["free run" if method is None else settings_text(method) for method in methods]
    coords = {
        "row": [row.label for row in rows],
        "seed": seeds,
        "members": ("row", [row.members or 1 for row in rows]),
        **{
            key: [one if np.isscalar(one) else str(one) for one in values]
            for key, values in grid.items()
        },
        "settings": (dims, np.reshape(calls, shape)),
        "reference": ("row", np.array([row.reference for row in rows], float)),
        "source": ("row", [row.source for row in rows]),
    }
    one = rows[0].experiment
    attrs = {"experiment": one.name, "cycles": one.cycles, "burn_in": one.burn_in}
    return xr.Dataset(data, coords, attrs)


def run_trial(
    row: Row,
    seed: int,
    truth: xr.Dataset,
    obs: xr.Dataset,
    progress: Callable[[int], None] | None = None,
) -> Score:
    """Cycle `row` on what `row.experiment.simulate(seed)` gave. `progress` gets the cycles done."""
    experiment, clock = row.experiment, []

    def tick(done: int, total: int) -> None:
        if done:
            clock.append(time.process_time())
        if progress is not None:
            progress(done)

    # Warnings are held back, since a run that diverges would only repeat that it does.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            run = cycle(
                experiment.initial(row.members, seed),
                row.model() if row.model else experiment.forecast_model or experiment.model,
                obs,
                row.built_method(),
                times=truth["time"].values,
                progress=tick,
                **{**experiment.options, **row.options},
            )
        except (XdaError, ArithmeticError, np.linalg.LinAlgError) as error:
            if not clock or isinstance(error, SettingsError):  # it never worked: the user's to fix
                raise
            return Score(np.nan, np.nan, np.nan, True, f"Cycle {len(clock) + 1} failed: {error}")
        cost = 1e3 * (time.process_time() - clock[0]) / (len(clock) - 1) if clock[1:] else np.nan
        errors, spreads = _series(run[row.group].to_dataset(), truth, experiment)
    if not np.isfinite(errors).all():
        return Score(np.nan, np.nan, cost, True, "The state became infinite or NaN.")
    worst = max(errors.mean(), errors[len(errors) * 3 // 4 :].mean())
    if worst > experiment.diverged_above:
        return Score(errors.mean(), spreads.mean(), cost, True, "It lost the truth.")
    for one in {str(one.message): one for one in caught}.values():
        warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
    return Score(errors.mean(), spreads.mean(), cost, False)


def _series(
    states: xr.Dataset, truth: xr.Dataset, experiment: Experiment
) -> tuple[np.ndarray, np.ndarray]:
    """The RMSE and the root mean square spread (cycles,), after the burn-in."""
    name = experiment.model.variable
    scored = truth[name].isel(time=slice(experiment.burn_in + 1, None))
    field, scored = xr.align(states[name], scored)
    grid = [dim for dim in scored.dims if dim != "time"]
    error, spread = field.sel(statistic="mean") - scored, field.sel(statistic="spread")
    errors, spreads = (np.sqrt((x**2).mean(grid, skipna=False).values) for x in (error, spread))
    return errors, spreads
