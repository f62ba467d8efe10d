"""The mean and spread of a state, and the weights of its members."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from xda.errors import StateError
from xda.grid.labels import member_dimension
from xda.grid.layout import Array
from xda.kernels.particle.resampling import normalised

LOG_WEIGHT = "log_weight"


def log_weights(state: xr.Dataset) -> np.ndarray | None:
    """The members' normalised log weights (N,), or None if they are absent or equal."""
    variable = state.variables.get(LOG_WEIGHT)
    if variable is None or not variable.dims:
        return None
    values = variable.values
    if variable.dims != (member_dimension(state),) or values.dtype.kind not in "fiu":
        raise StateError(f"{LOG_WEIGHT} must hold one number for each member, and nothing else.")
    if not np.isfinite(values.max()):
        raise StateError(f"{LOG_WEIGHT} must be finite, or -inf for some members, not {values}.")
    return None if (values == values[0]).all() else normalised(values.astype(float))


def member_weights(state: xr.Dataset) -> np.ndarray | None:
    """The members' weights (N,), which sum to 1, or None if they are absent or equal."""
    logarithms = log_weights(state)
    return None if logarithms is None else np.exp(logarithms)


def with_log_weights(state: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    attrs = {"long_name": "natural logarithm of the member's weight"}
    return state.assign_coords({LOG_WEIGHT: xr.Variable(member_dimension(state), values, attrs)})


def weighted_moments(values: Array, weights: np.ndarray, axis: int) -> tuple[Array, Array]:
    """The mean and the spread, the root of N / (N - 1) sum w (x - mean)^2, along an axis."""
    count = len(weights)
    weights = weights.reshape(-1, *(1,) * (values.ndim - axis - 1))
    centre = (values * weights).sum(axis=axis, keepdims=True)
    variance = ((values - centre) ** 2 * weights).sum(axis=axis) * (count / (count - 1))
    return centre.squeeze(axis), np.sqrt(variance)


def mean_and_spread(state: xr.Dataset, names: Iterable[str]) -> dict[str, Array]:
    """For each variable, (2, *its dimensions but the members'). A single state has no spread."""
    member, weights, moments = member_dimension(state), member_weights(state), {}
    for name in names:
        variable = state.variables[name]
        values = variable.data.astype(float, copy=False)
        if member not in variable.dims:
            mean, spread = values, values * np.nan
        elif weights is not None:
            mean, spread = weighted_moments(values, weights, variable.dims.index(member))
        else:
            axis, count = variable.dims.index(member), variable.sizes[member]
            centre = values.sum(axis=axis, keepdims=True) / count
            mean = centre.squeeze(axis)
            spread = np.sqrt(((values - centre) ** 2).sum(axis=axis) / max(count - 1, 1))
        moments[name] = np.stack([mean, spread]).astype(variable.dtype, copy=False)
    return moments
