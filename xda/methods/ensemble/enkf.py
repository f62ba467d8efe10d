"""The stochastic EnKF and the deterministic EnKF. `kernels.ensemble.gain` has their equations."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np

from xda.covariance.inflation import Inflations
from xda.covariance.localization import Localization, Taper
from xda.engine.observed.innovations import Departures
from xda.engine.step import Step
from xda.grid.tasks import Result
from xda.kernels import random
from xda.kernels.ensemble.gain import denkf_weights, enkf_weights
from xda.methods.ensemble.gain import GainMethod


@dataclass(frozen=True)
class EnKF(GainMethod):
    """The ensemble Kalman filter with perturbed observations (Burgers et al. 1998).

    The perturbations are centred, so the mean is that of the ETKF.

    Args:
        localization: A taper or a `Localization`.
        inflation: One inflation, or a list that is applied in order.
        seed: With the cycle, the observation and the member, it decides each perturbation.
        localize: "observations" for a local analysis, or "covariance" for the Schur product.
        stride: Solve at every so many columns along each axis, and interpolate the weights.
    """

    localization: Taper | Localization | None = None
    inflation: Inflations = None
    _: KW_ONLY
    seed: int = 0
    localize: Literal["observations", "covariance"] = "observations"
    stride: int = 1

    def prepare(self, step: Step, departures: list[Result]) -> list[Result]:
        key = step.draws(self.seed).key("observations")
        pieces = zip(departures, step.plan.pieces, strict=True)
        return step.tasks.map(perturbed, [(each, key, piece.rows) for each, piece in pieces])

    def weigh(self, s: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
        return enkf_weights(s, d[:, 0], d[:, 1:], taper)

    def member_innovations(self, s: np.ndarray, d: np.ndarray) -> np.ndarray:
        return d[:, :1] + d[:, 1:] - s


@dataclass(frozen=True)
class DEnKF(GainMethod):
    """Sakov and Oke's (2008) deterministic EnKF: the anomalies get half the Kalman gain.

    Args:
        localization: A taper or a `Localization`.
        inflation: One inflation, or a list that is applied in order.
        rotate: Mix the members by a random rotation that keeps their mean and covariance.
        seed: With the cycle, it decides the rotation and any additive inflation.
        localize: "observations" for a local analysis, or "covariance" for the Schur product.
        stride: Solve at every so many columns along each axis, and interpolate the weights.
    """

    localization: Taper | Localization | None = None
    inflation: Inflations = None
    _: KW_ONLY
    rotate: bool = False
    seed: int = 0
    localize: Literal["observations", "covariance"] = "observations"
    stride: int = 1

    def weigh(self, s: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
        return denkf_weights(s, d, taper)

    def member_innovations(self, s: np.ndarray, d: np.ndarray) -> np.ndarray:
        return d[:, None] - s / 2


def perturbed(piece: Departures, key: int, rows: np.ndarray) -> Departures:
    """The piece with [d | E] (n, 1 + N) for its innovations. E is centred."""
    members = piece.anomalies.shape[1]
    noise = random.normal(random.streams(key, rows), np.arange(members))
    noise = (noise - noise.mean(axis=1, keepdims=True)) / np.sqrt(members - 1)
    return replace(piece, innovations=np.column_stack([piece.innovations, noise]))
