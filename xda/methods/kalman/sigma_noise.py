"""Noise that passes through the model or H, as further dimensions of the sigma points."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda.engine.explicit.covariances import LARGEST_STATE
from xda.engine.setup import by_quantity
from xda.engine.step import Step
from xda.errors import SettingsError
from xda.kernels.gaussian.kalman import spread
from xda.kernels.gaussian.sigma import Rule

ModelNoise: TypeAlias = Mapping[str, float | xr.DataArray] | None
NoiseFunction: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


def check_noise(method: Any) -> None:
    noise, functions = method.model_noise, method.observation_noise
    if noise is not None:
        if not isinstance(noise, Mapping) or not all(map(_is_deviation, noise.values())):
            raise method._refuse("model_noise", "standard deviations by name, as in {'eta': 0.1}")
        if len(deviations(noise)) > LARGEST_STATE:
            raise method._refuse("model_noise", f"of at most {LARGEST_STATE:,} values")
    if functions is not None:
        if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
            raise method._refuse("observation_noise", "functions of (hx, noise) by quantity")


def _is_deviation(given: object) -> bool:
    if isinstance(given, bool) or not isinstance(given, Real | xr.DataArray):
        return False
    values = np.asarray(given)
    return values.dtype.kind in "fiu" and bool((np.isfinite(values) & (values >= 0)).all())


def deviations(noise: ModelNoise) -> np.ndarray:
    """The standard deviation of each value of the model's noise."""
    return np.concatenate([np.zeros(0), *map(np.ravel, map(np.asarray, (noise or {}).values()))])


def as_variables(noise: ModelNoise, values: np.ndarray, state: xr.Dataset) -> dict[str, Any]:
    """Values (m, len(deviations)) as variables along `member`, to join m members of `state`."""
    variables, first = {}, 0
    for name, given in (noise or {}).items():
        if name in state.variables or name in state.dims:
            raise SettingsError(
                f"model_noise names {name!r}, which the state has already. Choose a new name, "
                "under which the model finds the noise, or use model_error= to add it."
            )
        like = xr.DataArray(given)
        for dim, size in like.sizes.items():
            ours, theirs = like.indexes.get(dim), state.indexes.get(dim)
            apart = ours is not None and theirs is not None and not ours.equals(theirs)
            if apart or state.sizes.get(dim, size) != size:
                raise SettingsError(f"model_noise: {name!r} and the state differ along {dim!r}.")
        own = values[:, first : first + like.size].reshape(len(values), *like.shape)
        variables[name], first = xr.Variable(("member", *like.dims), own), first + like.size
    return variables


class ObservationNoise:
    """y = function(H(x), noise), for those `rows` of a step's table that have a function."""

    def __init__(self, functions: Mapping[str, NoiseFunction] | None, step: Step) -> None:
        step.setup.check_quantities(functions, "observation_noise", step.table)
        pairs = ((piece, by_quantity(functions, piece)) for piece in step.plan.pieces)
        self._parts = [(piece, function) for piece, function in pairs if function is not None]
        self.rows = np.concatenate([np.zeros(0, int), *(piece.rows for piece, _ in self._parts)])
        self._error = step.table["error"]

    def __call__(self, hx: np.ndarray, size: float = 0.0) -> np.ndarray:
        """y (m, p) from H (m, p), where each noise is `size` times its observation's error."""
        values = hx.copy()
        for piece, function in self._parts:
            own = hx[:, piece.rows]
            with np.errstate(invalid="ignore", divide="ignore"):
                found = function(own, np.zeros(own.shape) + size * self._error[piece.rows])
            if np.shape(found) != own.shape:
                raise SettingsError(
                    f"observation_noise for {piece.quantity!r} must return an array of the shape "
                    f"of its arguments, {own.shape}, not {np.shape(found)}."
                )
            values[:, piece.rows] = np.where(np.isfinite(found), found, np.nan)
        return values

    def moments(self, rule: Rule, hx: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `rule.moments` of H at its points, and each row's independent error (p,).

        Unless the rule is separable, the last pairs of points are spare, one for each of `rows`.
        """
        values, rows, error = self(hx), self.rows, self._error.copy()
        if not len(rows):
            return *rule.moments(values), error
        up, down = self(hx, rule.step)[:, rows], self(hx, -rule.step)[:, rows]
        slopes, count = (up - down) / (2 * rule.step), len(hx) // 2
        if rule.is_separable:
            mean, root = rule.moments(values)
            curve = (up[0] + down[0] - 2 * values[0, rows]) / (2 * rule.step**2)
            mean[rows] += curve
            # The noise's size varies with the state, which no point along an axis would show.
            varying = spread(rule.moments(slopes)[1][:count])
            error[rows] = np.sqrt(slopes[0] ** 2 + (rule.own * curve) ** 2 + varying**2)
        else:
            spare = np.arange(count - len(rows), count)
            values[1 + spare, rows], values[1 + count + spare, rows] = up[0], down[0]
            mean, root = rule.moments(values)
            root[spare], error[rows] = 0.0, np.abs(slopes[0])
        # The update divides by the error, which may vanish where the noise multiplies a zero.
        least = math.sqrt(np.finfo(float).eps) * spread(root[:, rows])
        error[rows] = np.maximum(error[rows], least)
        mean[np.isnan(error) & ~np.isnan(self._error)] = np.nan
        return mean, root, np.where(error > 0, error, self._error)
