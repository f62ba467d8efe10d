"""The ensemble Kalman particle filter of Frei and Künsch (2013).

The likelihood is split into the powers g and 1 - g. An EnKF with the first gives a mixture
of Gaussians, with centres v_j = x_j + K(g P) (y - H x_j) and covariance Q = K(g P) R K(g P)' / g.
The second weighs the centres by N(y; H v_j, H Q H' + R / (1 - g)), and each draw then gets the gain
K((1 - g) Q).

With the whitened anomalies S = U diag(s) V', all these are diagonal in the columns of U, and a move
of the state is anomalies V c / sqrt(N - 1) for some c.
"""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from xda.engine.step import Outcomes, Steps
from xda.kernels.particle.resampling import Scheme, effective_size, least
from xda.kernels.threads import single_threaded_blas
from xda.methods.particle.base import ParticleMethod
from xda.methods.particle.resampling import Resampling


@dataclass(frozen=True)
class EnKPF(ParticleMethod):
    """A share gamma of each observation goes to an EnKF, and the rest to a particle filter.

    The members are resampled in every analysis, and so stay equally weighted.

    Args:
        gamma: From 0, the particle filter, to 1, the EnKF. By default the least that keeps
            `effective_size`.
        effective_size: The effective sample size to keep, as a share of the members.
        seed: With the time, it decides the perturbations, the resampling and the jitter.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        jitter: As for `ParticleFilter`. With 0 it is the published filter, whose copies part only
            along the gain, and not at all when gamma is 0.
        regularization: As for `ParticleFilter`.
    """

    gamma: float | None = None
    _: KW_ONLY
    effective_size: float = 0.5
    seed: int = 0
    resampling: Scheme = "systematic"
    jitter: float | None = None
    regularization: float | None = None

    respects_weights = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("effective_size", 0, 1, above=True)
        if self.gamma is not None:
            self._check_number("gamma", 0, 1)
            if self.effective_size != EnKPF.effective_size:
                raise self._refuse("effective_size", "left out when gamma is given")

    def assimilate_all(self, steps: Steps) -> Outcomes:
        observed = self.observe(steps)
        if self.gamma != 0:
            observed.components = {n: own.in_logarithms() for n, own in observed.components.items()}
        modes, gamma, members = _Modes(observed.residuals), self.gamma, observed.members
        if gamma is None:
            gamma = least(
                lambda g: effective_size(modes.log_weights(g)) >= self.effective_size * members
            )
        weights = modes.log_weights(gamma)
        chosen = Resampling(np.full(members, -np.log(members)), effective_size(weights))
        if len(observed.rows):
            if gamma < 1:
                parents = self.parents(steps, weights)
                residuals = None if gamma else observed.residuals
                shifts = self.parting(steps, parents, weights, residuals)
                chosen = replace(chosen, parents=parents, shifts=shifts)
            if gamma > 0:
                # The move is affine, so jitter that comes before it keeps the mixture's moments.
                uses = "observations", "second gain"
                noise = [observed.perturbations(self.seed, use) for use in uses]
                move = modes.move(gamma, chosen, *noise)
                chosen = replace(chosen, shifts=(*chosen.shifts, move))
        return self.outcomes(steps, observed, chosen, gamma=float(gamma))


@dataclass(frozen=True, eq=False)
class Move:
    """Each new member gains its own combination of a few patterns of the old anomalies."""

    patterns: np.ndarray  # (r, N)
    amounts: np.ndarray  # (r, N)

    def __call__(self, old: np.ndarray, new: np.ndarray) -> None:
        new += self.amounts.T @ (self.patterns @ (old - old.mean(axis=0)))


class _Modes:
    """Whitened residuals (p, N) in the r = min(p, N) singular vectors of their anomalies."""

    def __init__(self, residuals: np.ndarray) -> None:
        scale = 1 / np.sqrt(residuals.shape[1] - 1)
        anomalies = (residuals.mean(axis=1, keepdims=True) - residuals) * scale
        with single_threaded_blas():
            self.u, s, vt = np.linalg.svd(anomalies, full_matrices=False)
        self.s, self.patterns, self.residuals = s[:, None], vt * scale, self.u.T @ residuals

    def _mixture(self, gamma: float) -> tuple[np.ndarray, np.ndarray]:
        """I - H K(g P), and I + (1 - g) H Q H', each (r, 1)."""
        left = 1 / (1 + gamma * self.s**2)
        return left, 1 + (1 - gamma) * gamma * (self.s**2 * left) ** 2

    def log_weights(self, gamma: float) -> np.ndarray:
        """Of the centres (N,). What lies outside the modes is the same for all."""
        left, variance = self._mixture(gamma)
        return -0.5 * (1 - gamma) * (left**2 / variance * self.residuals**2).sum(axis=0)

    def move(self, gamma: float, chosen: Resampling, first: np.ndarray, second: np.ndarray) -> Move:
        """From the chosen members to the posterior, with the two gains' perturbations (p, N)."""
        (left, variance), s, own = self._mixture(gamma), self.s, chosen.applied(self.residuals.T).T
        amounts = s * left * (gamma * own + np.sqrt(gamma) * self.u.T @ first)
        misfit = (1 - gamma) * (own - s * amounts) + np.sqrt(1 - gamma) * self.u.T @ second
        return Move(self.patterns, amounts + gamma * s**3 * left**2 / variance * misfit)
