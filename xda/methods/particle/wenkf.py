"""The weighted ensemble Kalman filter (Papadakis, Mémin, Cuzol and Gengembre 2010)."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from xda.kernels.particle import proposals
from xda.methods.particle.proposal import ProposalFilter
from xda.methods.particle.transition import Transition


@dataclass(frozen=True)
class WEnKF(ProposalFilter):
    """A particle filter whose proposal is the perturbed-observation EnKF.

    Each particle is weighted by its likelihood times its transition density over the proposal's.

    Args:
        model_error: Q for one window, which is required: a variance, a matrix or a covariance.
            For a tree, it may be a mapping of these by component.
        model_error_per: A length of time, such as "6 h". A window then gets Q * window / this.
        every: The length of the sub-steps that share Q; by default that of a noise wrapper
            around the model, or else the whole window. The proposal acts on the last.
        threshold: Resample if the effective sample size is below this share of the particles.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        seed: With the time and the member's label, it decides each draw.
        jitter: As for `ParticleFilter`, but by default only if Q is singular.
        defensive: With operators, the share of draws that ignore the observations. It bounds
            the weights where the posterior has modes or tails that the EnKF does not reach.
    """

    _: KW_ONLY
    defensive: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("defensive", high=0.5)

    def propose(self, transition: Transition, log_weights: np.ndarray) -> proposals.Draw:
        weights = np.exp(log_weights - log_weights.max())
        return proposals.ensemble_kalman(
            transition.tangent(),
            transition.innovations,
            transition.coordinates(),
            weights / weights.sum(),
            transition.normal("proposal"),
            transition.uniform("defence", 1)[:, 0],
            0.0 if transition.linear else self.defensive,
        )
