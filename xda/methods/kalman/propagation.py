"""Taking a mean and the rows of a root through a window of the model."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.ensembles import like
from xda.engine.window import Window
from xda.errors import ModelError
from xda.grid.unchecked import is_chunked
from xda.kernels.gaussian.kalman import spread
from xda.methods.kalman.estimate import Belief, first_member
from xda.models.builtin.tangent import linear_part
from xda.models.error.noise import without_noise
from xda.models.protocol import Unguarded
from xda.obs.linear import difference_steps


def forecast_state(window: Window, state: xr.Dataset) -> xr.Dataset:
    """The forecast in memory, without the noise of any wrapper around the model."""
    model = without_noise(window.coupling.model)
    if model is not window.coupling.model:
        window = with_model(window, model)
    output = window.forecast(state).state
    return output.compute() if any(map(is_chunked, output.variables.values())) else output


def forecast_points(
    window: Window, belief: Belief, points: np.ndarray
) -> tuple[xr.Dataset, np.ndarray]:
    """Run vectors (m, n) as one ensemble: the first's forecast as a state, and all as vectors."""
    member = window.carry["covariance"].attrs["member_dimension"]
    ensemble = belief.ensemble(points)
    if member != "member":
        ensemble = ensemble.rename({"member": member})
    output = forecast_state(window, ensemble)
    if output.sizes[member] != len(points):
        raise ModelError(
            f"The forecast to {window.end} dropped {len(points) - output.sizes[member]} of its "
            f"{len(points)} members, and the covariance needs them all."
        )
    state = _in_order(first_member(output, member), belief)
    return state, as_rows(belief, output, member, len(points), "forecast")


def propagate(window: Window, belief: Belief, rows: np.ndarray) -> tuple[xr.Dataset, np.ndarray]:
    """The forecast of the mean and M applied to `rows` (k, n), by the tangent if there is one."""
    tangent = linear_part(without_noise(window.coupling.model), "tangent")
    if tangent is None or not len(rows):
        return _differenced(window, belief, rows)
    state = belief.arrays.dataset
    linear = Unguarded(forecast=lambda moves, *span: tangent(like(moves, state), moves, *span))
    moves = belief.vector.perturbations(state, rows)
    output = with_model(window, linear).coupling.run(moves, window.start, window.end)
    forecast = _in_order(forecast_state(window, state), belief)
    # A parameter that the tangent does not return is carried over, as in a forecast.
    for name in belief.vector.slices.keys() - output.variables.keys():
        if not state.variables[name].ndim:
            output = output.assign({name: moves.variables[name]})
    return forecast, as_rows(belief, output, "member", len(rows), "tangent")


def sizes(belief: Belief) -> np.ndarray:
    """A scale (n,) for each value: how large it is, or how uncertain."""
    return np.maximum(np.where(belief.valid, np.abs(belief.mean), 0.0), spread(belief.root))


def _differenced(window: Window, belief: Belief, rows: np.ndarray) -> tuple[xr.Dataset, np.ndarray]:
    """Central differences along each row, from an ensemble of 2 k + 1 members."""
    steps, scale, variables = np.empty(belief.vector.size), sizes(belief), belief.arrays.dataset
    for name, part in belief.vector.slices.items():
        steps[part] = difference_steps(scale[part], variables[name].dtype)
    reach = np.abs(rows / steps).max(axis=1, keepdims=True)
    moves, mean = rows / np.where(reach > 0, reach, 1.0), belief.mean
    state, ends = forecast_points(window, belief, np.vstack([mean, mean + moves, mean - moves]))
    up, down = np.split(ends[1:], 2)
    with np.errstate(invalid="ignore"):
        return state, (up - down) * (reach / 2)


def _in_order(state: xr.Dataset, belief: Belief) -> xr.Dataset:
    """In the order of dimensions that went in, which is that of the covariance."""
    for name in belief.vector.slices:
        if state.variables[name].dims != (dims := belief.arrays.dataset.variables[name].dims):
            state = state.assign({name: state[name].transpose(*dims)})
    return state


def as_rows(belief: Belief, output: xr.Dataset, member: str, count: int, what: str) -> np.ndarray:
    parts = []
    for name in belief.vector.slices:
        old, new = belief.arrays.dataset.variables[name], output.variables.get(name)
        wanted = {member: count, **old.sizes}
        if new is None or dict(new.sizes) != wanted:
            got = "missing" if new is None else f"along {dict(new.sizes)}"
            raise ModelError(f"In the model's {what}, {name!r} is {got}, not along {wanted}.")
        new = new if new.dims == tuple(wanted) else new.transpose(*wanted)
        parts.append(new.values.reshape(count, -1))
    return np.concatenate(parts, axis=1, dtype=float)


def with_model(window: Window, model: Any) -> Window:
    coupling = copy.copy(window.coupling)
    coupling.model = model
    return replace(window, coupling=coupling)
