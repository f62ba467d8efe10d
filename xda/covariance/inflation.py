"""Inflation: restoring the spread that a small ensemble loses.

Each kind acts in place on float64 values whose first axis counts members.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xda.covariance.random_fields import RandomField
from xda.errors import SettingsError
from xda.settings import Settings

DEFAULT = "default"


def key_for(keys: Collection[str], name: str, component: str = "") -> str | None:
    """The key that a mapping by variable has for one: "ocean/temp", "temp", or else "default"."""
    return next((key for key in (f"{component}/{name}", name, DEFAULT) if key in keys), None)


class Entry(NamedTuple):
    """One key of a mapping by variable, among all its keys."""

    key: str
    keys: frozenset[str]


class Inflation(Settings):
    """A change to the anomalies, before the analysis or after it."""

    when: Literal["prior", "posterior"] = "posterior"
    everywhere: bool | None = False
    capped: bool = False
    amount: ClassVar[str | None] = None  # the setting that may be a mapping by variable
    entries: tuple[Entry, ...] = ()  # under which `as_inflations` found it

    def __post_init__(self) -> None:
        self._check_choice("when", "prior", "posterior")
        self._check_choice("everywhere", None, True, False)
        self._check_choice("capped", False, True)
        if self.capped and self.everywhere:
            raise self._refuse("everywhere", "left out with capped=True, which adds nothing there")

    def for_variable(self, name: str, component: str = "") -> "Inflation | None":
        """Itself if it acts on this variable. It must have come through `as_inflations`."""
        chosen = all(key_for(keys, name, component) == key for key, keys in self.entries)
        return self if chosen else None

    @property
    def number(self) -> float:
        """Its `amount`, which `as_inflations` has made one number."""
        return getattr(self, str(self.amount))

    def _check_amount(self, low: float = 0.0, high: float = np.inf, above: bool = False) -> None:
        name = str(self.amount)
        given = getattr(self, name)
        if not isinstance(given, Mapping) or not given:
            return self._check_number(name, low, high, above=above)
        for number in given.values():
            if isinstance(number, Mapping):
                raise self._refuse(name, "a number, or one for each variable")
            replace(self, **{name: number})  # type: ignore[type-var]

    @property
    def acts_on_prior(self) -> bool:
        return self.when == "prior"

    def acts_unobserved(self, cycling: bool) -> bool:
        """Whether it also changes points that no observation reaches."""
        return not (cycling or self.capped) if self.everywhere is None else self.everywhere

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
        factor: What the anomalies are multiplied by, or a mapping of factors by variable.
        when: Inflate the "prior" or the "posterior".
        everywhere: Whether points that no observation reaches are inflated too. By default they
            are in `analyze`, but not in `cycle`, where nothing would check their growth.
        capped: Never let the spread end above that of the prior before this inflation.
    """

    factor: float | Mapping[str, float]
    when: Literal["prior", "posterior"] = "prior"
    everywhere: bool | None = None
    _: KW_ONLY
    capped: bool = False

    amount: ClassVar[str] = "factor"

    def __post_init__(self) -> None:
        self._check_amount(above=True)
        super().__post_init__()

    def inflate(self, values: np.ndarray, prior: np.ndarray) -> None:
        values += (self.number - 1) * anomalies(values)


@dataclass(frozen=True)
class RTPS(Inflation):
    """Relaxation to prior spread: `alpha` of the spread that the analysis removed is put back.

    It may be a mapping by variable.
    """

    alpha: float | Mapping[str, float]

    amount: ClassVar[str] = "alpha"

    def __post_init__(self) -> None:
        self._check_amount(0, 2)

    def inflate(self, values: np.ndarray, prior: np.ndarray) -> None:
        before, after = spread(prior), spread(values)
        rescale(values, after, after + self.number * (before - after))


@dataclass(frozen=True)
class RTPP(Inflation):
    """Relaxation to prior perturbations: each anomaly moves `alpha` of the way back.

    It may be a mapping by variable.
    """

    alpha: float | Mapping[str, float]

    amount: ClassVar[str] = "alpha"

    def __post_init__(self) -> None:
        self._check_amount(0, 1)

    def inflate(self, values: np.ndarray, prior: np.ndarray) -> None:
        values += self.number * (anomalies(prior) - anomalies(values))


