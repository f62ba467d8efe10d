"""Initial ensembles: from a state and noise, or from a history."""

from collections.abc import Hashable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xda.covariance.random_fields import RandomField, check_is_noise
from xda.covariance.sampler import Sampler, layout_for
from xda.errors import SettingsError, StateError
from xda.grid.encoding import unpacked
from xda.grid.labels import holds_dates, is_time, member_dimension, series_dims, time_coordinate
from xda.grid.layout import Array, Layout, as_dataset
from xda.grid.tasks import is_lazy
from xda.grid.unchecked import is_chunked, with_values
from xda.kernels import random
from xda.memory import require_memory
from xda.settings import whole_number

State = TypeVar("State", xr.Dataset, xr.DataArray)


def perturb(
    state: State,
    noise: RandomField,
    *,
    members: int | None = None,
    seed: int = 0,
    centre: bool = True,
) -> State:
    """An ensemble from a state plus noise, or an ensemble with noise added. Lazy if `state` is.

    Args:
        state: A single state or an ensemble. Masked and missing points stay as they are.
        noise: What to add to each member.
        members: How many to make from a single state.
        seed: Another seed gives other noise.
        centre: Remove the noise's mean over members, so that the ensemble's mean is unchanged.
            Without it, a member's noise is the same however many others there are.
    """
    check_is_noise(noise)
    whole_number("seed", seed, 0)
    dataset = as_dataset(state)
    member = member_dimension(dataset)
    perturbed = list(noise.std) if isinstance(noise.std, Mapping) else []
    if member is None:
        count = whole_number("members", members, 1)
        held = sum(each.nbytes for each in dataset.data_vars.values() if each.chunks is None)
        advice = "Ask for fewer, or chunk the state."
        require_memory(count * (held + 8), f"An ensemble of {count:,} members", advice)
        member, perturbed = "member", list(layout_for(noise.axes, dataset).floating)
        dataset = dataset.assign_coords(member=np.arange(members or 0))
    elif members not in (None, dataset.sizes[member]):
        raise SettingsError(
            f"The state already has {dataset.sizes[member]} members, not {members}. "
            "Leave out members=, or select one member."
        )
    if centre and dataset.sizes[member] < 2:
        raise SettingsError("Centred noise on one member is zero. Pass centre=False.")
    dataset = dataset.assign(
        {
            name: _with_members(dataset.variables[name], member, dataset.sizes[member])
            for name in perturbed
            if name in dataset.data_vars and member not in dataset.variables[name].dims
        }
    )
    dataset = unpacked(dataset, noise.std if isinstance(noise.std, Mapping) else dataset.data_vars)
    series = series_dims(dataset)
    if noise.time_scale is not None and series:
        return like(state, _perturbed_series(dataset, series[0], noise, seed, centre))
    sampler = Sampler(noise, dataset)
    drawn = sampler.draw(dataset, seed, "perturb", centre=centre)
    return like(state, added(sampler.layout, dataset, drawn))


def ensemble_from_history(
    history: State,
    *,
    members: int | None = None,
    centre: xr.Dataset | xr.DataArray | None = None,
    scale: float = 1.0,
    day_of_year: int | None = None,
    within: float = 30,
    seed: int = 0,
) -> State:
    """An ensemble whose members are distinct times of a history. Lazy if `history` is.

    The coordinate `history_time` says when each member is from.

    Args:
        history: States along a time dimension.
        members: How many times to draw at random; by default, all that qualify.
        centre: A state that replaces the ensemble's mean, in the variables that it has.
        scale: Multiplies the anomalies.
        day_of_year: Draw only from near this day, in any year. 1 is the first of January.
        within: How near, in days.
        seed: Another seed draws other times.
    """
    whole_number("seed", seed, 0)
    if not (isinstance(scale, Real) and 0 < scale < np.inf):
        raise SettingsError(f"scale must be a positive number, not {scale!r}.")
    dataset = as_dataset(history)
    dims = series_dims(dataset)
    if len(dims) != 1 or member_dimension(dataset):
        raise StateError(
            "A history needs one time dimension, of several times, and no members. "
            f"This has {dict(dataset.sizes)}."
        )
    dim, label = dims[0], time_coordinate(dataset, dims[0])
    eligible = np.arange(dataset.sizes[dim])
    if day_of_year is not None:
        eligible = eligible[_days_from(dataset, label, day_of_year) <= within]
    members = max(len(eligible), 2) if members is None else members
    whole_number("members", members, 2)
    if members > len(eligible):
        raise SettingsError(
            f"Only {len(eligible)} times of the history qualify, too few for {members} members. "
            "Ask for fewer members" + (", or raise within=." if day_of_year else ".")
        )
    draws = random.uniform(random.key(seed, "history"), eligible)[0]
    chosen = eligible[np.argsort(draws)[:members]]
    sample = dataset.isel({dim: np.sort(chosen)})
    times = {"history_time": ("member", sample[label].values)} if label else {}
    timed = [name for name, c in sample.coords.items() if c.dims == (dim,)]
    timed += [
        sample[name].attrs.get("bounds", sample[name].encoding.get("bounds")) for name in timed
    ]
    sample = sample.drop_vars(timed, errors="ignore").rename_dims({dim: "member"})
    sample = sample.assign_coords(member=np.arange(members), **times)
    sample.encoding = {k: v for k, v in sample.encoding.items() if k != "unlimited_dims"}
    if centre is None and scale == 1:
        return like(history, sample)
    return like(history, _recentred(sample, centre, scale))


