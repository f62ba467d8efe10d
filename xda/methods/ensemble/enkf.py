"""The stochastic EnKF and the deterministic EnKF. `kernels.ensemble.gain` has their equations."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from xda.covariance.inflation import Inflations
from xda.covariance.localization import Localization, Taper
from xda.engine.blocks.pairs import Pairs
from xda.engine.blocks.reach import Reach
from xda.engine.draws import distinct_keys, member_counters, perturbations
from xda.engine.observed.innovations import Departures
from xda.engine.step import Step
from xda.engine.transform.local import LocalAnalysis, System
from xda.engine.transform.method import TransformMethod
from xda.engine.transform.regression import Regression, refuse_max_observations
from xda.errors import SettingsError, warn
from xda.grid.tasks import Result
from xda.kernels.ensemble.gain import denkf_weights, enkf_weights
from xda.kernels.ensemble.schur import solve_tapered

MOST_OBSERVATIONS = 20_000
MOST_PAIRS = 5_000_000
_UNLIKELY = 6.0  # standard deviations
_INSTEAD = "Use localize='observations' or EnSRF, which have no such limit."


class GainMethod(TransformMethod):
    """A method that moves each member by the gain times its own `member_innovations`."""

    localize: str = "observations"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_choice("localize", "observations", "covariance")
        if self.localize == "covariance" and self.stride > 1:
            raise self._refuse("stride", "1 with localize='covariance', which has no local weights")
        if self.localize == "covariance" and self.locality is not None:
            refuse_max_observations(self.locality, "localize='covariance'")
            tapers = self.locality.horizontal
            if isinstance(tapers, Mapping) and len(set(tapers.values())) > 1:
                raise SettingsError(
                    "localize='covariance' needs one horizontal taper for all quantities, as a "
                    f"covariance is symmetric. {_INSTEAD}"
                )

    def member_innovations(self, s: np.ndarray, d: np.ndarray) -> np.ndarray:
        """D (p, N), from S and the prepared innovations."""
        raise NotImplementedError

    def local_analysis(
        self, step: Step, departures: list[Result], reach: Reach | None
    ) -> LocalAnalysis:
        if self.localize == "observations" or reach is None:
            return super().local_analysis(step, departures, reach)
        if reach.placed:
            _require_solvable(Pairs.of(reach))
        return Regression(step, self.weigh, self.prepare(step, departures), reach, self._solve)

    def _solve(self, pairs: Pairs, s: np.ndarray, d: np.ndarray) -> System:
        tapers = [batch for _, batch in pairs.batches()]
        upper = tapers[0] if len(tapers) == 1 else sparse.vstack(tapers, format="csr")
        return s, solve_tapered(s, self.member_innovations(s, d), upper)


@dataclass(frozen=True)
class EnKF(GainMethod):
    """The ensemble Kalman filter with perturbed observations (Burgers et al. 1998).

    The perturbations are centred, so the mean is that of the ETKF.

    Args:
        localization: A taper or a `Localization`.
        inflation: One inflation, or a list that is applied in order.
        seed: With the time, the observation and the member, it decides each perturbation.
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
        keys = step.observation_keys(self.seed, "observations")
        members = member_counters(step.prior.dataset)
        alone, pieces = step.cycle is None, zip(departures, keys, strict=True)
        return step.tasks.map(perturbed, [(piece, own, members, alone) for piece, own in pieces])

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
        seed: With the time, it decides the rotation and any additive inflation.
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


def perturbed(piece: Departures, keys: np.ndarray, members: np.ndarray, alone: bool) -> Departures:
    """The piece with [d | E] (n, 1 + N) for its innovations. E is centred."""
    noise = perturbations(distinct_keys(keys, piece.status == 0), members)
    noise /= np.sqrt(len(members) - 1)
    if alone:  # within a run, every analysis has a time of its own
        _warn_if_drawn_before(piece.anomalies, noise)
    return replace(piece, innovations=np.column_stack([piece.innovations, noise]))


def _warn_if_drawn_before(s: np.ndarray, noise: np.ndarray) -> None:
    """An analysis leaves its perturbations in the members, where fresh ones would not be found."""
    sizes = np.linalg.norm(s, axis=1) * np.linalg.norm(noise, axis=1)
    correlations = np.einsum("ij,ij->i", s, noise)[sizes > 0] / sizes[sizes > 0]
    if correlations.sum() * np.sqrt(s.shape[1] - 1) > _UNLIKELY * np.sqrt(len(correlations)):
        warn(
            "The prior already holds the perturbations that this EnKF draws, so its spread will be "
            "wrong. Give each analysis a `time` or a seed of its own, or make the two one."
        )


def _require_solvable(pairs: Pairs) -> None:
    """Refuse from positions alone, before anything is read."""
    if len(pairs) > MOST_OBSERVATIONS:
        raise SettingsError(
            f"localize='covariance' solves for all {len(pairs):,} observations at once, and takes "
            f"at most {MOST_OBSERVATIONS:,}. {_INSTEAD}"
        )
    count = (int(pairs.neighbours.sum()) - len(pairs)) // 2
    if count > MOST_PAIRS:
        raise SettingsError(
            f"{count:,} pairs of observations lie within the cutoff, and localize='covariance' "
            f"takes at most {MOST_PAIRS:,}. {_INSTEAD}"
        )
    if (pairs.sees != pairs.sees.T).any():
        raise SettingsError(
            "Localization.variables lets one quantity update what another observes, but not the "
            f"reverse, and localize='covariance' needs a symmetric covariance. {_INSTEAD}"
        )
