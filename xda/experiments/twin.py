"""Twin experiments: a run that stands for the truth, and noisy observations of it."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, overload

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from xda.cycling.schedule import checked_times
from xda.engine.analyze import observe
from xda.errors import ObservationError, SettingsError, StateError, suggest, warn
from xda.grid.components import SOLE, split
from xda.grid.labels import describing_variables, holds_dates, member_dimension
from xda.grid.layout import as_dataset, floating_variables
from xda.grid.masks import is_mask
from xda.grid.times import find_times, since_epoch
from xda.io.readers.opening import join_observations
from xda.models.forecast import Forecaster
from xda.models.protocol import Model, check_is_model
from xda.obs.identity import hash_rows, place_columns, repeats
from xda.obs.table import Table, as_times, observations
from xda.settings import names, whole_number


@overload
def truth_run(model: Model, initial: xr.Dataset | xr.DataArray, times: Any) -> xr.Dataset: ...
@overload
def truth_run(model: Model, initial: xr.DataTree, times: Any) -> xr.DataTree: ...
def truth_run(model: Model, initial: Any, times: Any) -> xr.Dataset | xr.DataTree:
    """Run a model freely from `initial` at `times[0]`, and keep its state at all of `times`.

    The result is in memory, with the data variables of `initial` along `time`.
    """
    check_is_model(model)
    times = checked_times(times)
    states, form = split(initial)
    forecaster = Forecaster.of(model, states, form)
    history = [{name: state.compute() for name, state in states.items()}]
    for start, end in pairwise(times):
        forecasts = forecaster.forecast(history[-1], start, end)
        history.append({name: forecast.state.compute() for name, forecast in forecasts.items()})
    parts = {name: _along_time((each[name] for each in history), times) for name in states}
    return parts[SOLE] if SOLE in parts else form.join(parts)


def _along_time(states: Iterator[xr.Dataset], times: np.ndarray) -> xr.Dataset:
    state = next(states)
    first = state.isel(time=0, missing_dims="ignore").drop_vars("time", errors="ignore")
    masks = {name for name, variable in state.variables.items() if is_mask(str(name), variable)}
    fixed = describing_variables(state) | masks
    kept = {name: [state.variables[name].values] for name in state.data_vars if name not in fixed}
    dims = {name: state.variables[name].dims for name in kept}
    for state in states:
        for name, history in kept.items():
            now = state.variables[name]
            history.append((now if now.dims == dims[name] else now.transpose(*dims[name])).values)
    stacked = {}
    for name, history in kept.items():
        old = first.variables[name]
        stacked[name] = ("time", *old.dims), np.reshape(history, (-1, *old.shape)), old.attrs
    return first.assign(stacked).assign_coords(time=times)


def grid_network(
    state: xr.Dataset | xr.DataArray,
    *,
    error: float,
    every: int | Mapping[str, int] = 1,
    variables: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """A network for `synthetic_observations` at grid points. Its values are NaN.

    Args:
        state: A state, ensemble or truth run. Select from it to observe a region or a level.
        error: The standard deviation of the observations' errors.
        every: Take every so many points along each dimension, or along the dimensions named.
        variables: Those to observe; by default every field.
    """
    state = as_dataset(state)
    others = [dim for dim in ("time", member_dimension(state)) if dim in state.dims]
    state = state.isel(dict.fromkeys(others, 0)).drop_vars(["time", *others], errors="ignore")
    strides = every if isinstance(every, Mapping) else dict.fromkeys(map(str, state.dims), every)
    for dim, stride in strides.items():
        if dim not in state.dims:
            raise SettingsError(f"every: {dim!r} is no dimension. {suggest(dim, state.dims)}")
        whole_number("every", stride, 1)
    state = state.isel({dim: slice(None, None, stride) for dim, stride in strides.items()})
    if variables is None:
        floating = floating_variables(state)
        variables = [name for name in floating if state[name].ndim] or floating
    parts = []
    for name in names(variables):
        if name not in state.data_vars:
            raise StateError(f"There is no variable {name!r}. {suggest(name, state.data_vars)}")
        field = state[name]
        present = np.isfinite(field.values).ravel()
        places = {key: field[key].variable for key in (*field.dims, *field.coords)}
        columns: dict[str, Any] = {
            str(key): ("obs", place.set_dims(field.sizes).values.ravel()[present], place.attrs)
            for key, place in places.items()
            if place.dtype.kind in "fiu"
        }
        parts.append(observations(quantity=name, value=np.nan, error=error, **columns))
    if not parts:
        raise StateError("There is no variable to observe.")
    return join_observations(parts)


def synthetic_observations(
    truth: xr.Dataset, network: xr.Dataset, *, seed: int, times: Any = None, **options: Any
) -> xr.Dataset:
    """Observe a truth run, and add Gaussian noise of the network's errors.

    An observation's noise depends on the seed, its quantity, position and time, and not on what
    else is observed. Repeats of one observation have independent noise.

    Args:
        truth: A single state along `time`, as from `truth_run`.
        network: Observations whose `value` is absent or ignored. If they have a `time`, the truth
            is interpolated linearly to it; otherwise they are repeated at each of `times`.
        seed: Decides the noise.
        times: Some of the truth's times; by default all but the first.
        **options: The keyword arguments of `observe`, such as `operators`.

    Returns:
        The observations, with their values before the noise in a column `truth`.
    """
    truth = as_dataset(truth)
    if "time" not in truth.indexes or member_dimension(truth) is not None:
        raise StateError(
            f"The truth is one state along `time`, as truth_run makes, not {dict(truth.sizes)}."
        )
    seed = whole_number("seed", seed, 0)
    if isinstance(network, xr.Dataset):
        labels = network["value"].attrs if "value" in network else {}
        network = network.assign(value=("obs", np.zeros(network.sizes.get("obs", 1)), labels))
    table = Table.of(network)
    if "time" in table:
        if times is not None:
            raise SettingsError("The network has its own times: drop those, or leave out `times`.")
        obs = table.dataset()
        exact = observe(truth, obs, **options).values
    else:
        chosen = truth.isel(time=_indices(truth["time"].values, times))
        # Times stand in for members, so that H is planned only once.
        ensemble = chosen.drop_vars("time").rename_dims(time="member")
        exact = observe(ensemble, table.dataset(), **options).values.ravel()
        obs = table.take(np.tile(table.rows, chosen.sizes["time"])).dataset()
        obs = obs.assign_coords(time=("obs", np.repeat(chosen["time"].values, len(table))))
    if missing := int(np.isnan(exact).sum()):
        warn(f"{missing} observations lie outside the truth's grid or times, and are NaN.")
    noise = _noise(
        obs, ["quantity", "time", *place_columns(truth, list(map(str, obs.variables)))], seed
    )
    attrs = obs["value"].attrs
    return obs.assign(
        value=("obs", exact + obs["error"].values * noise, attrs), truth=("obs", exact, attrs)
    )


def _indices(known: np.ndarray, times: Any) -> np.ndarray:
    if times is None:
        return np.arange(min(1, len(known) - 1), len(known))
    wanted = as_times(np.atleast_1d(np.asarray(times)))
    found = find_times(known, wanted)
    if (found < 0).any():
        raise ObservationError(
            f"The truth has no state at {wanted[found < 0][0]}. Add that time to its run, or "
            "give the network a `time` column to interpolate."
        )
    return found


def _noise(obs: xr.Dataset, identity: list[str], seed: int) -> np.ndarray:
    """Standard normal draws (n,), each from a hash of the seed and the row's `identity`."""
    columns = {name: obs.variables[name].values for name in identity}
    columns |= {name: since_epoch(each) for name, each in columns.items() if holds_dates(each)}
    key = hash_rows(columns, obs.sizes["obs"])
    repeat = repeats(key).astype(np.uint64)
    offset = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    bits = pd.util.hash_array(pd.util.hash_array(key ^ offset) + repeat)
    return ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52)
