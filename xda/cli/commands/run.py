"""`xda run`: from a TOML file, through `xda.cycle`, to a run store."""

import contextlib
import shlex
import sys
import warnings
from pathlib import Path
from typing import Any

import xarray as xr

import xda
from xda.cli.cluster import computing_on
from xda.cli.commands.status import closing_summary
from xda.cli.config import RunConfig, load_run_config, naming
from xda.cli.terminal import cycle_progress
from xda.cli.times import run_times
from xda.cycling.schedule import Schedule
from xda.engine.analyze import checked_request
from xda.engine.options import Options
from xda.engine.window import Setups
from xda.errors import FileError
from xda.grid.components import split
from xda.io.ensembles.roles import holds_valid_time
from xda.io.files import expand_paths, is_zarr_store
from xda.io.output import refuse_overlaps
from xda.io.store.history import clear
from xda.methods.free import FreeRun
from xda.models.traits import with_model_fields


def run_cycles(config_path: Path, overwrite: bool = False) -> str:
    """Carry out or resume the run that a TOML file describes, and return its summary."""
    path = config_path.parent.resolve() / config_path.name
    if not path.exists():
        raise FileError(f"{config_path} does not exist. Check the path.")
    try:
        # Commands and users' functions hold relative paths that no type hint reveals.
        with contextlib.chdir(path.parent):
            return _run(path, overwrite)
    except (KeyboardInterrupt, SystemExit) as stop:
        again = shlex.join(["xda", "run", str(config_path)])
        print(f"Stopped. Finished cycles are kept. To resume: {again}", file=sys.stderr)
        if isinstance(stop, SystemExit):
            raise
        raise SystemExit(130) from None


def _run(path: Path, overwrite: bool) -> str:
    config = load_run_config(path)
    inputs = [file for given in config.inputs for file in _files(given)]
    refuse_overlaps([config.store.resolve()], inputs)
    initial = config.open_state()
    with naming(path):
        times = run_times(config.times, _calendar(initial))
    obs = config.open_observations()
    if overwrite:
        _clear_store(config, initial, obs, times)
    with computing_on(config.cluster), cycle_progress(times) as progress:
        run = xda.cycle(
            initial,
            config.model,
            obs,
            config.method,
            times=times,
            store=config.store,
            ensembles=config.ensembles,
            progress=progress,
            forecast_check=config.forecast_check,
            checkpoints=config.checkpoints,
            on_late=config.on_late,
            **config.analysis,
        )
    return closing_summary(run, config.store, progress.ran)


def _clear_store(config: RunConfig, initial: Any, obs: xr.Dataset, times: Any) -> None:
    """Only for a run that can begin, so that a slip in the file does not cost the old one."""
    with warnings.catch_warnings(action="ignore"):  # the run gives them
        state, options = with_model_fields(config.model, initial), Options.of(config.analysis)
        request = checked_request(state, obs, config.method or FreeRun(), options)
        Schedule(times, request.table)
        for name, each in request.states.items():
            _ = Setups(request).of(name, each).analysed
    store = config.store.resolve()
    for given in (Path.cwd(), *config.inputs):
        if given.resolve().is_relative_to(store):
            raise FileError(f"{store} holds the input {given}, which --overwrite would remove.")
    clear(store)


def _files(given: Path) -> list[Path]:
    """The files that an input names. A model's path may hold placeholders, or be yet to be made."""
    with contextlib.suppress(FileError):
        found = expand_paths(given)
        # A plain folder, such as a model's scratch space, may well hold the store.
        return [file for file in found if not file.is_dir() or is_zarr_store(file)]
    return []


def _calendar(initial: xr.Dataset | xr.DataTree) -> str | None:
    """The calendar of the ensemble's own time, unless that is an ordinary date."""
    for state in split(initial)[0].values():
        for name, variable in state.variables.items():
            if variable.dtype.kind == "O" and variable.size and holds_valid_time(name, variable):
                return getattr(variable.values.flat[0], "calendar", None)
    return None
