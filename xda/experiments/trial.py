"""One run of one row on one seed, and its score."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.cycling.loop import cycle
from xda.errors import SettingsError, XdaError
from xda.experiments.experiment import Experiment, Row


@dataclass(frozen=True)
class Score:
    """Time means after the burn-in. They are NaN for a run that broke down."""

    rmse: float
    spread: float
    ms_per_cycle: float  # CPU time, from the end of the first cycle, which compiles
    diverged: bool
    note: str = ""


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
