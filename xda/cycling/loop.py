"""The one time loop."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.cycling.coupled import CoupledCycle
from xda.cycling.recorder import Recorder
from xda.cycling.resume import check_history, summarise, time_label, with_observations
from xda.cycling.schedule import Schedule
from xda.engine.analyze import check_method, check_weights
from xda.engine.method import Method
from xda.engine.step import Options
from xda.engine.window import Coupling, Window
from xda.errors import warn
from xda.grid.components import is_coupled
from xda.grid.encoding import unpacked
from xda.grid.layout import as_dataset
from xda.io.store.memory import MemoryStore
from xda.io.store.record import Record, Series, Store
from xda.methods.free import FreeRun
from xda.models.protocol import Model, check_is_model
from xda.models.workspace import Workspace
from xda.obs.status import Status
from xda.obs.table import Table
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
        **options: The keyword arguments of `analyze`, such as `variables` and `bounds`.

    Returns:
        A tree of `prior` and `posterior`, along `time` and `statistic` (mean, spread); the
        `observations` of every window; counts for each of the `cycles`; and the latest `ensemble`.
        Coupled components lie under these, as in "posterior/ocean".
    """
    method = FreeRun() if method is None else method
    check_is_model(model)
    chosen, table = Options.of(options), Table.of(obs)
    check_method(method, chosen)
    kind = CoupledCycle if is_coupled(initial) else _Cycle
    system: CoupledCycle | _Cycle = kind(initial, model, table, method, chosen, ensembles)
    schedule = Schedule(times, table)
    settings = {"model": model, "method": method, "analysis": chosen, "ensembles": ensembles}
    with _opened(store, settings) as run, progress_bar("Cycling", progress) as report:
        notes: dict[str, Any] = {"start": time_label(schedule.times[0]), "observations": {}}
        notes["initial"], digest = (None, "") if store is None else system.summarise()
        if run.times:
            check_history(run, schedule, notes["initial"], store)
            notes, checkpoint = run.notes, run.checkpoint()
        else:
            checkpoint = system.begin(schedule.times[0], schedule.times[1], schedule.table(1))
        attrs = {"observations_outside_times": schedule.unscheduled}
        notes = notes | {"attrs": attrs, "planned": len(schedule)}
        workspace, watch = None, _Watch()
        report(min(len(run.times), len(schedule)), len(schedule))
        for number in range(len(run.times) + 1, len(schedule) + 1):
            start, end = schedule.times[number - 1 : number + 1]
            if store is not None:
                seen = with_observations(notes["observations"], schedule, number)
                notes = notes | {"observations": seen}
                origin = digest if number == 1 else ""
                run.begin(f"{origin} {time_label(start)} {time_label(end)} {sorted(seen.items())}")
            workspace = workspace or Workspace(run.files, run.identity)
            with workspace.cycle(number):
                record = _advance(system, number, schedule, checkpoint, notes)
                watch.check(run.commit(record), end)
            checkpoint = run.checkpoint()
            workspace.release(_files(checkpoint))
            report(number, len(schedule))
        return run.tree()


class _Cycle:
    """One cycle of a single state. `CoupledCycle` is the same for a tree."""

    def __init__(
        self,
        initial: Any,
        model: Model,
        table: Table,
        method: Method,
        options: Options,
        ensembles: bool,
    ) -> None:
        state = as_dataset(initial)
        self._initial, self._method = unpacked(state, state.data_vars), method
        check_weights(method, state)
        self._coupling = Coupling(model, initial, table.columns, options)
        self._recorder = Recorder(self._initial, ensembles)

    def summarise(self) -> tuple[dict[str, list[float]], str]:
        return summarise(self._initial)

    def begin(self, start: Any, end: Any, table: Table) -> dict[str, xr.Dataset]:
        return self._method.begin(Window(self._coupling, 0, start, end, table), self._initial)

    def advance(
        self, number: int, start: Any, end: Any, table: Table, checkpoint: dict[str, xr.Dataset]
    ) -> tuple[dict[str, Series], dict[str, Any], dict[str, xr.Dataset]]:
        """What to record, the observations' results, and the next checkpoint."""
        carry = dict(checkpoint)
        state = carry.pop("ensemble")
        window = Window(self._coupling, number, start, end, table, carry)
        step, outcome = self._method.advance(window, state)
        results = {"at_own_time": window.at_own_time(step).astype(np.int8)} | outcome.results
        checkpoint = {**outcome.carry, "ensemble": outcome.posterior.dataset}
        return self._recorder.series(step, outcome), results, checkpoint


def _advance(
    system: CoupledCycle | _Cycle,
    number: int,
    schedule: Schedule,
    checkpoint: dict[str, xr.Dataset],
    notes: dict[str, Any],
) -> Record:
    start, end = schedule.times[number - 1 : number + 1]
    table = given = schedule.table(number)
    if (lacking := schedule.lacking(table)).any():
        given = replace(table, withheld=lacking * np.int8(Status.DATE_NOT_IN_CALENDAR))
    series, results, checkpoint = system.advance(number, start, end, given, checkpoint)
    results = {"cycle_time": np.full(len(table), end), "input_row": table.rows} | results
    return Record(end, series, table, results, checkpoint, notes)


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


class _Watch:
    """Notices a model that starts to return NaN, which an analysis would only skip."""

    def __init__(self) -> None:
        self._masked: int | None = None
        self._warned = False

    def check(self, counts: dict[str, Any], time: Any) -> None:
        skipped, masked = int(counts["skipped"].sum()), int(counts["masked"].sum())
        lost = 0 if self._masked is None else masked - self._masked
        if (skipped or lost > 0) and not self._warned:
            self._warned = True
            what = f"{skipped} points were missing in some members"
            what = what if skipped else f"{lost} more points were missing in every member"
            warn(
                f"At {time}, {what} and not analysed. The model may be unstable; "
                "`skipped` and `masked` in run['cycles'] count them in every cycle."
            )
        self._masked = masked
