"""The one time loop."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import xarray as xr

from xda.cycling.blow_up import Past
from xda.cycling.forecast_check import ForecastCheck, Screen
from xda.cycling.late import check_observations, check_rewound
from xda.cycling.recorder import Recorder
from xda.cycling.resume import (
    REPEATABLE,
    by_component,
    carries_the_same,
    check_initial,
    summarise,
    time_label,
    whole_schedule,
)
from xda.cycling.schedule import Schedule
from xda.cycling.watch import MissingValueWatch, ObservationWatch, check_biases, initial_time
from xda.engine.analyze import checked_request
from xda.engine.method import Checkpoint, Method
from xda.engine.options import Options
from xda.engine.window import Setups, Window
from xda.errors import SettingsError, warn
from xda.grid.encoding import unpacked
from xda.grid.times import shown, time_text
from xda.io.store import RunStore
from xda.io.store.memory import MemoryStore
from xda.io.store.record import Store
from xda.methods.free import FreeRun
from xda.models.forecast import Forecaster
from xda.models.protocol import Model, check_is_model
from xda.models.traits import with_model_fields
from xda.models.workspace import Workspace
from xda.progress import Report, progress_bar
from xda.settings import describe, whole_number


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
    checkpoints: int | None = None,
    on_late: Literal["raise", "skip"] = "raise",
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
            and later `times` extend it. These may start at its last cycle, and `obs` need hold only
            what is new. Without a store, the run is kept in memory.
        ensembles: Keep every member at every time, in `prior_ensemble` and `posterior_ensemble`.
        progress: Whether to show a bar where a terminal or notebook is watching; or a function,
            which is called with the number of cycles done and their total.
        forecast_check: Stop before the analysis if a member has blown up or gone NaN. A
            `ForecastCheck` tunes this, or retries or drops the member; False turns it off.
        checkpoints: After how many of the latest cycles a store keeps all that `rewind` and
            `branch` need. By default as many as before, and 2 in a new store.
        on_late: With "skip", warn of observations for committed windows that came late or differ
            from the store's, and go on without them.
        **options: The keyword arguments of `analyze`, such as `variables` and `bounds`.

    Returns:
        A tree of `prior` and `posterior`, along `time` and `statistic` (mean, spread); the
        `observations` of every window; counts for each of the `cycles`; and the latest `ensemble`.
        Coupled components lie under these, as in "posterior/ocean".
    """
    method = FreeRun() if method is None else method
    check_is_model(model)
    checkpoints = None if checkpoints is None else whole_number("checkpoints", checkpoints, 1)
    if on_late not in ("raise", "skip"):
        raise SettingsError(f"on_late must be 'raise' or 'skip', not {on_late!r}.")
    chosen = Options.of(options)
    request = checked_request(with_model_fields(model, initial), obs, method, chosen)
    check_biases(request)
    states = {name: unpacked(state, state.data_vars) for name, state in request.states.items()}
    screen, setups = Screen.of(forecast_check, model, states), Setups(request)
    forecaster = replace(Forecaster.of(model, states, request.form), screen=screen)
    recorder, schedule = Recorder(states, ensembles), Schedule(times, request.table)
    settings = {"model": model, "method": method, "analysis": chosen, "ensembles": ensembles}

    def opening(done: int) -> Window:
        """What a method begins with, after so many cycles."""
        return Window(forecaster, setups, done, *schedule.span(done + 1), schedule.table(done + 1))

    with _opened(store, settings, checkpoints) as run, progress_bar("Cycling", progress) as report:
        asked, before, digest = len(schedule), 0, ""  # `before` windows precede the given times
        if isinstance(run, RunStore) and run.times:
            schedule, before = whole_schedule(run, schedule, store)
            check_initial(run, states, before, model, store)
            so_far, done = run.tree(), len(run.times)
            free = isinstance(method, FreeRun) or len(states) > 1 or run.is_branch
            check_observations(so_far, schedule, store, skip=on_late == "skip", may_be_free=free)
            check_rewound(run.notes.get("rewound", {}), schedule, done)
            recorder.continue_from(so_far["cycles"].to_dataset())
            notes = {k: v for k, v in run.notes.items() if k not in ("observations", "rewound")}
            checkpoint = by_component(run.checkpoint(), states)
            changed = run.is_new_branch and not carries_the_same(run.earlier_settings, run.settings)
            if changed and done < len(schedule):
                checkpoint = _begun_again(method, opening(done), checkpoint)
            if screen:
                screen.past = {key: Past(*each) for key, each in notes.get("ranges", {}).items()}
        else:
            notes = {"start": time_label(schedule.times[0]), REPEATABLE: True}
            notes["initial"], digest = (None, "") if store is None else summarise(states)
            notes["attrs"] = initial_time(states, schedule.times[0])
            checkpoint = method.begin(opening(0), states)
        attrs = notes.get("attrs", {}) | {"observations_outside_times": schedule.unscheduled}
        notes = notes | {"attrs": attrs, "planned": len(schedule)}

        schedule.warn_of_gaps(len(run.times), store is not None and not isinstance(method, FreeRun))
        workspace, missing = None, MissingValueWatch(states.values())
        observed = ObservationWatch(method, is_new=not run.times)
        report(min(len(run.times) - before, asked), asked)
        for number in range(len(run.times) + 1, len(schedule) + 1):
            start, end = schedule.span(number)
            if store is not None:
                run.begin(f"{digest if number == 1 else ''} {time_text(start)} {time_text(end)}")
            workspace = workspace or Workspace(run.files, run.identity)
            with workspace.cycle(number):
                ensemble = {name: own.pop("ensemble") for name, own in checkpoint.items()}
                table = schedule.flagged_table(number)
                window = Window(forecaster, setups, number, start, end, table, carry=checkpoint)
                steps, outcomes = method.advance(window, ensemble)
                notes = notes | {"ranges": screen.past if screen else {}}
                counts, results = run.commit(recorder.record(window, steps, outcomes, notes))
            missing.check(counts, end)
            for finding in observed.check(table, results, end):
                warn(str(finding))
            del ensemble, window, steps, outcomes  # or they would outlast the next forecast
            checkpoint = by_component(run.checkpoint(), states)
            workspace.release(run.restarts())
            report(number - before, asked)
        for finding in observed.finish(schedule.times[-1]):
            warn(str(finding))
        return run.tree()


def _begun_again(method: Method, window: Window, checkpoint: Checkpoint) -> Checkpoint:
    """Start a branch's new method from the ensemble, without what the old one carried."""
    if carried := sorted({key for own in checkpoint.values() for key in own} - {"ensemble"}):
        warn(
            f"With other settings, the branch starts its method afresh at {shown(window.start)}, "
            f"without what the run carried: {', '.join(carried)}."
        )
    return method.begin(window, {name: own["ensemble"] for name, own in checkpoint.items()})


@contextmanager
def _opened(
    path: str | os.PathLike[str] | None, settings: dict[str, Any], checkpoints: int | None
) -> Iterator[Store]:
    if path is None:
        yield MemoryStore({"settings": json.dumps(describe(settings, digests=False))})
        return
    with RunStore.open(path, describe(settings), checkpoints) as store:
        yield store
