"""The unscented and central-difference Kalman filters, dense or of reduced rank."""

import math
from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from xda.covariance.localization import Localization, Taper, as_localization
from xda.engine.explicit.covariances import root_of
from xda.engine.explicit.screening import flag_unanalysed, reads_unanalysed
from xda.engine.setup import Setup
from xda.engine.step import Step
from xda.engine.window import Window
from xda.grid.layout import Arrays
from xda.grid.vector import StateVector
from xda.kernels.gaussian.kalman import spread
from xda.kernels.gaussian.sigma import (
    Rule,
    aligning,
    central_difference,
    centred_basis,
    curvature_root,
    principal,
    separable_unscented,
    unscented,
)
from xda.methods.kalman.base import GaussianFilter, Update
from xda.methods.kalman.estimate import Estimate
from xda.methods.kalman.propagation import forecast_points
from xda.methods.kalman.sigma_members import Observed, sampled, update_locally
from xda.methods.kalman.sigma_modes import leading_basis, modes_of
from xda.methods.kalman.sigma_noise import (
    ModelNoise,
    NoiseFunction,
    ObservationNoise,
    as_variables,
    check_noise,
    deviations,
)
from xda.methods.kalman.sigma_points import observe_points, own_points, reads_linearly
from xda.models.forecast import Forecast
from xda.obs.linear import is_interpolation
from xda.obs.sample import Sample
from xda.obs.status import Status, flag

_MOST_CURVES, _MOST_LOCAL_CURVES = 3000, 200  # whose correlations are all kept


