"""Hybrid ensemble-variational analysis, with the extended control variable of Lorenc (2003).

With w the weight, B = U U', the taper L L', and X_n(t) a member's anomaly over sqrt(N - 1):

    increment(t) = sqrt(1 - w) U v + sqrt(w) sum over n of X_n(t) * (L a_n)

The controls v and a_n hold through the window, so the members' trajectories replace the adjoint.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from xda.covariance.inflation import anomalies
from xda.covariance.localization import Localization, Taper
from xda.covariance.models.base import Covariance, Root, check_is_covariance
from xda.covariance.models.ensemble import EnsembleCovariance, Localizer, check_tapers
from xda.covariance.models.hybrid import StackedRoot
from xda.engine.explicit.covariances import vector_of
from xda.engine.inflation.resolved import inflated
from xda.engine.method import Method
from xda.engine.step import Outcome, Step
from xda.engine.transform.method import TransformMethod
from xda.grid.vector import StateVector
from xda.methods.ensemble.etkf import LETKF
from xda.methods.variational.base import Variational
from xda.methods.variational.recentring import as_filter, mean_change, recentred, screened
from xda.methods.variational.var3d import FirstGuess


@dataclass(frozen=True)
class EnVar(Variational):
    """Hybrid 3D or 4D ensemble-variational analysis of the mean, with a filter recentred on it.

    It is four-dimensional when the model returns a trajectory, and needs no adjoint. It reads the
    ensemble into memory. `iterations` and the other limits are those of `Var3D`.

    Args:
        covariance: The static part of B. With None, B is the localised ensemble's alone.
        weight: The ensemble's share of the variance, from 0 to 1; by default half, or without a
            static part, all.
        localization: The taper of the ensemble's covariance, as for `EnsembleCovariance`. By
            default that of `method`.
        method: The filter that updates the perturbations; by default `LETKF(localization)`. Its
            inflation of the prior also enters B.
    """

    covariance: Covariance | None = None
    weight: float | None = None
    localization: Taper | Localization | None = None
    method: Method | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.covariance is not None:
            check_is_covariance(self.covariance)
        if self.weight is not None:
            self._check_number("weight", 0, 1)
            if self.covariance is None and self.weight != 1:
                raise self._refuse("weight", "1 unless there is a static covariance")
        _ = self.inner
        check_tapers(self, self._tapers)

    @cached_property
    def inner(self) -> TransformMethod:
        return LETKF(self.localization) if self.method is None else as_filter(self, self.method)

    @property
    def unsupported(self) -> Collection[str]:
        return tuple(dict.fromkeys((*super().unsupported, *self.inner.unsupported)))

    def ensemble_filter(self, component: str) -> TransformMethod:
        return self.inner

    @property
    def _tapers(self) -> Taper | Localization | None:
        return self.inner.localization if self.localization is None else self.localization

    def assimilate(self, step: Step) -> Outcome:
        step.require_ensemble(self)
        own = step.in_memory()
        filtered = self.inner.assimilate(own)
        guess = FirstGuess(screened(own, filtered), self._only_observed(own))
        at_end, throughout = self._roots(own, guess)
        found, first = guess.solve(self, throughout)
        if guess.linear:
            assert first.forward is not None
            after = first.values + first.forward(found.control)
        else:
            after = guess.at(throughout, found.control)[0].values
        increments = guess.vector.unpack(at_end.apply(found.control))
        shifts = {
            name: increments[name] - mean_change(own.prior[name], filtered.posterior[name])
            for name in own.setup.analysed
        }
        filtered = replace(
            filtered,
            results=filtered.results | {"status": found.results["status"]},
            series=filtered.series | found.series,
            diagnostics=filtered.diagnostics | found.diagnostics,
        )
        return recentred(step, own, filtered, shifts, after)

    def _only_observed(self, step: Step) -> list[str]:
        """The unanalysed variables on which the ensemble's part regresses, as the filter does."""
        layout, names = step.setup.layout, step.setup.only_observed(step.table)
        return [n for n in names if self._tapers is None or layout.field(n).grid.positions]

    def _roots(self, step: Step, guess: FirstGuess) -> tuple[Root, Root]:
        """U from one control vector to the window's end, and to all that H reads."""
        vector, valid, trajectory = guess.vector, guess.valid, step.trajectory
        weight = self.weight
        if weight is None:
            weight = 1.0 if self.covariance is None else 0.5
        parts = []
        if weight < 1 and self.covariance is not None:
            analysed = vector_of(step.setup)
            static = self.covariance.resolve(analysed, valid[: analysed.size], guess.step.prior)
            if analysed.size < vector.size:
                static = _Padded(static, vector.size)
            parts.append((math.sqrt(1 - weight), static, guess.held(static)))
        if weight > 0:
            localizer = self._localizer(step, vector)
            end = whole = localizer(self._factors(step, step, vector), valid)
            if trajectory is not None:
                factors = self._factors(step, trajectory, guess.read_vector)
                whole = localizer.along(guess.read_vector)(factors, guess.read_valid)
            parts.append((math.sqrt(weight), end, whole))
        return (
            StackedRoot([(scale, root) for scale, root, _ in parts]),
            StackedRoot([(scale, root) for scale, _, root in parts]),
        )

    def _localizer(self, step: Step, vector: StateVector) -> Localizer:
        cached, build = (
            step.setup.cached,
            partial(EnsembleCovariance, step.prior.dataset, self._tapers),
        )
        tapered = cached(EnsembleCovariance, build, self)  # its members play no part in the taper
        z = tapered.heights(vector, step.prior)
        known = self, vector, *(each.tobytes() for each in z.values())
        return cached(Localizer, partial(tapered.localizer, vector, z), *known)

    def _factors(self, step: Step, source: Step, vector: StateVector) -> dict[str, np.ndarray]:
        """The anomalies of the step or its trajectory, inflated as the filter sees them."""
        prior = inflated(source, source.prior, self.inner.resolved_inflation(step).on_state)
        factors = {}
        with np.errstate(invalid="ignore"):
            for name in vector.slices:
                factors[name] = anomalies(np.asarray(prior[name], float))
                factors[name] /= math.sqrt(vector.layout.members - 1)
        return factors


class _Padded(Root):
    """A root of the leading values of a longer vector, which leaves the others as they are."""

    def __init__(self, root: Root, state_size: int) -> None:
        self.root, self.size, self.state_size = root, root.size, state_size

    def _apply(self, v: np.ndarray) -> np.ndarray:
        return np.pad(self.root.apply(v), ((0, self.state_size - self.root.state_size), (0, 0)))

    def _adjoint(self, x: np.ndarray) -> np.ndarray:
        return self.root.adjoint(x[: self.root.state_size])
