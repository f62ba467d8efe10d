"""The one time loop."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import xarray as xr

from xda.cycling.blow_up import Past
from xda.cycling.forecast_check import ForecastCheck, Screen
from xda.cycling.recorder import Recorder
from xda.cycling.resume import REPEATABLE, check_history, summarise, time_label, with_observations
from xda.cycling.schedule import Schedule
from xda.cycling.watch import MissingValueWatch, ObservationWatch, check_biases, initial_time
from xda.engine.analyze import checked_request
from xda.engine.method import Checkpoint, Method
from xda.engine.options import Options
from xda.engine.window import Setups, Window
from xda.grid.components import SOLE
from xda.grid.encoding import unpacked
from xda.io.store.memory import MemoryStore
from xda.io.store.record import Store
from xda.methods.free import FreeRun
from xda.models.forecast import Forecaster
from xda.models.protocol import Model, check_is_model
from xda.models.traits import with_model_fields
from xda.models.workspace import Workspace
from xda.progress import Report, progress_bar
from xda.settings import describe


def cycle(
    initial: xr.Dataset | xr.DataArray | xr.DataTree,
    model: Model,
    obs: xr.Dataset,
    method: Method | None,
    *,
    times: Any,
    store: str | os.PathLike[str] | None = None,
    ensembles: bool = False,
    progress: Report | bool = True,
    forecast_check: ForecastCheck | bool = True,
    **options: Any,
) -> xr.DataTree:
    """Forecast and analyse in turn.

    Args:
        initial: The ensemble at `times[0]`, or a DataTree of coupled components.
        model: Anything with `forecast(state, start, end)`.
        obs: Observations with a `time`. Each belongs to the one window (previous, this] it is in.
        method: As for `analyze`. With None the ensemble runs freely, and is only scored.
        times: The initial time, then the end of each window: datetime64, cftime or numbers.
        store: A Zarr store that takes each cycle as it finishes. The same call resumes the run,
            and later `times` extend it. Without one, the run is kept in memory.
        ensembles: Keep every member at every time, in `prior_ensemble` and `posterior_ensemble`.
        progress: Whether to show a bar where a terminal or notebook is watching; or a function,
            which is called with the number of cycles done and their total.
        forecast_check: Stop before the analysis if a member has blown up or gone NaN. A
            `ForecastCheck` tunes this, or retries or drops the member; False turns it off.
        **options: The keyword arguments of `analyze`, such as `variables` and `bounds`.

    Returns:
        A tree of `prior` and `posterior`, along `time` and `statistic` (mean, spread); the
        `observations` of every window; counts for each of the `cycles`; and the latest `ensemble`.
        Coupled components lie under these, as in "posterior/ocean".
    """
    method = FreeRun() if method is None else method
    check_is_model(model)
    chosen = Options.of(options)
    request = checked_request(with_model_fields(model, initial), obs, method, chosen)
    check_biases(request)
    states = {name: unpacked(state, state.data_vars) for name, state in request.states.items()}
    screen, setups = Screen.of(forecast_check, model, states), Setups(request)
    forecaster = replace(Forecaster.of(model, states, request.form), screen=screen)
    recorder, schedule = Recorder(states, ensembles), Schedule(times, request.table)
    settings = {"model": model, "method": method, "analysis": chosen, "ensembles": ensembles}

    with _opened(store, settings) as run, progress_bar("Cycling", progress) as report:
        notes: dict[str, Any] = {"start": time_label(schedule.times[0]), "observations": {}}
        notes["initial"], digest = (None, "") if store is None else summarise(states)
        if run.times:
            check_history(run, schedule, notes["initial"], model, store)
            notes, checkpoint = run.notes, _by_component(run.checkpoint(), states)
            if screen:
                screen.past = {key: Past(*each) for key, each in notes.get("ranges", {}).items()}
        else:
            notes |= {REPEATABLE: True, "attrs": initial_time(states, schedule.times[0])}
            first = Window(forecaster, setups, 0, *schedule.span(1), schedule.table(1))
            checkpoint = method.begin(first, states)
        attrs = notes.get("attrs", {}) | {"observations_outside_times": schedule.unscheduled}
        notes = notes | {"attrs": attrs, "planned": len(schedule)}

        schedule.warn_of_gaps(len(run.times), store is not None and not isinstance(method, FreeRun))
        workspace, missing = None, MissingValueWatch(states.values())
        observed = ObservationWatch(method)
        report(min(len(run.times), len(schedule)), len(schedule))
        for number in range(len(run.times) + 1, len(schedule) + 1):
            start, end = schedule.span(number)
            if store is not None:
                seen = with_observations(notes["observations"], schedule, number)
                notes = notes | {"observations": seen}
                origin = digest if number == 1 else ""
                run.begin(f"{origin} {time_label(start)} {time_label(end)} {sorted(seen.items())}")
            workspace = workspace or Workspace(run.files, run.identity)
            with workspace.cycle(number):
                ensemble = {name: own.pop("ensemble") for name, own in checkpoint.items()}
                table = schedule.flagged_table(number)
                window = Window(forecaster, setups, number, start, end, table, carry=checkpoint)
                steps, outcomes = method.advance(window, ensemble)
                notes = notes | {"ranges": screen.past if screen else {}}
                counts, results = run.commit(recorder.record(window, steps, outcomes, notes))
            missing.check(counts, end)
            observed.check(table, results, end)
            del ensemble, window, steps, outcomes  # or they would outlast the next forecast
            groups = run.checkpoint()
            checkpoint = _by_component(groups, states)
            workspace.release(_files(groups))
            report(number, len(schedule))
        observed.finish(schedule.times[-1])
        return run.tree()


def _by_component(groups: dict[str, xr.Dataset], components: Iterable[str]) -> Checkpoint:
    """From a store's groups, such as "ensemble" or "ensemble/ocean"."""
    checkpoint: Checkpoint = {name: {} for name in components}
    for path, dataset in groups.items():
        key, _, name = (path, "", SOLE) if SOLE in checkpoint else path.rpartition("/")
        if name in checkpoint:
            checkpoint[name][key] = dataset
    return checkpoint


@contextmanager
def _opened(path: str | os.PathLike[str] | None, settings: dict[str, Any]) -> Iterator[Store]:
    if path is None:
        yield MemoryStore({"settings": json.dumps(describe(settings, digests=False))})
        return
    from xda.io.store import RunStore

    with RunStore.open(path, describe(settings)) as store:
        yield store


def _files(checkpoint: dict[str, xr.Dataset]) -> Iterator[str]:
    """The restart files that a checkpoint refers to."""
    for dataset in checkpoint.values():
        for name, variable in dataset.variables.items():
            if str(name).endswith("source_file"):
                yield from map(str, variable.values.ravel())
