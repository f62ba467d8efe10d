"""Checking what a member wrote, and joining the members' files into one lazy ensemble."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from xda.errors import ModelError, suggest, warn
from xda.grid.components import SOLE, components_of, naming_component
from xda.grid.labels import attribute, holds_dates, is_time, time_coordinate, written_dates
from xda.grid.layout import floating_variables
from xda.grid.times import elapsed
from xda.io.ensembles.agreement import same_values
from xda.io.ensembles.chunking import StoredShape, choose_chunks
from xda.io.ensembles.roles import counts_records, holds_valid_time
from xda.io.ensembles.stacking import read_lazily
from xda.io.files import fingerprint
from xda.io.netcdf import keeping_files_open
from xda.io.writing import write_datasets
from xda.models import checks
from xda.models.external.layout import Part, restart_of

Reader = Callable[[Path], xr.Dataset | xr.DataTree]

_UNLESS_MEANT = "(if that is as it should be, set check_advance=False)"


@dataclass(frozen=True)
class Output:
    """What a member wrote, and where to read each component at the end and inside the window."""

    restart: Path
    final: Mapping[str, Part]
    history: Mapping[str, Part]  # of the components that have one
    account: str = ""  # lines that name the command, its directory and its log


def convert(read: Reader, path: Path, copies: Mapping[str, Part]) -> None:
    """Save what a hook reads as NetCDF, which can then be read lazily and by blocks."""
    kind = xr.Dataset if SOLE in copies else xr.DataTree
    try:
        state = read(path)
        if not isinstance(state, kind):
            raise TypeError(f"it must return a {kind.__name__}, not {type(state).__name__}")
        with state:
            parts = {SOLE: state} if isinstance(state, xr.Dataset) else components_of(state)
            loaded = {name: part.compute(scheduler="synchronous") for name, part in parts.items()}
    except Exception as error:
        raise ModelError(f"the read hook failed on {path}: {error!r}") from error
    for name, copy in copies.items():
        if name not in loaded:
            raise ModelError(f"the read hook found no component {name!r} in {path}")
        copy.path.unlink(missing_ok=True)
        write_datasets([(loaded[name], copy.path)])


@dataclass(frozen=True)
class Expected:
    """What a component's output must hold. It has labels but no field, so it is cheap to send."""

    sizes: Mapping[Hashable, Mapping[Hashable, int]]  # of each variable, without members or time
    units: Mapping[Hashable, str]
    labels: Mapping[Hashable, np.ndarray]
    start: Any
    end: Any

    @classmethod
    def of(cls, state: xr.Dataset, start: Any, end: Any) -> "Expected":
        aside = {"member", *(d for d, n in state.sizes.items() if n == 1 and is_time(state, d))}
        sizes = {
            name: {dim: size for dim, size in variable.sizes.items() if dim not in aside}
            for name, variable in state.variables.items()
            if "member" in variable.dims and (name in state.data_vars or variable.ndim > 1)
        }
        units = {name: attribute(state.variables[name], "units") for name in sizes}
        labels = {d: state.variables[d].values for d in state.dims if d in state.indexes}
        return cls(sizes, units, {d: v for d, v in labels.items() if d not in aside}, start, end)

    def open(self, part: Part) -> xr.Dataset:
        """A file in the state's order, which may be a selection of the file's grid."""
        dataset = part.open()
        for dim, ours in self.labels.items():
            if dim in dataset.indexes and not same_values(ours, dataset[dim].values, rounding=True):
                try:
                    dataset = dataset.sel({dim: ours})
                except (KeyError, ValueError):
                    raise ModelError(f"its output's {dim!r} differs from the state's") from None
        return dataset

    def time_dim(self, dataset: xr.Dataset) -> Hashable | None:
        used = {d for n in self.sizes if n in dataset.variables for d in dataset.variables[n].dims}
        own = {dim for sizes in self.sizes.values() for dim in sizes}
        return next((d for d in dataset.dims if d in used - own and is_time(dataset, d)), None)

    def fractions(self, times: np.ndarray) -> np.ndarray | None:
        return checks.window_fractions(times, self.start, self.end)

    def slack(self, times: np.ndarray) -> float:
        return checks.time_slack(times, self.start, self.end)


def check_output(
    expected: Mapping[str, Expected], given: Mapping[str, Part], output: Output, check_advance: bool
) -> None:
    """Raise a `ModelError` that says why a member's output cannot be used, if it cannot."""
    advanced = not check_advance
    for name, each in expected.items():
        if name not in output.final:
            raise ModelError(f"its output lacks the component {name!r}")
        with naming_component(name):
            before, after = each.open(given[name]), each.open(output.final[name])
            history = each.open(output.history[name]) if name in output.history else None
            advanced |= _check_fields(each, before, after, history) or each.start == each.end
            if check_advance and each.start != each.end:
                advanced |= _check_clock(each, before, after)
    if not advanced:
        raise ModelError(f"its output {checks.STALE} {_UNLESS_MEANT}")


