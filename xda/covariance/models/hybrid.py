"""A weighted sum of covariances."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from xda.covariance.models.base import Covariance, Nominal, Root, check_is_covariance
from xda.grid.layout import Arrays
from xda.grid.vector import StateVector


@dataclass(frozen=True, eq=False)
class HybridCovariance(Covariance):
    """B = weights[0] covariances[0] + weights[1] covariances[1] + ...

    Args:
        covariances: Usually a `SpatialCovariance` and an `EnsembleCovariance`.
        weights: One for each. They multiply variances, and need not add up to 1.
    """

    covariances: Sequence[Covariance]
    weights: Sequence[float]

    def __post_init__(self) -> None:
        if not isinstance(self.covariances, Sequence):
            raise self._refuse("covariances", "a list")
        for covariance in self.covariances:
            check_is_covariance(covariance, "Each of HybridCovariance's covariances")
        weights = list(self.weights) if np.iterable(self.weights) else []
        numbers = all(isinstance(w, Real) and 0 <= float(w) < math.inf for w in weights)
        if len(weights) != len(self.covariances) or not numbers or not any(weights):
            raise self._refuse("weights", "a number of at least 0 for each covariance, not all 0")

    def _parts(self) -> list[tuple[float, Covariance]]:
        pairs = zip(self.weights, self.covariances, strict=True)
        return [(math.sqrt(weight), covariance) for weight, covariance in pairs if weight]

    def resolve(
        self, vector: StateVector, valid: np.ndarray | None = None, state: Arrays | None = None
    ) -> Root:
        parts = [(scale, part.resolve(vector, valid, state)) for scale, part in self._parts()]
        # The same object while its parts are, so that OI can keep what it made of it.
        if (known := self.__dict__.get("_resolved")) is None or known.parts != parts:
            known = self.__dict__["_resolved"] = StackedRoot(parts)
        return known

    def nominal(self, vector: StateVector) -> Nominal:
        return [
            (term, {name: scale * values for name, values in factors.items()})
            for scale, part in self._parts()
            for term, factors in part.nominal(vector)
        ]


class StackedRoot(Root):
    """U = [s1 U1, s2 U2, ...], from pairs of a scale and a root."""

    def __init__(self, parts: list[tuple[float, Root]]) -> None:
        self.parts, self._edges = parts, np.cumsum([root.size for _, root in parts])
        self.size, self.state_size = int(self._edges[-1]), parts[0][1].state_size

    def _apply(self, v: np.ndarray) -> np.ndarray:
        pairs = zip(self.parts, np.split(v, self._edges[:-1]), strict=True)
        return np.sum([scale * root.apply(own) for (scale, root), own in pairs], axis=0)

    def _adjoint(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([root.adjoint(scale * x) for scale, root in self.parts])
