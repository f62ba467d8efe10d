"""Running any model on the components of a state, and the one check of what it returns."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import dask
import numpy as np
import xarray as xr

from xda.errors import ModelError, ObservationError
from xda.grid.components import SOLE, Components, Form, components_of, is_coupled, naming_component
from xda.grid.gather import only_reads
from xda.grid.labels import attribute, is_time, member_dimension, same_values, time_coordinate
from xda.grid.masks import is_mask
from xda.grid.tasks import compute_together
from xda.grid.times import elapsed
from xda.grid.unchecked import is_chunked
from xda.models.checks import ROUNDING, other_shape, other_units
from xda.models.protocol import Model
from xda.settings import Settings


@dataclass(frozen=True, eq=False)
class Forecast:
    """A model's output. A `trajectory` runs from the forecast's start, in elapsed `time`."""

    state: xr.Dataset
    trajectory: xr.Dataset | None = None
    # (1,) the `time` that the model gave it, if it changed that.
    clock: np.ndarray | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Forecaster:
    """A model, the form in which it takes its state, and the components that stay in memory."""

    model: Model
    form: Form
    in_memory: Collection[str]
    # Called with a function that makes the forecast, then with the states, the start and the end.
    screen: Callable[..., dict[str, Forecast]] | None = None

    @classmethod
    def of(cls, model: Model, initial: Mapping[str, xr.Dataset], form: Form) -> "Forecaster":
        return cls(model, form, [name for name, state in initial.items() if not _lazy(state)])

    def forecast(
        self, states: Mapping[str, xr.Dataset], start: Any, end: Any
    ) -> dict[str, Forecast]:
        """Run the model on the whole state, and check each component."""

        def attempt() -> dict[str, Forecast]:
            forecasts = {}
            for name, output in self.run(states, start, end).items():
                with naming_component(name):
                    forecasts[name] = checked(output, states[name], start, end)
            return forecasts

        return attempt() if self.screen is None else self.screen(attempt, states, start, end)

    def run(self, states: Mapping[str, xr.Dataset], start: Any, end: Any) -> Components:
        """The model's output, unchecked, and computed only once."""
        parts = output_of(self.model, states, self.form, start, end)
        lazy = [array for part in parts.values() for array in _lazy(part)]
        if not lazy:
            return parts
        if parts.keys() <= set(self.in_memory):
            return compute_together(parts)[0]
        if not all(map(only_reads, lazy)):  # in one pass, since the components share their graph
            (parts,) = dask.persist(parts)
        return {n: part.compute() if n in self.in_memory else part for n, part in parts.items()}


def output_of(
    model: Model, states: Mapping[str, xr.Dataset], form: Form, start: Any, end: Any
) -> Components:
    """Call a model with the state in its own form, and take apart what it returns."""
    given = form.join(states)
    # Users' own classes get a copy, lest they alter in place what is recorded or run again.
    given = given if isinstance(model, Settings) else given.copy(deep=True)
    output = model.forecast(given, start, end)
    got = type(output).__name__
    if form.kind is xr.DataTree:
        if is_coupled(output) and output.children.keys() == states.keys():
            parts = components_of(output)
            return {name: parts[name] for name in states}
        got = f"a tree of {list(output.children)}" if is_coupled(output) else got
        raise ModelError(f"The forecast to {end} must be a DataTree of {list(states)}, not {got}.")
    if form.kind is xr.DataArray and isinstance(output, xr.DataArray):
        output = output.to_dataset(name=form.variable)
    if not isinstance(output, xr.Dataset):
        raise ModelError(f"The forecast to {end} is a {got}, not a {form.kind.__name__}.")
    return {SOLE: output}


def checked(output: xr.Dataset, state: xr.Dataset, start: Any, end: Any) -> Forecast:
    """What a model made of `state`, completed, and divided into a state and a trajectory."""
    output, trajectory = _in_order(output, state), None
    if (dim := time_dimension(output, state)) is not None:
        output, trajectory = _divide(output, dim, state, start, end)
    _require_finite(output, state, end)
    clock = _changed_time(output, state, end)
    if output.sizes.get("time") == 1:
        output = _moved_on(output, start, end)
    output = _completed(output, state, end)
    _require_same_labels(output, state, end)
    return Forecast(output, trajectory, clock=clock)


