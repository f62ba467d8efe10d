"""Inflation: restoring the spread that a small ensemble loses.

Each kind acts in place on float64 values whose first axis counts members.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from xda.errors import SettingsError
from xda.settings import Settings


class Inflation(Settings):
    """A change to the anomalies, before the analysis or after it."""

    @property
    def acts_on_prior(self) -> bool:
        return False

    def acts_unobserved(self, cycling: bool) -> bool:
        """Whether it also changes points that no observation reaches."""
        return False

    def inflate(self, values: np.ndarray, prior: np.ndarray) -> None:
        """Inflate `values`. After the analysis, `prior` is the ensemble that went into it."""
        raise SettingsError(
            f"This method does not support {type(self).__name__}. Use another inflation, or a "
            "method such as xda.LETKF."
        )


@dataclass(frozen=True)
class MultiplicativeInflation(Inflation):
    """Multiply the anomalies by `factor`, and so the variance by its square.

    Args:
        factor: What the anomalies are multiplied by.
        when: Inflate the "prior" or the "posterior".
        everywhere: Whether points that no observation reaches are inflated too. By default they
            are in `analyze`, but not in `cycle`, where nothing would check their growth.
    """

    factor: float
    when: Literal["prior", "posterior"] = "prior"
    everywhere: bool | None = None

    def __post_init__(self) -> None:
        self._check_number("factor", above=True)
        self._check_choice("when", "prior", "posterior")
        self._check_choice("everywhere", None, True, False)

    @property
    def acts_on_prior(self) -> bool:
        return self.when == "prior"

    def acts_unobserved(self, cycling: bool) -> bool:
        return not cycling if self.everywhere is None else self.everywhere

    def inflate(self, values: np.ndarray, prior: np.ndarray) -> None:
        values += (self.factor - 1) * anomalies(values)


@dataclass(frozen=True)
class RTPS(Inflation):
    """Relaxation to prior spread: `alpha` of the spread that the analysis removed is put back."""

    alpha: float

    def __post_init__(self) -> None:
        self._check_number("alpha", 0, 2)

    def inflate(self, values: np.ndarray, prior: np.ndarray) -> None:
        departures = anomalies(values)
        after, before = _norm(departures), _norm(anomalies(prior))
        lost = np.divide(before - after, after, out=np.zeros_like(after), where=after > 0)
        values += self.alpha * lost * departures


@dataclass(frozen=True)
class RTPP(Inflation):
    """Relaxation to prior perturbations: each anomaly moves `alpha` of the way back."""

    alpha: float

    def __post_init__(self) -> None:
        self._check_number("alpha", 0, 1)

    def inflate(self, values: np.ndarray, prior: np.ndarray) -> None:
        values += self.alpha * (anomalies(prior) - anomalies(values))


Inflations: TypeAlias = Inflation | Sequence[Inflation] | None


def as_inflations(given: Inflations) -> tuple[Inflation, ...]:
    if given is None:
        return ()
    each = tuple(given) if isinstance(given, list | tuple) else (given,)
    for inflation in each:
        if not isinstance(inflation, Inflation):
            raise SettingsError(
                "inflation must be one such as xda.MultiplicativeInflation(1.05) or "
                f"xda.RTPS(0.9), or a list of them, not {inflation!r}."
            )
    return each


def anomalies(values: np.ndarray) -> np.ndarray:
    """Departures from the mean along the first axis; exactly zero where all members agree."""
    shifted = values - values[0]
    shifted -= shifted.sum(axis=0) / len(values)
    return shifted


def _norm(departures: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("i...,i...->...", departures, departures))
