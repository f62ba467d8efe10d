"""Particle filters that draw the model error themselves, with an eye on the observations."""

import math
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.random_fields import RandomField
from xda.engine.blocks.values import COUNTS
from xda.engine.method import Outcome
from xda.engine.moments import log_weights
from xda.engine.step import Setup, Step
from xda.engine.window import Forecast, Window
from xda.errors import SettingsError, StateError
from xda.grid.labels import holds_dates
from xda.grid.layout import Arrays
from xda.grid.tasks import Tasks
from xda.grid.times import duration
from xda.grid.units import split_amount
from xda.grid.vector import StateVector
from xda.kernels import random
from xda.kernels.particle import proposals
from xda.kernels.particle.resampling import Scheme
from xda.methods.kalman.estimate import (
    CovarianceLike,
    check_covariance,
    require_small,
    root_of,
    vector_of,
)
from xda.methods.kalman.propagation import forecast_state
from xda.methods.particle.base import Evidence, ParticleMethod
from xda.methods.particle.transition import Transition
from xda.models.error.noise import AdditiveNoise, without_noise
from xda.obs.linear import is_interpolation

MOST_OBSERVATIONS = 5000  # in one window; a dense matrix over them then takes 200 MB
_UPDATED = list(COUNTS).index("updated")


@dataclass(frozen=True)
class ProposalFilter(ParticleMethod):
    """Subclasses define `propose` for a window's last sub-step, and may `drift` in the others."""

    model_error: CovarianceLike = None
    _: KW_ONLY
    model_error_per: float | str | None = None
    every: float | str | None = None
    threshold: float = 0.5
    resampling: Scheme = "systematic"
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model_error is None:
            raise SettingsError(
                f"{type(self).__name__} needs model error, which it draws and weighs itself. Give "
                "its covariance as model_error=, also if the model is wrapped in AdditiveNoise. "
                "For a deterministic model, use xda.ParticleFilter."
            )
        check_covariance(self.model_error, f"{type(self).__name__}: model_error")
        for name in ("model_error_per", "every"):
            if getattr(self, name) is not None and not split_amount(getattr(self, name))[0] > 0:
                raise self._refuse(name, "a positive length of time")

    @property
    def unsupported(self) -> Collection[str]:
        # A clamped or transformed move no longer has the density that weighs it.
        return ("hx", "log", "bounds")

    def drift(self, transition: Transition, progress: float) -> np.ndarray | None:
        """The mean move (N, r) of an earlier sub-step, which ends this far through the window."""
        return None

    def propose(self, transition: Transition, log_weights: np.ndarray) -> proposals.Draw:
        """The last moves (N, r) and their log density (N,), given the weights so far."""
        raise NotImplementedError

    def require_small(self, step: Step, rank: int, linear: bool) -> None:
        if len(step.table) > MOST_OBSERVATIONS:
            raise StateError(
                f"{type(self).__name__} takes at most {MOST_OBSERVATIONS:,} observations at a "
                f"time, not {len(step.table):,}. Thin them, or use xda.LocalPF or xda.LETKF."
            )

    def begin(self, window: Window, initial: xr.Dataset) -> dict[str, xr.Dataset]:
        step = window.step(Forecast(initial))
        vector = vector_of(step.setup)
        self._check(step, vector)
        # Variables that the model adds later are diagnosed, and get no noise.
        perturbed = xr.Dataset(coords={"variable": list(vector.slices)})
        return super().begin(window, initial.compute()) | {"perturbed": perturbed}

    def advance(self, window: Window, state: xr.Dataset) -> tuple[Step, Outcome]:
        names = tuple(map(str, window.carry["perturbed"].variables["variable"].values))
        spans, scale, done = self._sub_steps(window), self._scale(window), 0.0
        step = window.step(Forecast(state))
        self._check(step, vector_of(step.setup, names))
        member, gained = step.setup.layout.member, np.zeros(step.setup.layout.members)
        for number, (start, end, share) in enumerate(spans, 1):
            output = forecast_state(replace(window, start=start, end=end), state)
            if output.sizes[member] != len(gained):  # the model has dropped failed members
                gained = gained[state.indexes[member].get_indexer(output.indexes[member])]
            for name in names:  # a matrix Q follows the order of dimensions
                if output.variables[name].dims != state.variables[name].dims:
                    output = output.assign({name: output[name].transpose(*state[name].dims)})
            step = window.step(Forecast(output))
            transition = self._transition(step, vector_of(step.setup, names), scale * share, number)
            if number < len(spans):
                done += share
                noise, drift = transition.normal("model error"), self.drift(transition, done)
                z = noise if drift is None else noise + drift
                gained += proposals.half_square(noise) - proposals.half_square(z)
                state = transition.moved(z).dataset
        prior, outcome = self._last(transition, gained)
        return prior, replace(outcome, carry={"perturbed": window.carry["perturbed"]})

    def assimilate(self, step: Step) -> Outcome:
        """The prior is the deterministic forecast, to which all of Q is added in one step."""
        for name in ("model_error_per", "every"):
            if getattr(self, name) is not None:
                raise self._refuse(name, "left out of a single analysis, which has no window")
        vector, given = vector_of(step.setup), step.prior.dataset
        self._check(step, vector)
        loaded = given.compute()
        setup = Setup(loaded, step.table.columns, step.setup.options)
        own = replace(Step.of(setup, loaded, step.table), cycle=step.cycle, time=step.time)
        transition = self._transition(own, vector_of(setup), 1.0, 1)
        _, outcome = self._last(transition, np.zeros(setup.layout.members))
        posterior = outcome.posterior.dataset.copy()
        for key, old in given.variables.items():
            if old.chunks is not None:
                new = posterior.variables[key]
                new.data = new.chunk(dict(old.chunksizes)).data
        return replace(outcome, posterior=Arrays(step.setup.layout, posterior))

    def _last(self, transition: Transition, gained: np.ndarray) -> tuple[Step, Outcome]:
        """Propose, weigh and resample. What is screened and reported as prior has plain noise."""
        z = transition.normal("model error")
        prior = replace(transition.step, prior=transition.moved(z))
        evidence = Evidence.of(prior)
        transition = replace(transition, screened=evidence.found)
        used = bool(len(transition.rows))
        if used:
            carried = log_weights(prior.prior.dataset)
            z, log_density = self.propose(transition, gained + (0 if carried is None else carried))
            gained = gained - proposals.cost(z, transition.misfit(z)) - log_density
        outcome = self.conclude(prior, evidence, gained, transition.moved(z))
        counts, slices = np.array(outcome.counts), transition.vector.slices
        for index, field in enumerate(prior.setup.fields):
            if used and field.name in slices:
                counts[index, _UPDATED] = transition.valid[slices[field.name]].sum()
        return prior, replace(outcome, counts=counts)

    def _transition(self, step: Step, vector: StateVector, share: float, number: int) -> Transition:
        key = random.key(self.seed, "proposal", step.cycle, number)
        root = self._root(vector) * math.sqrt(share)
        return Transition(replace(step, tasks=Tasks()), vector, root, key)

    def _check(self, step: Step, vector: StateVector) -> None:
        step.require_ensemble(self)
        require_small(vector, type(self).__name__)
        self.require_small(step, len(self._root(vector)), is_interpolation(step.plan, vector))

    def _root(self, vector: StateVector) -> np.ndarray:
        label = f"{type(self).__name__}: model_error"
        root = root_of(self.model_error, vector, label)
        if not len(root):
            raise SettingsError(f"{label} is zero. Without model error, use xda.ParticleFilter.")
        return root

    def _scale(self, window: Window) -> float:
        """This window's Q over `model_error`."""
        if self.model_error_per is None:
            return 1.0
        return window.length / duration(self.model_error_per, holds_dates(np.asarray(window.start)))

    def _sub_steps(self, window: Window) -> list[tuple[Any, Any, float]]:
        """Each one's start, end and share of the window, cut as a noise wrapper cuts them."""
        model, every = window.coupling.model, self.every
        if every is None and without_noise(model) is not model:
            every = getattr(model, "every", None)
        spans = AdditiveNoise(model, RandomField(0.0), every=every).steps(window.start, window.end)
        total = sum(share for *_, share in spans)
        return [(start, end, share / total) for start, end, share in spans]