def time_dimension(output: xr.Dataset, before: xr.Dataset) -> str | None:
    """The dimension along which a forecast is a trajectory, if it is one."""
    sizes = before.sizes
    grown = (dim for dim, size in output.sizes.items() if size != sizes.get(dim))
    return next((str(dim) for dim in grown if is_time(output, dim)), None)


def last_record(output: xr.Dataset, dim: str | None, before: xr.Dataset) -> xr.Dataset:
    """The end of a trajectory along `dim`, with the dimensions of the state that went in."""
    if dim is None:
        return output
    return output.isel({dim: [-1] if dim in before.dims else -1}, drop=True)


def surviving(state: xr.Dataset, output: xr.Dataset) -> xr.Dataset:
    """`state` without the members that a model has dropped from its `output`."""
    member = member_dimension(output)
    if member is None or state.sizes.get(member) in (None, output.sizes[member]):
        return state
    return state.sel({member: output[member].values})


def _lazy(state: xr.Dataset) -> list[Any]:
    return [variable.data for variable in state.variables.values() if is_chunked(variable)]


def _divide(
    output: xr.Dataset, dim: str, before: xr.Dataset, start: Any, end: Any
) -> tuple[xr.Dataset, xr.Dataset]:
    """The state at the end, and the trajectory, from output at several times."""
    name = time_coordinate(output, dim)
    try:
        times = elapsed(output[name].values, start) if name else np.array([np.nan])
    except ObservationError as error:
        raise ModelError(f"The forecast's times do not fit the run's. {error}") from None
    length = elapsed(np.array([end]), start)[0]
    slack = ROUNDING * length
    ordered = (np.diff(times) > 0).all() and times[0] >= -slack
    if not (ordered and abs(times[-1] - length) <= slack):
        raise ModelError(
            f"The forecast from {start} to {end} has output along {dim!r}, whose coordinate "
            f"must rise within the window and finish at its end, not be {output[dim].values}."
        )
    final = last_record(output, dim, before)
    path = output.drop_vars([n for n, c in output.coords.items() if dim in c.dims])
    if times[0] > slack:
        before = surviving(before, output)
        times = np.insert(times, 0, 0.0)
        extended = {
            key: _prepended(before.variables.get(key), variable, dim)
            for key, variable in path.variables.items()
            if dim in variable.dims
        }
        path = path.drop_vars(list(extended)).assign(extended)
    times[[0, -1]] = 0.0, length
    path = path.drop_vars("time", errors="ignore").rename({dim: "time"} if dim != "time" else {})
    return final, _completed(path, final.drop_dims(dim, errors="ignore"), None).assign_coords(
        time=times
    )


def _in_order(output: xr.Dataset, before: xr.Dataset) -> xr.Dataset:
    """Undo a model's reordering of members or points: weights and records go by position."""
    for dim, size in before.sizes.items():
        old, new = before.variables.get(dim), output.variables.get(dim)
        if old is None or new is None or not old.dims == new.dims == (dim,) or new.size != size:
            continue
        if not same_values(new.values, old.values) and (labels := new.to_index()).is_unique:
            order = labels.get_indexer(old.to_index())
            if (np.sort(order) == np.arange(size)).all():
                output = output.isel({dim: order})
    return output


def _changed_time(output: xr.Dataset, before: xr.Dataset, end: Any) -> np.ndarray | None:
    """The output's one `time`, unless that is plainly `end` or the time that went in."""
    now, then = output.variables.get("time"), before.variables.get("time")
    if now is None or now.size != 1 or now is then:
        return None
    time = now.values.ravel()
    known = [np.array([end]), *([] if then is None else [then.values.ravel()])]
    is_known = any(each.dtype.kind == time.dtype.kind and same_values(each, time) for each in known)
    return None if is_known else time