def added(layout: Layout, state: xr.Dataset, noise: Mapping[str, Array]) -> xr.Dataset:
    """`state` plus plain arrays of noise, with its own types and chunks."""
    arrays = {}
    for name, values in noise.items():
        old = layout.array(state, name)
        values = values if is_lazy(old) else np.asarray(values)
        arrays[name] = (old + values).astype(old.dtype, copy=False)
    return layout.assemble(state, arrays)


def like(original: Any, dataset: xr.Dataset) -> Any:
    """`dataset`, as a DataArray if `original` was one."""
    if isinstance(original, xr.DataArray):
        return dataset[next(iter(dataset.data_vars))].rename(original.name)
    return dataset


def _perturbed_series(
    series: xr.Dataset, dim: Hashable, noise: RandomField, seed: int, centre: bool
) -> xr.Dataset:
    """Noise that coheres along a time dimension, as forcing needs."""
    label = time_coordinate(series, dim)
    if label is None:
        raise StateError(f"time_scale needs a coordinate of times along {dim!r}.")
    sampler, pieces = Sampler(noise, series.isel({dim: [0]})), []
    for index, time in enumerate(series[label].values):
        state = series.isel({dim: [index]})
        drawn = sampler.draw(state, seed, "perturb", time, centre)
        pieces.append(added(sampler.layout, state, drawn))
    values = {}
    for field in sampler.fields:
        old, parts = series.variables[field.name], [p.variables[field.name] for p in pieces]
        data = (xr.Variable.concat(parts, dim) if dim in old.dims else parts[0]).data
        values[field.name] = data.rechunk(old.chunks) if is_lazy(data) else data
    return with_values(series, values)


def _with_members(variable: xr.Variable, member: str, count: int) -> xr.Variable:
    repeated = variable.set_dims({member: count, **variable.sizes})
    # Chunk sizes on disk describe the shape without members.
    stale = ("chunks", "chunksizes", "preferred_chunks", "original_shape", "shards")
    repeated.encoding = {key: value for key, value in variable.encoding.items() if key not in stale}
    return repeated if is_chunked(repeated) else repeated.copy()


def _recentred(sample: xr.Dataset, centre: Any, scale: float) -> xr.Dataset:
    variables, given = Layout(sample).state_variables(), xr.Dataset()
    if centre is not None:
        if isinstance(centre, xr.DataArray) and len(variables) == 1:
            centre = centre.rename(variables[0])
        given = as_dataset(centre)
        given = given.squeeze([d for d in given.dims if is_time(given, d) and given.sizes[d] == 1])
        if not set(variables) & set(given.data_vars):
            raise StateError(f"centre has none of the history's variables: {', '.join(variables)}.")
        try:
            xr.align(sample, given, join="exact", copy=False)
        except ValueError as error:
            raise StateError(f"centre is not on the history's grid: {error}") from None
    changed = {}
    for name in variables:
        old = sample.variables[name]
        mean = old.astype(float).mean("member", skipna=False)
        target = given.variables.get(name, mean)
        if set(target.dims) != set(mean.dims):
            raise StateError(f"centre: {name!r} has dimensions {target.dims}, not {mean.dims}.")
        # A point that some time lacks has no anomalies, and takes the centre alone.
        new = scale * (old - mean).fillna(0) + target
        new = new if name in given.variables else new.fillna(old)
        changed[name] = old.copy(data=new.transpose(*old.dims).data.astype(old.dtype))
    return unpacked(sample.assign(changed), changed)


def _days_from(history: xr.Dataset, label: str | None, day: int) -> np.ndarray:
    """Days from each time to a day of the year, across New Year if that is nearer."""
    if not (isinstance(day, Integral) and 1 <= day <= 366):
        raise SettingsError(f"day_of_year must be a whole number from 1 to 366, not {day!r}.")
    if label is None or not holds_dates(history.variables[label]):
        raise StateError("day_of_year needs a history whose times are dates.")
    dates = history[label].dt
    apart = np.abs(dates.dayofyear.values - day)
    return np.minimum(apart, np.abs(dates.days_in_year.values - apart))
