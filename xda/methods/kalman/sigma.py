"""The unscented and central-difference Kalman filters, dense or of reduced rank."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import xarray as xr

from xda.covariance.localization import Localization, Taper, as_localization
from xda.engine.setup import Setup
from xda.engine.step import Step
from xda.engine.window import Window
from xda.grid.layout import Arrays
from xda.grid.vector import StateVector
from xda.kernels.gaussian.sigma import Rule, central_difference, centred_basis, unscented
from xda.methods.kalman.base import GaussianFilter, Update
from xda.methods.kalman.estimate import Estimate
from xda.methods.kalman.propagation import forecast_points
from xda.methods.kalman.sigma_members import Observed, as_members, sampled, update_locally
from xda.methods.kalman.sigma_modes import leading_basis, modes_of
from xda.obs.linear import is_interpolation
from xda.obs.sample import Sample


@dataclass(frozen=True)
class SigmaPointFilter(GaussianFilter):
    """A filter that passes sigma points through the model and H. Subclasses define `rule`."""

    _: KW_ONLY
    form: Literal["additive", "augmented"] = "additive"
    rank: int | None = None
    localization: Taper | Localization | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("form", "additive", "augmented")
        self._check_integer("rank", optional=True)
        if self._locality is not None and self.rank is None:
            raise self._refuse("rank", "given with localization")

    def rule(self, count: int) -> Rule:
        """The sigma points of `count` modes."""
        raise NotImplementedError

    def project(self, step: Step, estimate: Estimate) -> tuple[list[Sample], np.ndarray]:
        observed = self._observe(step, estimate, self._prior_factor)
        return observed.samples(step), observed.root / self._prior_factor

    def _forecast(
        self, window: Window, estimate: Estimate, noise: np.ndarray
    ) -> tuple[xr.Dataset, np.ndarray, np.ndarray | None]:
        augmented, vector = self.form == "augmented", estimate.vector
        rule = self.rule(len(estimate.root) + augmented * len(noise))
        state, ends = forecast_points(window, estimate, rule.points(estimate.mean, estimate.root))
        if augmented:  # the points of the noise share the central forecast
            (up, down), moves = np.split(ends[1:], 2), rule.step * noise
            ends = np.vstack([ends[0], up, ends[0] + moves, down, ends[0] - moves])
        mean, root = rule.moments(ends)
        # A point that only some members lose stays in the state, so that its root is refused.
        mean = np.where(np.isfinite(mean), mean, ends[0])
        arrays = Arrays(vector.layout, state)
        new = {name: x.astype(arrays[name].dtype) for name, x in vector.unpack(mean).items()}
        state = arrays.replace(new).dataset
        return (state, root, ends) if augmented else (state, np.vstack([root, noise]), None)

    def _observe(self, step: Step, estimate: Estimate, factor: float = 1.0) -> Observed:
        """H of an estimate whose spread is multiplied by `factor`."""
        if is_interpolation(step.plan, estimate.vector):  # linear, so the points would add nothing
            values, status = sampled(replace(step, prior=estimate.arrays))
            root = factor * estimate.observed_root(step)
            return Observed(values[0], root, status)
        if estimate.points is None:
            rule = self.rule(len(estimate.root))
            points = rule.points(estimate.mean, factor * estimate.root)
        else:
            rule = self.rule(len(estimate.points) // 2)
            with np.errstate(invalid="ignore"):
                moves = np.where(estimate.valid, estimate.points - estimate.mean, 0.0)
            points = estimate.mean + factor * moves
        values, status = sampled(as_members(step, estimate, points))
        mean, root = rule.moments(values)
        return Observed(mean, np.where(np.isfinite(mean), root, 0.0), status)

    def _update(self, step: Step, prior: Estimate) -> Update:
        if self._locality is None or not len(prior.root):
            return super()._update(step, prior)
        observed = self._observe(step, prior, self._prior_factor)
        increment, root, departures, counts = update_locally(
            step, prior, observed, self._locality, self._inflations
        )
        arrays = prior.arrays.replace(prior.vector.unpack(prior.mean + increment))
        after = self._observe(step, replace(prior, arrays=arrays, root=root, points=None)).root
        # No one transform serves every column, so these only pick out the finished rows.
        pick, rows = np.eye(len(root) + 1), np.vstack([root, increment])
        return Update(rows, pick[-1], pick[:-1], after, departures, True, counts)

    def _require_fits(self, vector: StateVector) -> None:
        if self.rank is None:
            super()._require_fits(vector)

    def _root(self, setting: str, setup: Setup, vector: StateVector) -> np.ndarray:
        if self.rank is None:
            return super()._root(setting, setup, vector)
        given, label, rank = getattr(self, setting), self._label(setting), self.rank
        return setup.cached((label, vector), lambda: modes_of(given, vector, label, rank), given)

    def _basis(self, anomalies: np.ndarray, vector: StateVector) -> np.ndarray:
        basis = centred_basis(len(anomalies) - 1)
        return basis @ leading_basis(basis.T @ anomalies, vector, self.rank or vector.size)[0]

    def _carried(
        self, estimate: Estimate, like: xr.Dataset | None = None
    ) -> tuple[xr.Dataset, dict]:
        if self.rank is None:
            return super()._carried(estimate, like)
        basis, share = leading_basis(estimate.root, estimate.vector, self.rank)
        truncated = replace(estimate, root=basis.T @ estimate.root)
        return truncated.dataset(like, self.rank), {"variance_kept": share}

    @cached_property
    def _locality(self) -> Localization | None:
        return as_localization(self.localization)


@dataclass(frozen=True)
class UKF(SigmaPointFilter):
    """The square-root unscented Kalman filter. L modes make an ensemble of 2 L + 1 points.

    Args:
        covariance: That of a single initial state. An ensemble brings its own.
        model_error: The covariance Q that is added at the end of each window, however long.
        model_error_per: A length of time, such as "6 h". A window then gets Q * window / this.
        inflation: Its factor multiplies the spread in each window, and so P by its square.
        form: "additive" adds Q and draws new points for H. "augmented" gives Q points of its
            own, and passes the forecast points through H as they are.
        rank: Keep only so many leading modes, and no dense covariance.
        localization: A taper or a `Localization`, as for the LETKF. It needs `rank`.
        alpha: The points lie alpha sqrt(L + kappa) standard deviations from the mean.
        beta: Extra weight of the central point in the covariance; 2 suits a Gaussian.
        kappa: See `alpha`. With it and `beta` at least 0, no variance can be negative.
    """

    _: KW_ONLY
    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("alpha", above=True)
        self._check_number("beta")
        self._check_number("kappa")

    def rule(self, count: int) -> Rule:
        return unscented(count, self.alpha, self.beta, self.kappa)


@dataclass(frozen=True)
class CDKF(SigmaPointFilter):
    """The square-root central-difference Kalman filter.

    It has the settings of `UKF`, with `step` in place of `alpha`, `beta` and `kappa`.

    Args:
        step: The points' distance from the mean in standard deviations, at least 1. Its square
            is the kurtosis that is assumed.
    """

    _: KW_ONLY
    step: float = math.sqrt(3)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("step", 1)

    def rule(self, count: int) -> Rule:
        return central_difference(self.step)