def _check_fields(
    expected: Expected, before: xr.Dataset, after: xr.Dataset, history: xr.Dataset | None
) -> bool:
    """Check one component's variables and records. Returns whether any value has changed."""
    files, changed = [after] if history is None else [after, history], False
    for name, sizes in expected.sizes.items():
        holders = [file for file in files if name in file.variables]
        if not holders and sizes:
            raise ModelError(f"its output lacks {name!r}. {suggest(name, after.data_vars)[:-1]}")
        for file in holders:
            changed |= _check_variable(expected, name, before, file)
    for file in files:
        _check_records(expected, file, is_history=file is history)
    if history is not None:
        _check_history(expected, after, history)
    return changed


def _check_variable(
    expected: Expected, name: Hashable, before: xr.Dataset, after: xr.Dataset
) -> bool:
    """Check one variable's shape, units and values. Returns whether they have changed."""
    sizes, variable, dim = expected.sizes[name], after.variables[name], expected.time_dim(after)
    shape = {d: n for d, n in variable.sizes.items() if d != dim or not n}
    _refuse(checks.other_shape(name, shape, sizes))
    _refuse(checks.other_units(name, variable, expected.units[name]))
    if variable.dtype.kind not in "fiub":
        return False
    old = None
    if name in before.variables:
        last = {d: -1 for d in before.variables[name].dims if d not in sizes}
        old = before.variables[name].isel(last).compute().transpose(*sizes).values
    for record in range(variable.sizes.get(dim, 1)):
        new = variable.isel({dim: record}, missing_dims="ignore").compute().transpose(*sizes).values
        lost = ~checks.usable(new) if old is None else checks.lost_points(new, old)
        if old is not None or lost.all():
            _refuse(checks.has_lost(name, lost.sum()))
    if old is not None and new.dtype.kind == "f":
        old = old.astype(new.dtype)
    return old is not None and not np.array_equal(old, new, equal_nan=True)


def _refuse(complaint: str | None) -> None:
    if complaint:
        raise ModelError(f"its output {complaint}")


def _times(dataset: xr.Dataset, dim: Hashable | None) -> np.ndarray | None:
    """The valid times along `dim`, or else the file's one valid time."""
    name: Hashable | None = None if dim is None else time_coordinate(dataset, dim)
    if name is None:
        found = (n for n, v in dataset.variables.items() if v.size == 1 and holds_valid_time(n, v))
        name = next(found, None)
    dated = name is not None and holds_dates(dataset.variables[name])
    if not dated and (dates := written_dates(dataset, dim)) is not None:
        return dates
    if name is None or counts_records(dataset.variables[name]):
        return None
    return dataset.variables[name].values.ravel()


def _check_records(expected: Expected, file: xr.Dataset, is_history: bool) -> None:
    dim = expected.time_dim(file)
    if is_history or file.sizes.get(dim, 1) > 1:
        times = None if dim is None else _times(file, dim)
        fractions = None if times is None else expected.fractions(times)
        if fractions is None or len(fractions) != file.sizes[dim] or np.isnan(fractions).any():
            raise ModelError(
                f"its {'history' if is_history else 'output'} needs variables of the state along "
                f"a time coordinate with values like {expected.end}, but has the times {times}"
            )
        if (np.diff(fractions) <= 0).any():
            raise ModelError(f"its times do not rise: {times}")


def _check_history(expected: Expected, output: xr.Dataset, history: xr.Dataset) -> None:
    times = _times(history, expected.time_dim(history))
    assert times is not None
    fractions, slack = expected.fractions(times), expected.slack(times)
    assert fractions is not None
    if not slack < fractions[-1] <= 1 + slack:
        raise ModelError(f"its history ends at {times[-1]}, outside the window")
    for name in expected.sizes:
        if name in history.variables and name not in output.variables and fractions[-1] < 1 - slack:
            raise ModelError(f"{name!r} is only in its history, which ends early, at {times[-1]}")


def _check_clock(expected: Expected, before: xr.Dataset, after: xr.Dataset) -> bool:
    """Check the output's time, if it has one. Returns whether that shows that the model ran."""
    then, now = (_times(file, expected.time_dim(file)) for file in (before, after))
    if now is None:
        return False
    fractions = expected.fractions(now)
    if complaint := checks.other_time(now, expected.start, expected.end):
        _refuse(f"{complaint} {_UNLESS_MEANT}")
    if fractions is None and then is not None and str(now[-1]) == str(then[-1]):
        raise ModelError(f"its output is stale, with the input's time {now[-1]} {_UNLESS_MEANT}")
    return fractions is not None


