"""Filters that take one observation at a time. `kernels.ensemble.serial` has their equations."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from xda.covariance.inflation import Inflations
from xda.covariance.localization import Localization, Taper
from xda.engine.blocks.pairs import Pairs
from xda.engine.blocks.reach import Reach
from xda.engine.step import Step
from xda.engine.transform.local import LocalAnalysis, System
from xda.engine.transform.method import TransformMethod
from xda.engine.transform.regression import SerialRegression, refuse_max_observations
from xda.grid.tasks import Result
from xda.kernels.compiling import plain
from xda.kernels.ensemble.serial import serial_weights, sweep


class SerialMethod(TransformMethod):
    """What the EnSRF and the EAKF both are."""

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_max_observations(self.locality, type(self).__name__)

    def weighed_columns(self, columns: int) -> int:
        return int(self.locality is None)

    def weigh(self, s: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
        """Only for what has no position. There a taper weakens the observations instead."""
        roots = np.sqrt(taper)
        return np.array([serial_weights((s.T * t).T[t > 0], (d * t)[t > 0]) for t in roots])

    def local_analysis(
        self, step: Step, departures: list[Result], reach: Reach | None
    ) -> LocalAnalysis:
        return SerialRegression(step, self.weigh, departures, reach, update_observations)


@dataclass(frozen=True)
class EnSRF(SerialMethod):
    """Whitaker and Hamill's (2002) serial ensemble square-root filter.

    Observations take their turns in the table's order. The result is that of the `EAKF`.

    Args:
        localization: A taper or a `Localization`. It multiplies covariances.
        inflation: One inflation, or a list that is applied in order.
        rotate: Mix the members by a random rotation that keeps their mean and covariance.
        seed: With the time, it decides the rotation and any additive inflation.
    """

    localization: Taper | Localization | None = None
    inflation: Inflations = None
    _: KW_ONLY
    rotate: bool = False
    seed: int = 0


@dataclass(frozen=True)
class EAKF(SerialMethod):
    """Anderson's (2001, 2003) serial ensemble adjustment Kalman filter.

    Shifting and shrinking H(x), then regressing the state on that change, is the `EnSRF` update
    written another way. The two share their code and give the same members.

    Args:
        localization: A taper or a `Localization`. It multiplies the regression.
        inflation: One inflation, or a list that is applied in order.
        rotate: Mix the members by a random rotation that keeps their mean and covariance.
        seed: With the time, it decides the rotation and any additive inflation.
    """

    localization: Taper | Localization | None = None
    inflation: Inflations = None
    _: KW_ONLY
    rotate: bool = False
    seed: int = 0


def update_observations(pairs: Pairs, s: np.ndarray, d: np.ndarray) -> System:
    """S as each observation finds it at its turn, and U."""
    s, d, u = plain(s), plain(d), np.empty(s.shape)
    for first, tapers in pairs.batches():
        starts, later = plain(tapers.indptr, np.int64), plain(tapers.indices, np.int64)
        sweep(s, d, u, first, starts, later, tapers.data)
    return s, u
