"""The filters that take one observation at a time. `kernels.serial` has their equations."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from xda.covariance.inflation import Inflations
from xda.covariance.localization import Localization, Taper
from xda.engine.blocks.pairs import Pairs
from xda.engine.blocks.reach import Reach
from xda.engine.observed.innovations import Departures
from xda.engine.step import Step
from xda.engine.transform.method import System, Transform, TransformMethod
from xda.engine.transform.regression import Regression, refuse_max_observations
from xda.grid.tasks import Result
from xda.kernels.compiling import plain
from xda.kernels.ensemble.serial import serial_weights, sweep


class SerialMethod(TransformMethod):
    """What the EnSRF and the EAKF both are."""

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_max_observations(self.locality, type(self).__name__)

    def weigh(self, s: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
        """Only for what is not localised, so the taper is one row of ones."""
        return serial_weights(s, d)[None]

    def work(self, step: Step, found: list[Result], reach: Reach | None) -> Transform:
        return InTurn(step, self.weigh, found, reach, update_observations)


@dataclass(frozen=True)
class EnSRF(SerialMethod):
    """Whitaker and Hamill's (2002) serial ensemble square-root filter.

    Observations take their turns in the table's order. The result is that of the `EAKF`.

    Args:
        localization: A taper or a `Localization`. It multiplies covariances.
        inflation: One inflation, or a list that is applied in order.
        rotate: Mix the members by a random rotation that keeps their mean and covariance.
        seed: With the cycle, it decides the rotation and any additive inflation.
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
        seed: With the cycle, it decides the rotation and any additive inflation.
    """

    localization: Taper | Localization | None = None
    inflation: Inflations = None
    _: KW_ONLY
    rotate: bool = False
    seed: int = 0


class InTurn(Regression):
    in_turn = True

    def system(self, seen: tuple[int, ...]) -> Result:
        """Never shortened: other rows, or another order, would give other members."""
        rows = [self.step.plan.pieces[i].rows for i in seen]
        return self.step.tasks.call(in_table_order, [self.found[i] for i in seen], tuple(rows))


def in_table_order(found: list[Departures], rows: tuple[np.ndarray, ...]) -> System:
    """The used rows of S and d."""
    if not found:
        return np.empty((0, 0)), np.empty(0)
    order = np.argsort(np.concatenate(rows))
    order = order[np.concatenate([piece.status for piece in found])[order] == 0]
    s = np.concatenate([piece.anomalies for piece in found])
    return s[order], np.concatenate([piece.innovations for piece in found])[order]


def update_observations(pairs: Pairs, s: np.ndarray, d: np.ndarray) -> System:
    """S as each observation finds it at its turn, and U."""
    s, d, u = plain(s), plain(d), np.empty(s.shape)
    for first, tapers in pairs.batches():
        starts, later = plain(tapers.indptr, np.int64), plain(tapers.indices, np.int64)
        sweep(s, d, u, first, starts, later, tapers.data)
    return s, u