@dataclass(frozen=True)
class SigmaPointFilter(GaussianFilter):
    """A filter that passes sigma points through the model and H. Subclasses define `rule`."""

    _: KW_ONLY
    form: Literal["additive", "augmented"] = "additive"
    rank: int | None = None
    localization: Taper | Localization | None = None
    model_noise: ModelNoise = None
    observation_noise: Mapping[str, NoiseFunction] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("form", "additive", "augmented")
        self._check_integer("rank", optional=True)
        if self._locality is not None and self.rank is None:
            raise self._refuse("rank", "given with localization")
        check_noise(self)

    @property
    def unsupported(self) -> Collection[str]:
        return (*super().unsupported, *["error_correlation"] * bool(self.observation_noise))

    def rule(self, count: int) -> Rule:
        """The sigma points of `count` modes."""
        raise NotImplementedError

    @property
    def _aligns(self) -> bool:
        """Whether the points follow the root that `aligning` gives, and not the one at hand."""
        return True

    def _forecast(
        self, window: Window, estimate: Estimate, noise: np.ndarray
    ) -> tuple[xr.Dataset, np.ndarray, np.ndarray | None]:
        augmented, vector, root = self.form == "augmented", estimate.vector, estimate.root
        root, noise = self._aligned(root), self._aligned(noise) if augmented else noise
        sizes, start = deviations(self.model_noise), estimate.arrays.dataset
        if augmented and self.observation_noise:  # its pairs move nothing until they reach H
            (step,) = window.steps(dict.fromkeys(window.tables, Forecast(start))).values()
            noise = np.pad(noise, ((0, self._spare(step)), (0, 0)))
        rule = self.rule(len(root) + len(sizes) + augmented * len(noise))
        mean = estimate.mean
        if len(sizes):
            mean, root = np.pad(mean, (0, len(sizes))), block_diag(root, np.diag(sizes))
        points, inputs = np.hsplit(rule.points(mean, root), [vector.size])
        variables = as_variables(self.model_noise, inputs, start)
        state, ends = forecast_points(window, estimate, points, variables)
        if augmented:  # the points of additive noise share the central forecast
            (up, down), moves = np.split(ends[1:], 2), rule.step * noise
            ends = np.vstack([ends[0], up, ends[0] + moves, down, ends[0] - moves])
        mean, root = rule.moments(ends)
        # A point that only some members lose stays in the state, so that its root is refused.
        mean = np.where(np.isfinite(mean), mean, ends[0])
        arrays = Arrays(vector.layout, state)
        new = {name: x.astype(arrays[name].dtype) for name, x in vector.unpack(mean).items()}
        state = arrays.replace(new).dataset
        return (state, root, ends) if augmented else (state, np.vstack([root, noise]), None)

    def _aligned(self, root: np.ndarray) -> np.ndarray:
        turn = self._turn(root) if self._aligns else None
        return root if turn is None else turn @ root

    def _turn(self, root: np.ndarray) -> np.ndarray | None:
        """`aligning` of the uncertain values, unless that takes more rows than `rank` allows."""
        uncertain = root.any(axis=0)
        if not uncertain.any() or (self.rank is not None and uncertain.sum() > len(root)):
            return None
        return aligning(root[:, uncertain])

    def _spare(self, step: Step) -> int:
        """The pairs of points that observation noise needs of its own."""
        if self.rule(1).is_separable:
            return 0
        return len(ObservationNoise(self.observation_noise, step).rows)

    def _observe(self, step: Step, estimate: Estimate, factor: float = 1.0) -> Observed:
        """H of an estimate whose spread is multiplied by `factor`."""
        noise = ObservationNoise(self.observation_noise, step)
        if is_interpolation(step.plan, estimate.vector) and not len(noise.rows):
            values, status = sampled(replace(step, prior=estimate.arrays))  # H is linear
            root = factor * estimate.observed_root(step)
            return Observed(values[0], root, status, step.table["error"])
        if estimate.points is None and self._aligns and estimate.root.any():
            return self._observe_apart(step, estimate, factor * estimate.root, noise)
        if estimate.points is None:
            root = np.pad(estimate.root, ((0, self._spare(step)), (0, 0)))
            rule = self.rule(len(root))
            points = rule.points(estimate.mean, factor * root)
        else:
            rule = self.rule(len(estimate.points) // 2)
            with np.errstate(invalid="ignore"):
                moves = np.where(estimate.valid, estimate.points - estimate.mean, 0.0)
            points = estimate.mean + factor * moves
        values, status, central = observe_points(step, estimate, points)
        mean, root, error = noise.moments(rule, values)
        return self._screened(step, Observed(mean, root, status, error), central)

    def _observe_apart(
        self, step: Step, estimate: Estimate, root: np.ndarray, noise: ObservationNoise
    ) -> Observed:
        """With points that depend on no other observation: an operator's own, or the state's."""
        rule, turn, linear = self.rule(len(root)), None, reads_linearly(step)
        if not linear and (turn := self._turn(root)) is None:
            turn = principal(root)
        points = rule.points(estimate.mean, root if turn is None else turn @ root)
        values, status, central = observe_points(step, estimate, points)
        mean, rows, error = noise.moments(rule, values)
        slopes, shared = np.split(rows, 2)
        own = list(own_points(step, estimate, rule, points, noise.rows))
        curved = np.concatenate([np.zeros(0, int), *(each.rows for each in own)])
        shared[:, curved], status[curved], bent = 0.0, central[curved], shared[:0]
        if len(curved):
            count = max(len(each.values) for each in own) // 2
            directions = np.vstack([each.padded(count).directions for each in own])
            values = np.repeat(values[:1], 2 * count + 1, axis=0)
            values[:, curved] = np.hstack([each.padded(count).values for each in own])
            means, rows, errors = noise.moments(rule, values)
            mean[curved], error[curved] = means[curved], errors[curved]
            along, curves = np.split(np.nan_to_num(rows[:, curved]), 2)
            slopes[:, curved] = np.einsum("nkr,kn->rn", directions, along)
            curves *= np.abs(curves) > 1e-14 * np.abs(values[:, curved]).max(axis=0)  # rounding
            most = _MOST_CURVES if self._locality is None else _MOST_LOCAL_CURVES
            found = curvature_root(directions, curves.T, most)
            bent = np.zeros((len(found), len(mean)))
            bent[:, curved] = found
        slopes = slopes if turn is None else turn.T @ slopes
        rows = np.vstack([slopes, shared[:0] if linear else shared, bent])
        return self._screened(step, Observed(mean, rows, status, error), central)

    def _screened(self, step: Step, observed: Observed, central: np.ndarray) -> Observed:
        """Without what is undefined at some point. `central` is the status at the mean alone."""
        mean, status = observed.mean, observed.status
        flag(status, np.isnan(mean) & (step.plan.status == 0), Status.OPERATOR_UNDEFINED)
        self._warn_of_lost(step, (status != 0) & (central == 0))
        return replace(observed, root=np.where(np.isfinite(mean), observed.root, 0.0))

    def _of_members(self, step: Step, posterior: Arrays, results: dict) -> dict:
        found = super()._of_members(step, posterior, results)
        noisy = ObservationNoise(self.observation_noise, step).rows  # H is only a part of these
        plain = ~np.isin(np.arange(len(step.table)), noisy)
        return {name: np.where(plain, values, results[name]) for name, values in found.items()}

    def _observe_state(self, step: Step, arrays: Arrays) -> list[Sample]:
        if not self.observation_noise:
            return super()._observe_state(step, arrays)
        values, status = sampled(replace(step, prior=arrays))
        values = ObservationNoise(self.observation_noise, step)(values)
        return Observed(values[0], values[:0], status, step.table["error"]).samples(step)

    def _warn_of_lost(self, step: Step, lost: np.ndarray) -> None:
        if (lost := lost & (step.table.given_status() == 0)).any():
            step.setup.warn_once(
                "sigma points",
                f"{type(self).__name__} leaves out {lost.sum()} observation(s), the first of "
                f"{str(step.table['quantity'][lost][0])!r}: H is defined at the mean, but not at "
                "every sigma point, or observation_noise is not. Extend the function's domain.",
            )

    def _update(self, step: Step, prior: Estimate) -> Update:
        factor = self._prior_factor
        observed = self._observe(step, prior, factor)
        if self.observation_noise:
            columns = step.table.columns | {"error": observed.error}
            step = replace(step, table=replace(step.table, columns=columns))
        if self._locality is None or not len(prior.root):
            return self._update_by(step, prior, observed.samples(step), observed.root / factor)
        reads = reads_unanalysed(step.setup, step.plan)
        flag_unanalysed(observed.status, reads, spread(observed.root))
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

    def _root(
        self, setting: str, setup: Setup, vector: StateVector, state: Arrays | None = None
    ) -> np.ndarray:
        factor = None if self.rank is None else partial(modes_of, rank=self.rank)
        return root_of(getattr(self, setting), setup, vector, self._label(setting), state, factor)

    def _basis(self, anomalies: np.ndarray, vector: StateVector) -> np.ndarray:
        basis = centred_basis(len(anomalies) - 1)
        return basis @ leading_basis(basis.T @ anomalies, vector, self.rank or vector.size)[0]

    def _reduced(self, estimate: Estimate) -> np.ndarray:
        if self.rank is None:
            return super()._reduced(estimate)
        return leading_basis(estimate.root, estimate.vector, self.rank)[0].T @ estimate.root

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
        time_step: Q is added after each step of this length, in shares, and `model_noise` is
            new in each. With `model_error_per`, a built-in model's own step is the default.
        inflation: Its factor multiplies the spread in each window, and so P by its square.
        form: "additive" adds Q and draws new points for H. "augmented" gives Q points of its
            own, and passes the forecast points through H as they are.
        rank: Keep only so many leading modes, and no dense covariance.
        localization: A taper or a `Localization`, as for the LETKF. It needs `rank`.
        model_noise: Noise that the model takes in, as standard deviations by name. The model
            finds each as a further variable of its state, with the dimensions of the deviation.
        observation_noise: By quantity, `function(hx, noise)` gives the observed value in place
            of `hx + noise`. The noise's standard deviation is the observation's `error`.
        alpha: The points lie alpha sqrt(L + kappa) standard deviations from the mean. If none of
            these three is given, they lie at sqrt(2), and the state's size does not matter.
            If any is, the others are alpha = 1, beta = 2 and kappa = 0.
        beta: Extra weight of the central point in the covariance.
        kappa: See `alpha`. With it and `beta` at least 0, no variance can be negative.
    """

    _: KW_ONLY
    alpha: float | None = None
    beta: float | None = None
    kappa: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self._scaling:
            self._check_number(name, above=name == "alpha")

    def rule(self, count: int) -> Rule:
        if not self._scaling:
            return separable_unscented()
        return unscented(count, **{"alpha": 1.0, "beta": 2.0, "kappa": 0.0} | self._scaling)

    @property
    def _aligns(self) -> bool:
        return not self._scaling

    @property
    def _scaling(self) -> dict[str, float]:
        given = {"alpha": self.alpha, "beta": self.beta, "kappa": self.kappa}
        return {name: value for name, value in given.items() if value is not None}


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
