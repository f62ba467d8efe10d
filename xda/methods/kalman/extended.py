"""The Kalman filter and the extended Kalman filter."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.engine.step import Step
from xda.engine.window import Window
from xda.errors import SettingsError
from xda.kernels.random import numbered_generator
from xda.methods.kalman.base import GaussianFilter, Update
from xda.methods.kalman.estimate import Estimate
from xda.methods.kalman.propagation import forecast_points, propagate, sizes
from xda.obs.sample import Sample

_SMALLEST_PROBE = 1e-3  # of the state's size, so that curvature stands out from rounding


@dataclass(frozen=True)
class EKF(GaussianFilter):
    """The extended Kalman filter: the model and H are linearised about the mean.

    It uses the model's `tangent` if there is one, and otherwise differences an ensemble forecast.
    A covariance is a variance for every value, a matrix, or one such as `SpatialCovariance`.

    Args:
        covariance: That of a single initial state. An ensemble brings its own.
        model_error: The covariance Q that is added at the end of each window, however long.
        model_error_per: A length of time, such as "6 h". A window then gets Q * window / this.
        time_step: Q is added after each step of this length, in shares. With `model_error_per`, a
            built-in model's own step is the default.
        inflation: Its factor multiplies the spread in each window, and so P by its square.
    """

    def predict(self, window: Window, estimate: Estimate) -> tuple[xr.Dataset, np.ndarray]:
        return propagate(window, estimate)

    def project(self, step: Step, estimate: Estimate) -> tuple[list[Sample], np.ndarray]:
        return step.observe(estimate.arrays), estimate.observed_root(step)


@dataclass(frozen=True)
class KF(EKF):
    """The Kalman filter, which is exact for a linear model and linear observation operators.

    It has the settings of `EKF`. In every cycle it tests the model and the operators at typical
    errors either side of the mean, and the operators at the analysis. It refuses them if they are
    not linear; a constant term is allowed.
    """

    def predict(self, window: Window, estimate: Estimate) -> tuple[xr.Dataset, np.ndarray]:
        state, root = super().predict(window, estimate)
        weights = _probes(estimate)
        points = np.vstack([estimate.mean, estimate.mean + weights @ estimate.root])
        ends, expected = forecast_points(window, estimate, points)[1], weights @ root
        valid = Estimate.of(estimate.setup, estimate.vector.slices, state, root).valid
        for name, part in estimate.vector.slices.items():
            kept, dtype = valid[part], state.variables[name].dtype
            own = ends[:, part][:, kept]
            if not _is_linear(own[0], own[1:], expected[:, part][:, kept], dtype):
                raise SettingsError(
                    f"KF needs a linear model, but the forecast of {name!r} to {window.end} is "
                    "not linear, or its tangent is wrong. Use xda.EKF for a nonlinear model."
                )
        return state, root

    def _update(self, step: Step, prior: Estimate) -> Update:
        samples, observed = self.project(step, prior)
        change, vector = self._update_by(step, prior, samples, observed), prior.vector
        weights = np.vstack([_probes(prior), change.weights])
        points, expected = prior.mean + weights @ prior.root, weights @ observed
        others = [step.observe(prior.arrays.replace(vector.unpack(point))) for point in points]
        dtypes = [prior.arrays[name].dtype for name in vector.slices]
        dtype = min(dtypes, key=lambda each: each.itemsize)
        for piece, here, *moved in zip(step.plan.pieces, samples, *others, strict=True):
            kept = here.status == 0
            there = np.array([sample.values[kept, 0] for sample in moved])
            if not _is_linear(here.values[kept, 0], there, expected[:, piece.rows[kept]], dtype):
                raise SettingsError(
                    f"KF needs linear operators, but that for {piece.quantity!r} is not linear. "
                    "Use xda.EKF."
                )
        return change


def _probes(estimate: Estimate) -> np.ndarray:
    """Weights (4, r) of the root's rows that make typical errors, or ones large enough to see."""
    weights = numbered_generator(0).normal(size=(2, len(estimate.root)))
    if weights.size:  # a few draws may all be small
        weights /= np.sqrt((weights**2).mean(axis=1, keepdims=True))
    move, scale = np.abs(weights @ estimate.root).max(axis=0), sizes(estimate)
    parts = [part for part in estimate.vector.slices.values() if move[part].any()]
    share = max((move[part].max() / scale[part].max() for part in parts), default=1.0)
    return np.vstack([weights, -weights]) * max(1.0, _SMALLEST_PROBE / share)


def _is_linear(here: np.ndarray, there: np.ndarray, expected: np.ndarray, dtype: np.dtype) -> bool:
    """Whether a change is what the tangent `expected`, but for rounding and differencing."""
    eps = float(np.finfo(dtype).eps)
    allowed = max(1e-6, 100 * eps ** (2 / 3)) * np.abs(expected).max(initial=0)
    allowed += 100 * eps * np.abs(here).max(initial=0)
    return bool((np.abs(there - here - expected) <= allowed).all())