@dataclass(frozen=True)
class MinimumSpread(Inflation):
    """A floor on the posterior's spread, such as a parameter needs to go on learning.

    Where observations reach, anomalies with less spread are scaled up to it.

    Args:
        std: The least standard deviation, or a mapping of them by variable. For a variable that is
            analysed as its logarithm, it is that of the logarithm.
    """

    std: float | Mapping[str, float]

    amount: ClassVar[str] = "std"

    def __post_init__(self) -> None:
        self._check_amount()

    def inflate(self, values: np.ndarray, prior: np.ndarray) -> None:
        now = spread(values)
        rescale(values, now, np.maximum(now, self.number))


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
        capped: Never let the spread end above that of the prior before this inflation.
    """

    noise: RandomField | float | Mapping[str, float] | xr.Dataset | xr.DataArray
    when: Literal["prior", "posterior"] = "prior"
    scale: float = 1.0
    everywhere: bool | None = None
    seed: int | None = None
    _: KW_ONLY
    capped: bool = False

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
        capped: Never let the spread end above that of the prior before this inflation, so that
            nothing grows where nothing was learnt.
    """

    initial: float | xr.Dataset | xr.DataArray = 1.0
    uncertainty: float = 0.1
    minimum: float = 1.0
    maximum: float = 3.0
    decay: float = 0.1
    _: KW_ONLY
    capped: bool = True
    when = "prior"

    def __post_init__(self) -> None:
        super().__post_init__()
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
    capped: bool = False

    def for_variable(self, name: str, component: str = "") -> "Pointwise | None":
        return self if name in self.fields else None

    def within(self, part: np.ndarray | None) -> "Pointwise":
        return replace(self, fields={}, part=part)

    def inflate(self, values: np.ndarray, prior: np.ndarray) -> None:
        if self.part is not None:
            values += self.part if self.additive else (self.part - 1) * anomalies(values)


_Listed: TypeAlias = Inflation | Sequence[Inflation]
Inflations: TypeAlias = _Listed | Mapping[str, _Listed] | None


def as_inflations(given: Inflations) -> tuple[Inflation, ...]:
    """A flat list, in which each has one number and knows the variables that it is for."""
    if not isinstance(given, Mapping):
        return tuple(_flattened(given, ()))
    entries = (Entry(key, frozenset(given)) for key in given)
    return tuple(each for entry in entries for each in _flattened(given[entry.key], (entry,)))


def _flattened(given: Any, entries: tuple[Entry, ...]) -> Iterable[Inflation]:
    listed = given if isinstance(given, list | tuple) else () if given is None else (given,)
    for inflation in listed:
        if not isinstance(inflation, Inflation):
            raise SettingsError(
                "inflation must be one such as xda.MultiplicativeInflation(1.05) or "
                f"xda.RTPS(0.9), a list of them, or a mapping by variable, not {inflation!r}."
            )
        amounts = inflation.amount and getattr(inflation, inflation.amount)
        if not isinstance(amounts, Mapping):
            yield _under(inflation, entries)
            continue
        for key, number in amounts.items():
            own = replace(inflation, **{str(inflation.amount): number})  # type: ignore[type-var]
            yield _under(own, (*entries, Entry(key, frozenset(amounts))))


def _under(inflation: Inflation, entries: tuple[Entry, ...]) -> Inflation:
    if entries:
        inflation = copy(inflation)
        object.__setattr__(inflation, "entries", entries)
    return inflation


def inflations_for(
    inflations: Iterable[Inflation], name: str, component: str = ""
) -> tuple[Inflation, ...]:
    """Those that act on one variable."""
    return tuple(each for each in inflations if each.for_variable(name, component))


def anomalies(values: np.ndarray) -> np.ndarray:
    """Departures from the mean along the first axis; exactly zero where all members agree."""
    shifted = values - values[0]
    shifted -= shifted.sum(axis=0) / len(values)
    return shifted


def spread(values: np.ndarray) -> np.ndarray:
    """The standard deviation along the first axis."""
    centred = anomalies(values)
    return np.sqrt(np.einsum("i...,i...->...", centred, centred) / max(len(values) - 1, 1))


def rescale(values: np.ndarray, now: np.ndarray, wanted: np.ndarray) -> None:
    """Scale the anomalies in place from one spread to another, unless they have none."""
    growth = np.divide(wanted - now, now, out=np.zeros_like(now), where=now > 0)
    values += growth * anomalies(values)
