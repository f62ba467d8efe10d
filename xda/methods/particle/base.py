"""What particle methods share: weighing members, resampling them, and reporting on both.

A particle is a member of the whole state, so the components of a tree share their weights and
their parents. A method's `assimilate_all` is, in short:

    observed = ObservedParticles(steps)
    return self.outcomes(steps, observed, self.select(steps, observed.log_likelihood()))
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.engine.draws import Draws
from xda.engine.method import Checkpoint, Method
from xda.engine.moments import LOG_WEIGHT, log_weights, with_log_weights
from xda.engine.request import Request
from xda.engine.step import Outcomes, Step, Steps
from xda.engine.window import Window
from xda.errors import ObservationError, StateError
from xda.grid.components import Components, naming_component
from xda.grid.labels import member_dimension
from xda.grid.layout import Arrays
from xda.kernels.particle.resampling import SCHEMES, Scheme, effective_size, normalised, resample
from xda.methods.particle.jitter import parting
from xda.methods.particle.observed import ObservedParticles
from xda.methods.particle.resampling import Resampling, Shift, resampled

_CYCLING_JITTER = 1.5


class ParticleMethod(Method):
    """A method with weighted members. Subclasses are dataclasses with some of these fields."""

    seed: int = 0
    resampling: Scheme = "systematic"
    threshold: float = 0.5
    jitter: float | None = None
    regularization: float | None = None

    respects_weights = True
    selects_members = True

    def __post_init__(self) -> None:
        self._check_integer("seed", 0)
        self._check_choice("resampling", *SCHEMES)
        self._check_number("threshold", 0, 1)
        for name in ("jitter", "regularization"):
            if getattr(self, name) is not None:
                self._check_number(name)

    def check(self, request: Request) -> None:
        super().check(request)
        request.require_paired_members(type(self).__name__)
        (first, ours), *others = ((n, log_weights(s)) for n, s in request.states.items())
        for name, theirs in others:
            if not np.array_equal(ours, theirs):  # type: ignore[arg-type]
                raise StateError(
                    f"A particle has one weight, but {first!r} and {name!r} differ in "
                    f"{LOG_WEIGHT}. Make it a coordinate of the tree's root."
                )

    def begin(self, window: Window, initial: Components) -> Checkpoint:
        return super().begin(window, {name: _weighted(state) for name, state in initial.items()})

    def observe(self, steps: Steps) -> ObservedParticles:
        _first(steps).require_ensemble(self)
        return ObservedParticles(steps)

    def draws(self, steps: Steps) -> Draws:
        return _first(steps).draws(self.seed)

    def select(
        self, steps: Steps, increments: np.ndarray, residuals: np.ndarray | None = None
    ) -> Resampling:
        """Add `increments` (N,) to the prior's log weights, and resample if they grow uneven.

        `residuals` (p, N) are the whitened ones of the members, if the errors are Gaussian.
        """
        total = prior_log_weights(steps) + increments
        if not np.isfinite(total.max()):
            raise ObservationError(
                f"{_when(steps)}no particle can have given these observations: every weight is "
                "zero or undefined. Check their values and errors, or use a likelihood with wider "
                "tails."
            )
        total, members = normalised(total), len(total)
        size = effective_size(total)
        if size >= self.threshold * members:
            return Resampling(total, size)
        parents = self.parents(steps, total)
        shifts = self.parting(steps, parents, total, residuals)
        return Resampling(np.full(members, -np.log(members)), size, parents, shifts)

    def parents(self, steps: Steps, log_weights: np.ndarray) -> np.ndarray:
        rng = self.draws(steps).generator("resampling")
        return resample(np.exp(normalised(log_weights)), self.resampling, rng)

    def parting(
        self,
        steps: Steps,
        parents: np.ndarray,
        log_weights: np.ndarray,
        residuals: np.ndarray | None,
    ) -> tuple[Shift, ...]:
        """What `jitter` and `regularization` do to members that were resampled by these weights."""
        neutral, widening = self.jitter, self.regularization
        # Jitter serves the next forecast; a single analysis it only blurs.
        if neutral is None and widening is None and _first(steps).cycle is not None:
            neutral = _CYCLING_JITTER
        if not neutral and not widening:
            return ()
        fields = [field for step in steps.values() if not step.idle for field in step.setup.fields]
        values = sum(math.prod(field.shape) for field in fields)
        scott = len(parents) ** (-1 / (values + 4))
        bandwidths = scott * (neutral or 0.0), scott * (widening or 0.0)
        rng = self.draws(steps).generator("jitter")
        return parting(parents, log_weights, *bandwidths, rng, residuals)

    def outcomes(
        self,
        steps: Steps,
        observed: ObservedParticles,
        chosen: Resampling,
        proposed: Mapping[str, Arrays] | None = None,
        **diagnostics: float,
    ) -> Outcomes:
        """Carry out a Resampling in every component: on the prior, or on `proposed` particles."""
        self._report_collapse(steps, chosen.effective_size)
        joint = {
            "effective_sample_size": chosen.effective_size,
            "resampled": float(chosen.parents is not None),
            **diagnostics,
        }
        outcomes = {}
        for name, step in steps.items():
            with naming_component(name):
                own = resampled(step, observed.components[name], chosen, (proposed or {}).get(name))
            outcomes[name] = replace(own, joint_diagnostics=joint)
        return outcomes

    def _report_collapse(self, steps: Steps, size: float) -> None:
        setup = _first(steps).setup
        if size < min(2, 1 + 0.1 * (setup.layout.members - 1)):
            message = (
                f"{_when(steps)}the weights of {type(self).__name__} collapsed: "
                f"{setup.layout.members} particles count for {size:.2f}. If "
                "`effective_sample_size` is often so low, use more particles, fewer observations "
                "at a time, a heavy-tailed likelihood or LocalPF."
            )
            setup.warn_once("collapse", message)


def prior_log_weights(steps: Steps) -> np.ndarray:
    return _log_weights(_first(steps).prior.dataset)


def _first(steps: Steps) -> Step:
    """For what all components share: their members, weights, cycle and time."""
    return next(iter(steps.values()))


def _log_weights(state: xr.Dataset) -> np.ndarray:
    given, members = log_weights(state), state.sizes[member_dimension(state)]
    return np.full(members, -np.log(members)) if given is None else given


def _weighted(state: xr.Dataset) -> xr.Dataset:
    member = member_dimension(state)
    if member is None or not state.sizes[member]:
        return state  # the analysis says what is wrong
    return with_log_weights(state, _log_weights(state))


def _when(steps: Steps) -> str:
    step = _first(steps)
    return "In this analysis " if step.cycle is None else f"At {step.time}, "
