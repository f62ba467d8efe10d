"""The particles against the observations of all components.

H(x) is computed at once, even for a lazy prior, since the weights decide whose restart each member
takes. The fields stay lazy.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xda.engine.draws import distinct_keys, member_counters, perturbations
from xda.engine.inflation.resolved import ResolvedInflation
from xda.engine.observed.innovations import Departures, compare
from xda.engine.observed.whitening import Decorrelation
from xda.engine.step import Step, Steps
from xda.engine.transform.logarithms import in_logarithms
from xda.grid.components import naming_component
from xda.grid.tasks import Tasks
from xda.methods.particle.likelihood import (
    GaussianLikelihood,
    Likelihood,
    LogDensity,
    residuals,
    user_log_density,
)
from xda.obs.sample import Sample


@dataclass(frozen=True, eq=False)
class ObservedComponent:
    """One component's H(x) and Departures, piece by piece and in memory."""

    step: Step
    samples: list[Sample]
    departures: list[Departures]

    @classmethod
    def of(cls, step: Step) -> "ObservedComponent":
        samples, members = step.observe(), step.setup.layout.members
        if step.tasks.lazy:
            parts = step.tasks.map(_with_status, [(sample, members) for sample in samples])
            whole = np.asarray(step.plan.collect(step.tasks, parts, members + 1))
            each = (whole[piece.rows] for piece in step.plan.pieces)
            samples = [Sample(part[:, :-1], part[:, -1].astype(np.int8)) for part in each]
            step = replace(step, tasks=Tasks())
        return cls(step, samples, compare(step, samples))

    def in_logarithms(self) -> "ObservedComponent":
        """With Departures that a gain can take, where variables are analysed as logarithms."""
        plain = ResolvedInflation(self.step, (), 0, None)
        samples = plain.with_forms(self.samples)
        return replace(
            self, departures=in_logarithms(self.step, plain, samples, self.departures, None)
        )


class ObservedParticles:
    """The p observations that are used, component after component and piece after piece."""

    def __init__(self, steps: Steps) -> None:
        self.components: dict[str, ObservedComponent] = {}
        for name, step in steps.items():
            with naming_component(name):
                self.components[name] = ObservedComponent.of(step)
        self._table, self.members = step.all_observations, step.setup.layout.members
        self._correlation = step.setup.options.error_correlation

    @cached_property
    def residuals(self) -> np.ndarray:
        """R^-1/2 (value - H(x)) (p, N)."""
        parts = [
            residuals(piece)[piece.status == 0]
            for own in self.components.values()
            for piece in own.departures
        ]
        scaled = np.concatenate([np.empty((0, self.members)), *parts])
        return Decorrelation(self._correlation, self._table, self.rows)(scaled)

    @cached_property
    def rows(self) -> np.ndarray:
        """(p,) in the table of all observations."""
        parts = [
            own.step.rows[used_rows(own.step, own.departures)] for own in self.components.values()
        ]
        return np.concatenate(parts)

    def perturbations(self, seed: int, purpose: str) -> np.ndarray:
        """Centred draws (p, N), as the EnKF makes its own."""
        keys = []
        for own in self.components.values():
            of_pieces = own.step.observation_keys(seed, purpose)
            for each, piece in zip(of_pieces, own.departures, strict=True):
                keys.append(distinct_keys(each, piece.status == 0)[piece.status == 0])
        return perturbations(np.concatenate(keys), member_counters(own.step.prior.dataset))

    def log_likelihood(self, likelihood: Likelihood | LogDensity | None = None) -> np.ndarray:
        """Each particle's (N,), up to a constant. The default is Gaussian."""
        likelihood = GaussianLikelihood() if likelihood is None else likelihood
        if isinstance(likelihood, Likelihood):
            return likelihood(self.residuals).sum(axis=0)
        if not len(self.rows):
            return np.zeros(self.members)
        hx = [
            sample.values[piece.status == 0]
            for own in self.components.values()
            for sample, piece in zip(own.samples, own.departures, strict=True)
        ]
        value, error = self._table["value"][self.rows], self._table["error"][self.rows]
        return user_log_density(likelihood, value, np.concatenate(hx), error).sum(axis=0)


def used_rows(step: Step, departures: list[Departures]) -> np.ndarray:
    """The rows of a step's table that are used, in the order of its pieces."""
    pairs = zip(step.plan.pieces, departures, strict=True)
    return np.concatenate(
        [np.empty(0, int), *(piece.rows[own.status == 0] for piece, own in pairs)]
    )


def _with_status(sample: Sample, members: int) -> np.ndarray:
    values = np.broadcast_to(sample.values, (len(sample.values), members))
    return np.column_stack([values, sample.status])
