"""The bootstrap particle filter, regularised, with optional residual nudging."""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from xda.engine.step import Outcomes, Steps
from xda.kernels.particle.resampling import Scheme
from xda.methods.particle.base import ParticleMethod
from xda.methods.particle.likelihood import GaussianLikelihood, Likelihood, LogDensity
from xda.methods.particle.resampling import Resampling

_RANK_TOLERANCE = 1e-6  # directions with less of the largest spread than this are not nudged along


@dataclass(frozen=True)
class ParticleFilter(ParticleMethod):
    """Weigh each member by its likelihood, and resample when the weights grow uneven.

    The weights are the posterior's `log_weight` coordinate. It suits a few observations at a time:
    the members needed grow exponentially with their number.

    Args:
        seed: With the time, it decides the resampling and the jitter.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        threshold: Resample when the effective sample size is below this share of the members.
        jitter: The noise that parts the copies of a particle, as a multiple of Scott's bandwidth.
            It keeps the mean and covariance. With 0 they stay exact copies, which needs a model
            with noise of its own. By default 1.5 in `cycle`, unless `regularization` is given.
        regularization: Such noise that is added to the covariance, and so inflates the ensemble
            at each resampling, whether it is observed or not.
        likelihood: Such as `StudentLikelihood(4)`, or a function `f(value, hx, error)` of arrays
            (n, 1), (n, N) and (n, 1) that returns log densities (n, N). By default Gaussian.
        residual_limit: Shift all members alike when the root mean square of
            (value - mean H(x)) / error exceeds this, until it no longer does (Luo and Hoteit 2014).
    """

    _: KW_ONLY
    seed: int = 0
    resampling: Scheme = "systematic"
    threshold: float = 0.3
    jitter: float | None = None
    regularization: float | None = None
    likelihood: Likelihood | LogDensity | None = None
    residual_limit: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.likelihood
        if given is not None and (not callable(given) or isinstance(given, type)):
            raise self._refuse("likelihood", "one such as StudentLikelihood(4), or a function")
        if self.residual_limit is not None:
            self._check_number("residual_limit", above=True)

    @property
    def unsupported(self) -> Collection[str]:
        # Whitening makes errors independent only if they are Gaussian.
        return () if self._is_gaussian else ("error_correlation",)

    @property
    def _is_gaussian(self) -> bool:
        return isinstance(self.likelihood, GaussianLikelihood | None)

    def assimilate_all(self, steps: Steps) -> Outcomes:
        observed = self.observe(steps)
        residuals = observed.residuals if self._is_gaussian else None
        chosen = self.select(steps, observed.log_likelihood(self.likelihood), residuals)
        if self.residual_limit is None:
            return self.outcomes(steps, observed, chosen)
        nudge = _nudge(observed.residuals, chosen, self.residual_limit)
        chosen = replace(chosen, shifts=chosen.shifts + nudge)
        return self.outcomes(steps, observed, chosen, nudged=float(len(nudge)))


@dataclass(frozen=True, eq=False)
class Nudge:
    """One combination (N,) of the old members' anomalies, added to every new member."""

    combination: np.ndarray

    def __call__(self, old: np.ndarray, new: np.ndarray) -> None:
        new += self.combination @ (old - old.mean(axis=0))


def _nudge(residuals: np.ndarray, chosen: Resampling, limit: float) -> tuple[Nudge, ...]:
    """The least step towards the anomalies' best fit that brings the mean within the limit."""
    misfit = np.exp(chosen.log_weights) @ chosen.applied(residuals.T)
    allowed = limit**2 * len(misfit)
    if misfit @ misfit <= allowed:
        return ()
    anomalies = residuals.mean(axis=1, keepdims=True) - residuals  # of H(x), whitened
    combination = np.linalg.lstsq(anomalies, misfit, rcond=_RANK_TOLERANCE)[0]
    reachable = np.sum((anomalies @ combination) ** 2)
    if not reachable:
        return ()
    left = np.sqrt(max(allowed - (misfit @ misfit - reachable), 0) / reachable)
    return (Nudge((1 - left) * combination),)