@keeping_files_open()
def join_outputs(
    state: xr.Dataset, expected: Expected, component: str, outputs: Sequence[Output]
) -> xr.Dataset:
    """`state` with the members' new fields, read lazily, and along time if there are several."""
    histories = [output.history[component] for output in outputs if component in output.history]
    if 0 < len(histories) < len(outputs):
        raise ModelError(f"Only {len(histories)} of {len(outputs)} members wrote its history.")
    if len(outputs) == 1:  # without other members, only its name says what is a constant
        _warn_of_changed_constants(state, expected.open(outputs[0].final[component]))
    final, final_times = _stacked(state, expected, [output.final[component] for output in outputs])
    path, times = _stacked(state, expected, histories) if histories else (final, final_times)
    own = next((d for d, n in state.sizes.items() if n == 1 and is_time(state, d)), None)
    dim, inside = own or "time", np.zeros(0, int)
    if times is not None and (fractions := expected.fractions(times)) is not None:
        slack = expected.slack(times)
        # The window supplies the start, which in a patched restart may be one of many records.
        inside = np.flatnonzero((fractions > slack) & (fractions < 1 - slack))
    fields = {}
    for name, variable in (path | final).items():
        last = variable.isel(time=-1) if "time" in variable.dims else variable
        order = state.variables[name].dims
        if len(inside) and name in path and "time" in path[name].dims:
            early = path[name].isel(time=inside).astype(last.dtype)
            last = xr.Variable.concat([early, last.set_dims(early.dims)], "time")
            last = xr.Variable([dim if d == "time" else d for d in last.dims], last.data)
            order = order if dim in order else (dim, *order)
        elif len(inside):
            order = tuple(d for d in order if d != own)
        old = state.variables[name]
        data = last.set_dims(order).data
        fields[name] = xr.Variable(order, data, variable.attrs | old.attrs, old.encoding)
    clocks = {
        name: variable
        for name, variable in state.variables.items()
        if name not in fields and variable.size == 1 and holds_valid_time(name, variable)
        if not counts_records(variable)
    }
    result = state.drop_vars([*fields, *clocks])
    if len(inside):
        assert times is not None
        result = result.drop_dims([dim], errors="ignore")
        end = _like(times, expected)
        result = result.assign_coords({dim: (dim, np.append(times[inside], end), {"axis": "T"})})
    else:
        for name, clock in clocks.items():
            now = np.array([expected.end]) if final_times is None else final_times[-1:]
            result[name] = xr.Variable(clock.dims, now.reshape(clock.shape), clock.attrs)
    result = result.assign(fields)
    result = result.set_coords([name for name in state.coords if name in result.variables])
    restarts = [str(restart_of(component, output.restart)) for output in outputs]
    return result.assign_coords(source_file=("member", np.array(restarts, object)))


def _warn_of_changed_constants(state: xr.Dataset, output: xr.Dataset) -> None:
    for name in floating_variables(state):
        old, new = state.variables[name], output.variables.get(name)
        if "member" in old.dims or not old.ndim or new is None or new.sizes != old.sizes:
            continue
        if not same_values(old.values, new.transpose(*old.dims).values, rounding=True):
            warn(
                f"The program has changed {name!r}, which is taken for a constant of the grid and "
                "keeps its old values. If it is a field, use state.expand_dims('member')."
            )


def _like(times: np.ndarray, expected: Expected) -> Any:
    """The window's end, as the kind of time that a file holds."""
    if times.dtype.kind in "fiu":
        return np.float64(expected.end)
    seconds = -float(elapsed(times[-1:], expected.end)[0])
    span = np.timedelta64(round(seconds * 1e6), "us")
    return times[-1] + (span.item() if times.dtype.kind == "O" else span)


def _stacked(
    state: xr.Dataset, expected: Expected, parts: Sequence[Part]
) -> tuple[dict[Hashable, xr.Variable], np.ndarray | None]:
    """The state's variables in these files, along `member` and any `time`; and their times."""
    files, paths = [expected.open(part) for part in parts], [part.path for part in parts]
    first, dim = files[0], expected.time_dim(files[0])
    names, times = [name for name in expected.sizes if name in first.variables], _times(first, dim)
    for path, file in zip(paths, files, strict=True):
        alike = all(n in file.variables and file[n].dims == first[n].dims for n in names)
        if alike and dim is not None and max(first.sizes[dim], file.sizes[dim]) > 1:
            alike = np.array_equal(np.asarray(times), np.asarray(_times(file, dim)))
        if not alike:
            raise ModelError(f"{path} differs from {paths[0]} in its times or its variables.")
    layouts = [StoredShape.of(first.variables[name], len(files)) for name in names]
    chunks = dict(choose_chunks(layouts, first, None, len(files))) if names else {}
    token = tokenize([(fingerprint(part.path), part.group) for part in parts], expected.labels)
    stacked = {}
    for name in names:
        own = {
            d: n for d, n in state.variables[name].chunksizes.items() if d not in ("member", dim)
        }
        sources = [(path, file.variables[name]) for path, file in zip(paths, files, strict=True)]
        variable = read_lazily(name, sources, chunks | own, token, stacked=True)
        variable.dims = tuple("time" if d == dim else d for d in variable.dims)
        stacked[name] = variable
    return stacked, times
