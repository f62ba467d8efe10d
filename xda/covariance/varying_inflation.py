"""Inflation that differs from point to point: its settings, and what they become in an analysis."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from xda.covariance.inflation import Inflation, anomalies
from xda.covariance.random_fields import RandomField
from xda.errors import SettingsError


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
        seed: With the cycle and the member, it decides the noise. By default, the method's.
    """

    noise: RandomField | float | Mapping[str, float] | xr.Dataset | xr.DataArray
    when: Literal["prior", "posterior"] = "prior"
    scale: float = 1.0
    everywhere: bool | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        self._check_choice("when", "prior", "posterior")
        self._check_number("scale", above=True)
        self._check_choice("everywhere", None, True, False)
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

    @property
    def acts_on_prior(self) -> bool:
        return self.when == "prior"

    def acts_unobserved(self, cycling: bool) -> bool:
        return not cycling if self.everywhere is None else self.everywhere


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

    def __post_init__(self) -> None:
        self._check_number("uncertainty", above=True)
        self._check_number("minimum", above=True)
        self._check_number("maximum", self.minimum)
        self._check_number("decay", 0, 1)
        if not isinstance(self.initial, xr.Dataset | xr.DataArray):
            self._check_number("initial", self.minimum, self.maximum)

    @property
    def acts_on_prior(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Pointwise(Inflation):
    """One of the above within one analysis, or within one block of one variable.

    Attributes:
        additive: Whether its values are perturbations; else they are factors.
        on_prior: Whether it acts before the analysis.
        unobserved: Whether it acts where no observation reaches.
        fields: Its perturbations or factors, by variable. A task never gets these.
        part: A block of them, which broadcasts against the block's values; None to do nothing.
    """

    additive: bool
    on_prior: bool
    unobserved: bool
    fields: Mapping[str, xr.Variable]
    part: np.ndarray | None = None

    def within(self, part: np.ndarray | None) -> "Pointwise":
        return Pointwise(self.additive, self.on_prior, self.unobserved, {}, part)

    @property
    def acts_on_prior(self) -> bool:
        return self.on_prior

    def acts_unobserved(self, cycling: bool) -> bool:
        return self.unobserved

    def inflate(self, values: np.ndarray, prior: np.ndarray) -> None:
        if self.part is not None:
            values += self.part if self.additive else (self.part - 1) * anomalies(values)
