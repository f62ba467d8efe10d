"""How probable an observation is, given a particle."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from xda.engine.observed.innovations import Departures
from xda.errors import SettingsError
from xda.settings import Settings


class Likelihood(Settings):
    """The distribution of (value - H(x)) / error, independently for each observation."""

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        """The log density of each residual, up to a constant."""
        raise NotImplementedError


@dataclass(frozen=True)
class GaussianLikelihood(Likelihood):
    """Normal errors, whose standard deviation is `error`."""

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        return -0.5 * residuals**2


@dataclass(frozen=True)
class StudentLikelihood(Likelihood):
    """Student's t errors, whose heavy tails forgive an outlier. `error` is their scale.

    Args:
        degrees: The degrees of freedom. 1 is the Cauchy distribution; many approach the normal.
    """

    degrees: float = 4.0

    def __post_init__(self) -> None:
        self._check_number("degrees", above=True)

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        return -0.5 * (self.degrees + 1) * np.log1p(residuals**2 / self.degrees)


@dataclass(frozen=True)
class LaplaceLikelihood(Likelihood):
    """Double exponential errors, whose standard deviation is `error`."""

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        return -np.sqrt(2) * np.abs(residuals)


# f(value (n, 1), hx (n, N), error (n, 1)) -> log densities (n, N)
LogDensity: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def residuals(piece: Departures) -> np.ndarray:
    """(value - H(x)) / error (n, N), whitened if the piece is. Unused rows are zero."""
    members = piece.anomalies.shape[1]
    return (piece.innovations[:, None] - piece.anomalies) * np.sqrt(max(members - 1, 1))


def user_log_density(
    function: LogDensity, value: np.ndarray, hx: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """A user's log densities (n, N), checked."""
    found = np.asarray(function(value[:, None], hx, error[:, None]), float)
    if found.shape != hx.shape:
        raise SettingsError(
            f"likelihood(value, hx, error) must return a log density for each observation and "
            f"member, of shape {hx.shape}, not {found.shape}."
        )
    if not (found < np.inf).all():
        raise SettingsError("The likelihood returned NaN or +inf. For 'impossible', return -inf.")
    return found
