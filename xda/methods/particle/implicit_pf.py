"""The implicit particle filter (Chorin, Morzfeld and Tu 2010)."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from xda.errors import StateError
from xda.kernels.particle import proposals
from xda.methods.particle.proposal import ProposalFilter
from xda.methods.particle.transition import Transition

LARGEST_JACOBIANS = 25_000_000  # values over all particles: 200 MB, of which several are held


@dataclass(frozen=True)
class ImplicitPF(ProposalFilter):
    """A particle filter that draws each particle around the mode of its own posterior.

    For interpolated observations this is the optimal proposal, in closed form. With operators the
    mode is found by minimisation, and a random map takes a normal draw to a point of like cost.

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
        iterations: The most Gauss-Newton steps. Too few make the weights uneven, but not wrong.
        defensive: With operators, the share of draws that ignore the observations. It bounds
            the weights where a particle's posterior has several modes or wide tails.
    """

    _: KW_ONLY
    iterations: int = 10
    defensive: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("iterations")
        self._check_number("defensive", high=0.5)

    def require_small(self, transition: Transition, observations: int) -> None:
        super().require_small(transition, observations)
        members, rank = transition.shape
        size = members * rank * max(rank, observations)
        if size > LARGEST_JACOBIANS and not transition.linear:
            raise StateError(
                f"With operators, ImplicitPF keeps a Jacobian for each particle: {size:,} values "
                f"here, where the limit is {LARGEST_JACOBIANS:,}. Use fewer particles, variables "
                "or observations, or xda.WEnKF."
            )

    def propose(self, transition: Transition, log_weights: np.ndarray) -> proposals.Draw:
        normal = transition.normal("proposal")
        if transition.linear:
            return proposals.optimal(transition.tangent(), transition.innovations, normal)
        mode, hessian = proposals.minimise(transition.misfit, transition.shape, self.iterations)
        uniform = transition.uniform("defence", 1)[:, 0]
        return proposals.implicit(transition.misfit, mode, hessian, normal, uniform, self.defensive)
