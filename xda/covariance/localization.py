"""Localisation: how an observation's weight falls with distance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from xda.errors import SettingsError
from xda.grid.units import conversion, split_amount
from xda.kernels.spatial import taper as kernels
from xda.settings import Settings


class Profile(NamedTuple):
    """A taper as the kernels take it."""

    kind: int
    cutoff: float
    scale: float


EVERYWHERE = Profile(kernels.BOXCAR, np.inf, 1.0)


class Taper(Settings):
    """A weight from 1 to 0 that multiplies an observation's inverse error variance, once."""

    kind: ClassVar[int]
    cutoff: float | str

    def __post_init__(self) -> None:
        for name in ("cutoff", "scale"):
            if hasattr(self, name) and not split_amount(getattr(self, name))[0] > 0:
                raise self._refuse(name, "a positive distance")

    def profile(self, length: Callable[[float | str], float]) -> Profile:
        """The taper, with its distances measured by `length`."""
        cutoff = length(self.cutoff)
        return Profile(self.kind, cutoff, length(getattr(self, "scale", self.cutoff)))

    def __call__(self, distance: ArrayLike) -> np.ndarray:
        """The weight at each distance, given in the units of `cutoff`."""
        target = split_amount(self.cutoff)[1]

        def length(amount: float | str) -> float:
            number, unit = split_amount(amount)
            return number * conversion(unit, target)[0]

        return kernels.taper(np.abs(distance), *self.profile(length))


@dataclass(frozen=True)
class GaspariCohn(Taper):
    """Gaspari and Cohn's (1999) fifth-order taper, which reaches zero at `cutoff`.

    On the sphere the cutoff needs a unit, as in "1000 km".
    """

    kind: ClassVar[int] = kernels.GASPARI_COHN
    cutoff: float | str


@dataclass(frozen=True)
class Boxcar(Taper):
    """Full weight up to and including `cutoff`, and none beyond."""

    kind: ClassVar[int] = kernels.BOXCAR
    cutoff: float | str


@dataclass(frozen=True)
class Autoregressive(Taper):
    """The third-order autoregressive taper (1 + z + z²/3) exp(-z), z = distance / `scale`.

    It never reaches zero by itself, so it is cut at `cutoff`.
    """

    kind: ClassVar[int] = kernels.AUTOREGRESSIVE
    scale: float | str
    cutoff: float | str


@dataclass(frozen=True)
class Localization(Settings):
    """Localisation in more than the horizontal. The weights of its parts multiply.

    Args:
        horizontal: A taper, or one for each quantity; the key "default" serves the rest.
        vertical: A taper in metres of depth or height ("200 m"), or in the logarithm of pressure
            (a plain number). It spares variables and observations that have no vertical position.
        variables: For some quantities, the only variables that they update.
        max_observations: The most observations for any one point; those of most weight are kept.
        time: A taper in the time from the observation to the analysis, such as "12 h".
    """

    horizontal: Taper | Mapping[str, Taper] | None = None
    vertical: Taper | None = None
    variables: Mapping[str, Sequence[str]] | None = None
    max_observations: int | None = None
    time: Taper | None = None

    def __post_init__(self) -> None:
        given = self.horizontal
        tapers = given.values() if isinstance(given, Mapping) else [given]
        if given is not None and not all(isinstance(taper, Taper) for taper in tapers):
            raise self._refuse("horizontal", "a taper, or a mapping of tapers by quantity")
        for name in ("vertical", "time"):
            if not isinstance(getattr(self, name), Taper | None):
                raise self._refuse(name, "a taper such as GaspariCohn(...)")
        if not isinstance(self.variables, Mapping | None):
            raise self._refuse("variables", "a mapping from quantities to lists of variables")
        self._check_integer("max_observations", optional=True)


def as_localization(given: Taper | Localization | None) -> Localization | None:
    if isinstance(given, Localization | None):
        return given
    if not isinstance(given, Taper):
        raise SettingsError(
            f"localization must be a taper such as xda.GaspariCohn('500 km'), not {given!r}."
        )
    return Localization(given)
