"""Particle filters that draw the model error themselves, with an eye on the observations."""

import math
from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from xda.covariance.random_fields import RandomField
from xda.engine.blocks.variable import UPDATED
from xda.engine.explicit.covariances import (
    CovarianceLike,
    check_covariance,
    require_small,
    root_of,
    vector_of,
)
from xda.engine.explicit.linear import forecast_without_noise, ordered_like
from xda.engine.explicit.model_error import check_model_error_per, error_period
from xda.engine.method import Checkpoint, Method, same_settings
from xda.engine.request import Request
from xda.engine.setup import Setup
from xda.engine.step import Outcome, Outcomes, Step, Steps
from xda.engine.window import Window
from xda.errors import SettingsError, StateError
from xda.grid.components import Components, member_labels, naming_component
from xda.grid.layout import Arrays
from xda.grid.tasks import Tasks
from xda.kernels.particle import proposals
from xda.kernels.particle.resampling import Scheme
from xda.methods.particle.base import ParticleMethod, prior_log_weights
from xda.methods.particle.transition import ComponentTransition, Transition
from xda.models.error.noise import AdditiveNoise, without_noise
from xda.models.forecast import Forecast

MOST_OBSERVATIONS = 5000  # in one window; a dense matrix over them then takes 200 MB


@dataclass(frozen=True)
class ProposalFilter(ParticleMethod):
    """Subclasses define `propose` for a window's last sub-step, and may `drift` in the others."""

    model_error: CovarianceLike | Mapping[str, CovarianceLike] = None
    _: KW_ONLY
    model_error_per: float | str | None = None
    every: float | str | None = None
    threshold: float = 0.5
    resampling: Scheme = "systematic"
    seed: int = 0
    jitter: float | None = None

    # A clamped or transformed move no longer has the density that weighs it.
    unsupported: ClassVar[Collection[str]] = ("hx", "log", "bounds")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model_error is None:
            raise SettingsError(
                f"{type(self).__name__} needs model error, which it draws and weighs itself. Give "
                "its covariance as model_error=, also if the model is wrapped in AdditiveNoise. "
                "For a deterministic model, use xda.ParticleFilter."
            )
        given = self.model_error
        for each in given.values() if isinstance(given, Mapping) else [given]:
            if each is None:
                raise self._refuse("model_error", "a covariance, or 0, for each component")
            check_covariance(each, f"{type(self).__name__}: model_error")
        check_model_error_per(self)
        self._check_duration("every")

    def drift(self, transition: Transition, progress: float) -> np.ndarray | None:
        """The mean move (N, r) of an earlier sub-step, which ends this far through the window."""
        return None

    def propose(self, transition: Transition, log_weights: np.ndarray) -> proposals.Draw:
        """The last moves (N, r) and their log density (N,), given the weights so far."""
        raise NotImplementedError

    def require_small(self, transition: Transition, observations: int) -> None:
        if observations > MOST_OBSERVATIONS:
            raise StateError(
                f"{type(self).__name__} takes at most {MOST_OBSERVATIONS:,} observations at a "
                f"time, not {observations:,}. Thin them, or use xda.LocalPF or xda.LETKF."
            )

    def joined(self, methods: Mapping[str, Method]) -> Method | None:
        if not same_settings(methods.values(), apart_from=["model_error"]):
            return None
        errors = {name: cast(ProposalFilter, own)._error_of(name) for name, own in methods.items()}
        return replace(self, model_error=errors)

    def check(self, request: Request) -> None:
        super().check(request)
        if isinstance(self.model_error, Mapping):
            given, analysed = self.model_error.keys(), request.states.keys() - request.idle
            if not analysed <= given <= request.states.keys():
                raise self._refuse("model_error", "one covariance, or one for each component")

    def begin(self, window: Window, initial: Components) -> Checkpoint:
        steps = window.steps({name: Forecast(state) for name, state in initial.items()})
        self._transition(steps)  # refuses what is faulty before any forecast
        checkpoint = super().begin(window, {name: s.compute() for name, s in initial.items()})
        for name, step in steps.items():
            # Variables that the model adds later are diagnosed, and get no noise.
            names = list(vector_of(step.setup).slices)
            checkpoint[name]["perturbed"] = xr.Dataset(coords={"variable": names})
        return checkpoint

    def advance(self, window: Window, states: Components) -> tuple[Steps, Outcomes]:
        spans, done = self._sub_steps(window), 0.0
        scale = window.length / error_period(self, window)
        members = member_labels(next(iter(states.values())))
        gained = np.zeros(len(members))
        for number, (start, end, share) in enumerate(spans, 1):
            ends = forecast_without_noise(window, states, start, end)
            survivors = member_labels(next(iter(ends.values())))
            if len(survivors) != len(members):  # the model has dropped failed members
                gained, members = gained[pd.Index(members).get_indexer(survivors)], survivors
            forecasts = {
                name: Forecast(ordered_like(state, states[name], _perturbed(window.carry[name])))
                for name, state in ends.items()
            }
            transition = self._transition(window.steps(forecasts), scale * share, number)
            if number < len(spans):
                done += share
                noise, drift = transition.normal("model error"), self.drift(transition, done)
                z = noise if drift is None else noise + drift
                gained += proposals.half_square(noise) - proposals.half_square(z)
                states = {name: moved.dataset for name, moved in transition.moved(z).items()}
        priors, outcomes = self._last(transition, gained)
        return priors, {n: replace(o, carry=dict(window.carry[n])) for n, o in outcomes.items()}

    def assimilate_all(self, steps: Steps) -> Outcomes:
        """The prior is the deterministic forecast, to which all of Q is added in one step."""
        for name in ("model_error_per", "every"):
            if getattr(self, name) is not None:
                raise self._refuse(name, "left out of a single analysis, which has no window")
        self._transition(steps)  # refuses what is too large before it is read
        transition = self._transition({name: _loaded(step) for name, step in steps.items()})
        _, outcomes = self._last(transition, np.zeros(transition.shape[0]))
        return {
            name: replace(outcome, posterior=_chunked_like(outcome.posterior, steps[name].prior))
            for name, outcome in outcomes.items()
        }

    def _last(self, transition: Transition, gained: np.ndarray) -> tuple[Steps, Outcomes]:
        """Propose, weigh and resample. What is screened and reported as prior has plain noise."""
        z, parts = transition.normal("model error"), transition.components
        priors = {n: replace(parts[n].step, prior=x) for n, x in transition.moved(z).items()}
        observed = self.observe(priors)
        parts = {
            name: replace(part, screened=observed.components[name].departures)
            for name, part in parts.items()
        }
        transition = Transition(parts, transition.key)
        residuals = None
        if transition.is_observed:
            z, log_density = self.propose(transition, gained + prior_log_weights(priors))
            misfit = transition.misfit(z)
            gained, residuals = gained - proposals.cost(z, misfit) - log_density, misfit.T
        # Where model error parts the copies in every direction, they need no jitter.
        own = replace(self, jitter=0.0) if self.jitter is None and transition.is_full else self
        if self.threshold and np.isinf(gained).any():
            # Left in, a particle without H(x) would have the next observations flagged for all.
            own = replace(own, threshold=1.0)
        chosen = own.select(priors, gained, residuals)
        outcomes = self.outcomes(priors, observed, chosen, transition.moved(z))
        for name, part in parts.items():
            if transition.is_observed and len(part.root):
                outcomes[name] = replace(outcomes[name], counts=_counted(part, outcomes[name]))
        return priors, outcomes

    def _transition(self, steps: Steps, share: float = 1.0, number: int = 1) -> Transition:
        """The sub-step of this `number`, which gets a `share` of Q."""
        parts, label = {}, f"{type(self).__name__}: model_error"
        for name, step in steps.items():
            with naming_component(name):
                step.require_ensemble(self)
                vector = vector_of(step.setup, _perturbed(step.carry))
                if not step.idle:
                    require_small(vector, type(self).__name__)
                error = 0.0 if step.idle else self._error_of(name)
                root = root_of(error, step.setup, vector, label, step.prior) * math.sqrt(share)
            parts[name] = ComponentTransition(replace(step, tasks=Tasks()), vector, root)
        transition = Transition(parts, self.draws(steps).key("proposal", number))
        if not transition.shape[1]:
            raise SettingsError(f"{label} is zero. Without model error, use xda.ParticleFilter.")
        self.require_small(transition, len(step.all_observations))
        return transition

    def _error_of(self, component: str) -> CovarianceLike:
        given = self.model_error
        return given.get(component) if isinstance(given, Mapping) else given

    def _sub_steps(self, window: Window) -> list[tuple[Any, Any, float]]:
        """Each one's start, end and share of the window, cut as a noise wrapper cuts them."""
        model, every = window.model, self.every
        if every is None and without_noise(model) is not model:
            every = getattr(model, "every", None)
        spans = AdditiveNoise(model, RandomField(0.0), every=every).steps(window.start, window.end)
        total = sum(share for *_, share in spans)
        return [(start, end, share / total) for start, end, share in spans]


def _perturbed(carry: Mapping[str, xr.Dataset]) -> tuple[str, ...]:
    """The variables that get noise in a run; outside one, none are named."""
    if "perturbed" not in carry:
        return ()
    return tuple(map(str, carry["perturbed"].variables["variable"].values))


def _loaded(step: Step) -> Step:
    """In memory and in its own blocks, since the order of the pieces enters a proposal's draws."""
    state = step.prior.dataset.compute()
    return step.with_prior(Setup(state, step.table.columns, step.setup.options), state)


def _counted(part: ComponentTransition, outcome: Outcome) -> np.ndarray:
    """The counts, with every point that the proposal moved as updated."""
    counts, slices = np.array(outcome.counts), part.vector.slices
    for index, name in enumerate(part.step.setup.analysed):
        if name in slices:
            counts[index, UPDATED] = part.valid[slices[name]].sum()
    return counts


def _chunked_like(posterior: Arrays, prior: Arrays) -> Arrays:
    state = posterior.dataset.copy()
    for name, old in prior.dataset.variables.items():
        if old.chunks is not None:
            new = state.variables[name]
            new.data = new.chunk(dict(old.chunksizes)).data
    return Arrays(prior.layout, state)
