"""Inflation as it enters an analysis, beyond what happens within each block."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property, reduce
from typing import cast

import xarray as xr

from xda.covariance.inflation import AdaptiveInflation, AdditiveInflation, Inflation, Pointwise
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.update import in_every_block, update_state
from xda.engine.blocks.variable import Block, VariableSettings
from xda.engine.inflation.adaptive import CARRIED, current_factors, next_factors
from xda.engine.inflation.additive import additive_noise, require_variables
from xda.engine.observed.forms import forms_of, with_forms
from xda.engine.observed.samples import SampleVariable, sample_settings
from xda.engine.step import Companion, Outcome, Step
from xda.errors import SettingsError
from xda.grid.gather import read_again
from xda.grid.layout import Arrays
from xda.grid.tasks import Result
from xda.obs.sample import Sample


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
        self._factors: dict[int, dict[str, xr.Variable]] = {}  # by position in the list
        if keys := {key for each in inflations for entry in each.entries for key in entry.keys}:
            require_variables(step, keys, "inflation")
        varying = [i for i in inflations if isinstance(i, AdditiveInflation | AdaptiveInflation)]
        if not varying:
            return
        fixed = [piece.quantity for piece in step.plan.pieces if not piece.source.follows_state]
        for inflation in varying:
            if fixed and inflation.acts_on_prior:
                raise SettingsError(
                    f"{type(inflation).__name__} changes the prior, which the H(x) given for "
                    f"{fixed[0]!r} cannot follow. Give an operator, or inflate the posterior."
                )
        for position, each in enumerate(inflations):
            if isinstance(each, AdaptiveInflation):
                self._factors[position] = current_factors(step, each, reach)
        adapted = [name for factors in self._factors.values() for name in factors]
        if len(set(adapted)) < len(adapted):
            raise SettingsError("A list of inflations can hold only one AdaptiveInflation.")
        self.on_state = self._resolved()
        self.on_samples = tuple(i for i in self.on_state if not isinstance(i, Pointwise))

    def observe(self, adaptive: bool = True) -> list[Result]:
        """H of the prior after its inflation, or after all but the `adaptive` one, by piece."""
        step = self._step
        arrays = self.observed_prior if adaptive and step.setup.log else self._prior(adaptive)
        samples = self.with_forms(step.observe(arrays))
        before = tuple(each for each in self.on_samples if each.acts_on_prior)
        for index, piece in enumerate(step.plan.pieces):
            if before and piece.source.lacks_inflation:
                settings = sample_settings(step, piece, before, bounded=False)
                samples[index] = step.tasks.call(inflate_sample, samples[index], settings)
        return samples

    def with_forms(self, samples: list[Result]) -> list[Result]:
        return with_forms(self._step, samples, self._forms)

    @cached_property
    def observed_prior(self) -> Arrays:
        """What H reads. It is kept only for logarithms, which read it again."""
        return self._prior(adaptive=True)

    @cached_property
    def _forms(self) -> dict[int, Result]:
        return forms_of(self._step)

    def _prior(self, adaptive: bool) -> Arrays:
        step, inflations = self._step.trajectory or self._step, self.on_state
        prior, wanted = step.prior, step.plan.depends_on
        if step.tasks.lazy:
            # Read and drawn again, or the state and its noise would stay in memory for the update.
            names = step.setup.layout.floating if wanted is None else wanted
            prior = prior.replace({name: read_again(prior[name]) for name in names})
            inflations = self._resolved()
        if not adaptive:
            inflations = tuple(i for i in inflations if not isinstance(i, Pointwise) or i.additive)
        return inflated(step, prior, inflations, wanted)

    def learn(self, outcome: Outcome, departures: list[Result]) -> Outcome:
        """The outcome with the next adaptive factors, from Departures that are not whitened."""
        if not any(self._factors.values()):
            return outcome
        samples, parts = self.observe(adaptive=False), []
        for position, factors in self._factors.items():
            settings = cast(AdaptiveInflation, self._given[position])
            parts.append(
                next_factors(self._step, settings, factors, samples, departures, self._reach)
            )
        new = reduce(xr.Dataset.assign, (part.data_vars for part in parts[1:]), parts[0])
        return replace(
            outcome,
            carry=outcome.carry | {CARRIED: new},
            series=outcome.series | {"inflation": new},
        )

    def _resolved(self) -> tuple[Inflation, ...]:
        step, resolved = self._step, list(self._given)
        for position, each in enumerate(self._given):
            if isinstance(each, AdaptiveInflation):
                factors = self._factors[position]
                resolved[position] = Pointwise(False, factors, "prior", capped=each.capped)
            elif isinstance(each, AdditiveInflation):
                earlier = sum(
                    isinstance(other, AdditiveInflation) and other.entries == each.entries
                    for other in self._given[:position]
                )
                noise = additive_noise(step, each, self._seed, earlier)
                unobserved = each.acts_unobserved(step.cycle is not None)
                resolved[position] = Pointwise(
                    True, noise, each.when, unobserved, capped=each.capped
                )
        return tuple(resolved)


def inflated(
    step: Step,
    arrays: Arrays,
    inflations: tuple[Inflation, ...],
    only: Collection[str] | None = None,
) -> Arrays:
    """The analysed and observed variables, or `only` some, after the inflations of the prior."""
    before = tuple(inflation for inflation in inflations if inflation.acts_on_prior)
    if not before:
        return arrays
    variables = [*step.setup.analysed, *step.setup.only_observed(step.table)]
    chosen = [name for name in variables if only is None or name in only]
    state = Companion(arrays, before, bounded=False, only=chosen)
    return update_state(step, state, in_every_block(step, _reach_all)).state


def _reach_all(block: Block) -> None:
    for variable in block.variables:
        variable.reached[:] = True


def inflate_sample(sample: Sample, settings: VariableSettings) -> Sample:
    observed = SampleVariable(sample, settings)
    variable = observed.open()
    variable.reached[:] = True
    return replace(sample, values=observed.close(variable))
