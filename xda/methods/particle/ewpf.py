"""The equivalent-weights particle filter (van Leeuwen 2010; Ades and van Leeuwen 2013)."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from xda.kernels.particle import proposals
from xda.methods.particle.proposal import ProposalFilter
from xda.methods.particle.transition import Transition

_JITTER = 1e-6  # in standard deviations of the model error


@dataclass(frozen=True)
class EWPF(ProposalFilter):
    """Particles are nudged towards the coming observations, then moved to equal weights.

    It does not collapse with few particles, but nor does it converge to the posterior with many.

    Args:
        model_error: Q for one window, which is required: a variance, a matrix or a covariance.
            For a tree, it may be a mapping of these by component.
        model_error_per: A length of time, such as "6 h". A window then gets Q * window / this.
        every: The length of the sub-steps that share Q; by default that of a noise wrapper
            around the model, or else the whole window. All but the last can be nudged.
        threshold: Resample if the effective sample size is below this share of the particles.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        seed: With the time and the member's label, it decides each draw.
        jitter: As for `ParticleFilter`, but by default only if Q is singular.
        retain: The share of particles that the last sub-step brings to one weight.
        nudging: c in the pull c Q H' R^-1 (y - h(x)), as at the window's end. The pull is cut
            short where it would pass the observations.
        nudging_from: The share of the window after which c rises linearly from 0.
    """

    _: KW_ONLY
    threshold: float = 1.0
    retain: float = 0.8
    nudging: float = 2.0
    nudging_from: float = 0.0

    # The forecast that it would check against has already been nudged towards an outlier.
    unsupported = (*ProposalFilter.unsupported, "background_check")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("retain", high=1.0, above=True)
        self._check_number("nudging")
        self._check_number("nudging_from", high=1.0)

    def drift(self, transition: Transition, progress: float) -> np.ndarray | None:
        if progress <= self.nudging_from or not self.nudging or not transition.is_observed:
            return None
        strength = self.nudging * (progress - self.nudging_from) / (1 - self.nudging_from)
        return proposals.nudge(transition.tangent(), transition.innovations, strength)

    def propose(self, transition: Transition, log_weights: np.ndarray) -> proposals.Draw:
        s, normal = transition.tangent(), transition.normal("proposal")
        if not s.any():  # no move can change the fit, so none can level the weights
            return normal, -proposals.half_square(normal)
        uniform = transition.uniform("jitter", transition.shape[1] + 1)
        noise, log_density = proposals.jitter(_JITTER, transition.normal("jitter's tail"), uniform)
        # Moves that the observations do not see are drawn as model error, and so cost no weight.
        free, with_noise = proposals.unseen(s, np.stack([normal, normal + noise]))
        misfit = None if transition.linear else lambda z: transition.misfit(free + z)
        z = proposals.equivalent_weights(
            s, transition.innovations, log_weights, self.retain, misfit
        )
        return free + z + noise, log_density - proposals.half_square(with_noise)
