"""Inflation as it enters an analysis, beyond what happens within each block."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from xda.covariance.inflation import AdaptiveInflation, AdditiveInflation, Inflation, Pointwise
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.update import in_every_block, update_state
from xda.engine.blocks.variable import Block
from xda.engine.inflation.adaptive import CARRIED, current_factors, next_factors
from xda.engine.inflation.additive import perturbations
from xda.engine.step import Companion, Outcome, Step
from xda.errors import SettingsError
from xda.grid.gather import read_again
from xda.grid.layout import Arrays
from xda.grid.tasks import Result
from xda.obs.interpolation import Sample


class ResolvedInflation:
    """A method's inflations within one analysis, with their noise drawn and their factors found.

    Attributes:
        on_state: What `update_state` takes.
        on_samples: What applies to an ensemble at observations, which has no grid.
    """

    def __init__(
        self, step: Step, inflations: tuple[Inflation, ...], seed: int, reach: Reach | None
    ) -> None:
        self._step, self._given, self._seed, self._reach = step, inflations, seed, reach
        self.on_state = self.on_samples = inflations
        self._adaptive = [i for i in inflations if isinstance(i, AdaptiveInflation)]
        varying = [i for i in inflations if isinstance(i, AdditiveInflation | AdaptiveInflation)]
        if not varying:
            return
        if len(self._adaptive) > 1:
            raise SettingsError("A list of inflations can hold only one AdaptiveInflation.")
        fixed = [piece.quantity for piece in step.plan.pieces if not piece.source.follows_state]
        for inflation in varying:
            if fixed and inflation.acts_on_prior:
                raise SettingsError(
                    f"{type(inflation).__name__} changes the prior, which the H(x) given for "
                    f"{fixed[0]!r} cannot follow. Give an operator, or inflate the posterior."
                )
        self._factors = current_factors(step, self._adaptive[0], reach) if self._adaptive else {}
        self.on_state = self._resolved()
        self.on_samples = tuple(i for i in self.on_state if not isinstance(i, Pointwise))

    def observe(self, adaptive: bool = True) -> list[Result]:
        """H of the prior after its inflation, or after all but the `adaptive` one, by piece."""
        step, inflations = self._step.trajectory or self._step, self.on_state
        prior, wanted = step.prior, step.plan.variables
        if step.tasks.lazy:
            # Read and drawn again, or the state and its noise would stay in memory for the update.
            names = step.setup.layout.floating if wanted is None else wanted
            prior = prior.replace({name: read_again(prior[name]) for name in names})
            inflations = self._resolved()
        if not adaptive:
            inflations = tuple(i for i in inflations if not isinstance(i, Pointwise) or i.additive)
        before = tuple(inflation for inflation in inflations if inflation.acts_on_prior)
        samples = step.observe(inflated(step, prior, before, wanted))
        for index, piece in enumerate(step.plan.pieces):
            if before and not piece.source.follows_state:
                samples[index] = step.tasks.call(inflate_sample, samples[index], before)
        return samples

    def learn(self, outcome: Outcome, departures: list[Result]) -> Outcome:
        """The outcome with the next adaptive factors, from Departures that are not whitened."""
        if not self._adaptive:
            return outcome
        samples = self.observe(adaptive=False)
        new = next_factors(
            self._step, self._adaptive[0], self._factors, samples, departures, self._reach
        )
        return replace(
            outcome,
            carry=outcome.carry | {CARRIED: new},
            series=outcome.series | {"inflation": new},
        )

    def _resolved(self) -> tuple[Inflation, ...]:
        step, resolved = self._step, list(self._given)
        for position, each in enumerate(self._given):
            if isinstance(each, AdaptiveInflation):
                resolved[position] = Pointwise(additive=False, fields=self._factors, when="prior")
            elif isinstance(each, AdditiveInflation):
                earlier = sum(isinstance(i, AdditiveInflation) for i in self._given[:position])
                noise = perturbations(step, each, self._seed, earlier)
                unobserved = each.acts_unobserved(step.cycle is not None)
                resolved[position] = Pointwise(
                    additive=True, fields=noise, when=each.when, everywhere=unobserved
                )
        return tuple(resolved)


def inflated(
    step: Step,
    arrays: Arrays,
    inflations: tuple[Inflation, ...],
    only: Collection[str] | None = None,
) -> Arrays:
    """The analysed variables, or `only` some, after those of `inflations` that act on the prior."""
    before = tuple(inflation for inflation in inflations if inflation.acts_on_prior)
    if not before:
        return arrays
    state = Companion(arrays, before, bounded=False)
    return update_state(step, state, in_every_block(step, _reach_all), only=only).state


def _reach_all(block: Block) -> None:
    for variable in block.variables:
        variable.reached[:] = True


def inflate_sample(sample: Sample, inflations: tuple[Inflation, ...]) -> Sample:
    values = sample.values.T.copy()
    for inflation in inflations:
        inflation.inflate(values, values)
    return Sample(np.ascontiguousarray(values.T), sample.status)