def _require_same_labels(output: xr.Dataset, before: xr.Dataset, end: Any) -> None:
    """Refuse a variable that has lost or gained a dimension, or is in other units."""
    for name in before.data_vars:
        old, new = before.variables[name], output.variables[name]
        complaint = None
        if new.dims != old.dims:
            # A parameter may gain members, and a single time may come and go.
            sizes = [{d: output.sizes.get(d, n) for d, n in v.sizes.items()} for v in (new, old)]
            if member_dimension(before) not in old.dims:
                sizes[0].pop(str(member_dimension(before)), None)
            new_sizes, old_sizes = ({d: n for d, n in each.items() if n != 1} for each in sizes)
            complaint = other_shape(name, new_sizes, old_sizes)
        if complaint := complaint or other_units(name, new, attribute(old, "units")):
            raise ModelError(f"The forecast to {end} {complaint}.")


def _moved_on(output: xr.Dataset, start: Any, end: Any) -> xr.Dataset:
    """Give the date `end` to a single time that the model has left at `start`."""
    time = output.variables.get("time")
    with suppress(ObservationError):  # the model keeps a clock of another kind
        if time is not None and time.ndim == 1 and elapsed(time.values, start)[0] == 0:
            return output.assign_coords(time=("time", np.array([end]), time.attrs))
    return output


def _require_finite(output: xr.Dataset, before: xr.Dataset, end: Any) -> None:
    """Refuse a field in memory that has blown up altogether; an analysis would only skip it."""
    for name, variable in output.variables.items():
        if variable.dtype.kind != "f" or is_chunked(variable) or name not in before.data_vars:
            continue
        old = before.variables[name].data
        if not np.isfinite(variable.values).any() and np.isfinite(old).any():
            raise ModelError(f"The forecast of {name!r} to {end} holds no point that is finite.")


def _prepended(first: xr.Variable | None, rest: xr.Variable, dim: str) -> xr.Variable:
    """`rest` after `first`. A variable that the model only diagnoses starts as NaN."""
    head = rest.isel({dim: [0]})
    first = head * np.nan if first is None else first.set_dims(dict(head.sizes))
    joined = xr.Variable.concat([first.transpose(*rest.dims), rest], dim)
    return xr.Variable(rest.dims, joined.data, rest.attrs, rest.encoding)


def _completed(output: xr.Dataset, before: xr.Dataset, end: Any) -> xr.Dataset:
    """Check a forecast against what went in, and carry over parameters, constants and labels."""
    whole = output.variables.keys() >= before.variables.keys() and output.sizes == before.sizes
    if not whole and (missing := _missing(output, before)):
        output = output.assign(missing).set_coords([n for n in missing if n in before.coords])
    unlabelled = {
        name: old
        for name, old in before.variables.items()
        if old.attrs and not output.variables[name].attrs
    }
    if unlabelled:  # the model has dropped units, or the `modulo` of a periodic axis
        output = output.copy()
        for name, old in unlabelled.items():
            new = output.variables[name]
            new.attrs, new.encoding = old.attrs, old.encoding
    stale = end is not None and "time" in output.coords and output.variables["time"].ndim == 0
    return output.assign_coords(time=end) if stale else output


def _missing(output: xr.Dataset, before: xr.Dataset) -> dict[Any, xr.Variable]:
    member = member_dimension(before)
    for dim, size in before.sizes.items():
        now = output.sizes.get(dim, size if dim != member else 0)
        dropped = dim == member and 0 < now < size and dim in output.indexes
        if dropped:
            before = before.sel({dim: output[dim].values})
        elif now != size and not is_time(before, dim):
            raise ModelError(f"The forecast has {now} along {dim!r}, where {size} went in.")
    missing = {n: v for n, v in before.variables.items() if n not in output.variables}
    for name, variable in missing.items():
        is_field = variable.ndim > 1 and member in variable.dims if member else variable.ndim > 0
        if is_field and name not in before.coords and not is_mask(str(name), variable):
            raise ModelError(f"The forecast lacks the variable {name!r}, which went in.")
    return missing
