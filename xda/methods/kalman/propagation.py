"""Taking a mean and the rows of a root through a window of the model."""

import numpy as np
import xarray as xr

from xda.engine.explicit.covariances import first_member
from xda.engine.explicit.linear import (
    as_rows,
    forecast_without_noise,
    linear_forecast,
    ordered_like,
)
from xda.engine.window import Window
from xda.errors import ModelError
from xda.grid.vector import difference_steps
from xda.kernels.gaussian.kalman import spread
from xda.methods.kalman.estimate import Estimate
from xda.models.builtin.tangent import linear_part
from xda.models.error.noise import without_noise


def forecast_points(
    window: Window, estimate: Estimate, points: np.ndarray, noise: dict | None = None
) -> tuple[xr.Dataset, np.ndarray]:
    """Run vectors (m, n) as one ensemble: the first's forecast as a state, and all as vectors.

    `noise` holds further variables along `member`, which only the model sees.
    """
    (name,), before, vector = window.tables, estimate.arrays.dataset, estimate.vector
    member = window.carry[name]["covariance"].attrs["member_dimension"]
    ensemble = estimate.ensemble(points)
    if noise:
        ensemble = ensemble.assign(noise)
    if member != "member":
        ensemble = ensemble.rename({"member": member})
    output = forecast_without_noise(window, {name: ensemble})[name]
    if noise:
        output = output.drop_vars(list(noise), errors="ignore")
    if output.sizes[member] != len(points):
        raise ModelError(
            f"The forecast to {window.end} dropped {len(points) - output.sizes[member]} of its "
            f"{len(points)} members, and the covariance needs them all."
        )
    state = ordered_like(first_member(output, member), before, vector.slices)
    return state, as_rows(output, before, vector, {member: len(points)}, "forecast")


def propagate(window: Window, estimate: Estimate) -> tuple[xr.Dataset, np.ndarray]:
    """The forecast of the mean, and M applied to the root: by the tangent if there is one."""
    if linear_part(without_noise(window.model), "tangent") is None or not len(estimate.root):
        return _differenced(window, estimate)
    (name,), state, vector = window.tables, estimate.arrays.dataset, estimate.vector
    span = window.start, window.end
    root = linear_forecast(window, "tangent", state, vector, estimate.root, span)
    forecast = forecast_without_noise(window, {name: state})[name]
    return ordered_like(forecast, state, vector.slices), root


def sizes(estimate: Estimate) -> np.ndarray:
    """A scale (n,) for each value: how large it is, or how uncertain."""
    return np.maximum(np.where(estimate.valid, np.abs(estimate.mean), 0.0), spread(estimate.root))


def _differenced(window: Window, estimate: Estimate) -> tuple[xr.Dataset, np.ndarray]:
    """Central differences along each row of the root, from an ensemble of 2 k + 1 members."""
    steps, scale, rows = np.empty(estimate.vector.size), sizes(estimate), estimate.root
    for name, part in estimate.vector.slices.items():
        steps[part] = difference_steps(scale[part], estimate.arrays[name].dtype)
    reach = np.abs(rows / steps).max(axis=1, keepdims=True)
    moves, mean = rows / np.where(reach > 0, reach, 1.0), estimate.mean
    state, ends = forecast_points(window, estimate, np.vstack([mean, mean + moves, mean - moves]))
    up, down = np.split(ends[1:], 2)
    with np.errstate(invalid="ignore"):
        return state, (up - down) * (reach / 2)
