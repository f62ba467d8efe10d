"""Inflation: restoring the spread that a small ensemble loses.

Each kind acts in place on float64 values whose first axis counts members.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from xda.covariance.random_fields import RandomField
from xda.errors import SettingsError
from xda.settings import Settings


class Inflation(Settings):
    """A change to the anomalies, before the analysis or after it."""

    when: Literal["prior", "posterior"] = "posterior"
    everywhere: bool | None = False

    def __post_init__(self) -> None:
        self._check_choice("when", "prior", "posterior")
        self._check_choice("everywhere", None, True, False)

    @property
    def acts_on_prior(self) -> bool:
        return self.when == "prior"

    def acts_unobserved(self, cycling: bool) -> bool:
        """Whether it also changes points that no observation reaches."""
        return not cycling if self.everywhere is None else self.everywhere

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
        super().__post_init__()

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


@dataclass(frozen=True)
class AdditiveInflation(Inflation):
    """Add new perturbations in every analysis. They are centred, so the mean is unchanged.

    Args:
        noise: A `RandomField`; the standard deviation of white noise, or one by variable; or a
            static ensemble or a history, of which each member gets a state drawn at random.
            A variable that is analysed as its logarithm gets the noise in its logarithm.
        when: Perturb the "prior" or the "posterior".
        scale: Multiplies the perturbations.
        everywhere: Whether points that no observation reaches are perturbed too. By default they
            are in `analyze`, but not in `cycle`, where nothing would check their growth.
        seed: With the time and the member, it decides the noise. By default, the method's.
    """

    noise: RandomField | float | Mapping[str, float] | xr.Dataset | xr.DataArray
    when: Literal["prior", "posterior"] = "prior"
    scale: float = 1.0
    everywhere: bool | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("scale", above=True)
        self._check_integer("seed", 0, optional=True)
        try:
            _ = self.random_field
        except SettingsError:
            wanted = "a RandomField, a standard deviation, a static ensemble or a history"
            raise self._refuse("noise", wanted) from None

    @property
    def random_field(self) -> RandomField | None:
        """The noise, unless it is drawn from given states."""
        if isinstance(self.noise, xr.Dataset | xr.DataArray):
            return None
        return self.noise if isinstance(self.noise, RandomField) else RandomField(self.noise)


@dataclass(frozen=True)
class AdaptiveInflation(Inflation):
    """A factor on the prior's anomalies, learnt at each point from innovations (Miyoshi 2011).

    Each analysis applies the factor where observations reach, and updates it for the next one.
    The update is `run["inflation"]` or `analysis.extras["inflation"]`.

    Args:
        initial: The first factor: a number, or an earlier estimate at one time.
        uncertainty: The standard deviation of the factor's square. A larger one adapts faster,
            and is noisier.
        minimum: The least that the factor may become.
        maximum: The most that it may become.
        decay: The share of its distance from 1 that the factor loses in each analysis in which
            no observation reaches it.
    """

    initial: float | xr.Dataset | xr.DataArray = 1.0
    uncertainty: float = 0.1
    minimum: float = 1.0
    maximum: float = 3.0
    decay: float = 0.1
    when = "prior"

    def __post_init__(self) -> None:
        self._check_number("uncertainty", above=True)
        self._check_number("minimum", above=True)
        self._check_number("maximum", self.minimum)
        self._check_number("decay", 0, 1)
        if not isinstance(self.initial, xr.Dataset | xr.DataArray):
            self._check_number("initial", self.minimum, self.maximum)


@dataclass(frozen=True, eq=False)
class Pointwise(Inflation):
    """An additive or adaptive inflation within one analysis, or within one block of one variable.

    Attributes:
        additive: Whether its values are perturbations; else they are factors.
        fields: Its perturbations or factors, by variable. A task never gets these.
        part: A block of them, which broadcasts against the block's values; None to do nothing.
    """

    additive: bool
    fields: Mapping[str, xr.Variable]
    when: Literal["prior", "posterior"] = "posterior"
    everywhere: bool | None = False
    part: np.ndarray | None = None

    def within(self, part: np.ndarray | None) -> "Pointwise":
        return Pointwise(self.additive, {}, self.when, self.everywhere, part)

    def inflate(self, values: np.ndarray, prior: np.ndarray) -> None:
        if self.part is not None:
            values += self.part if self.additive else (self.part - 1) * anomalies(values)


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
