"""The ensemble transform Kalman filter, global and local.

With S and d the whitened anomalies and innovations, and T the taper on a diagonal:

    A = I + S'TS        w = A^-1 S'Td        posterior = mean + anomalies (w 1' + A^-1/2)
"""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from xda.covariance.inflation import Inflations
from xda.covariance.localization import Localization, Taper
from xda.engine.transform.method import TransformMethod
from xda.kernels.ensemble.etkf import etkf_weights, etkf_weights_svd


@dataclass(frozen=True)
class ETKF(TransformMethod):
    """The ensemble transform Kalman filter, with the symmetric square root and no localisation.

    Args:
        inflation: One inflation, or a list that is applied in order.
        rotate: Mix the members by a random rotation that keeps their mean and covariance.
        seed: With the time, it decides the rotation and any additive inflation.
        svd: Always solve by the SVD. By default it serves only ill-conditioned problems.
        weights: Also return the weights, for `apply_weights`.
    """

    inflation: Inflations = None
    _: KW_ONLY
    rotate: bool = False
    seed: int = 0
    svd: bool = False
    weights: bool = False

    def weigh(self, s: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
        return (etkf_weights_svd if self.svd else etkf_weights)(s, d, taper)


@dataclass(frozen=True)
class LETKF(TransformMethod):
    """The local ETKF of Hunt, Kostelich and Szunyogh (2007): one transform for each column.

    Args:
        localization: A taper or a `Localization`. With None, this is the ETKF.
        inflation: One inflation, or a list that is applied in order.
        rotate: Mix the members by a random rotation that keeps their mean and covariance.
        seed: With the time, it decides the rotation and any additive inflation.
        svd: Always solve by the SVD. By default it serves only ill-conditioned problems.
        weights: Also return the weights, for `apply_weights`.
        stride: Solve at every so many columns along each axis, and interpolate the weights.
    """

    localization: Taper | Localization | None = None
    inflation: Inflations = None
    _: KW_ONLY
    rotate: bool = False
    seed: int = 0
    svd: bool = False
    weights: bool = False
    stride: int = 1

    def weigh(self, s: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
        return (etkf_weights_svd if self.svd else etkf_weights)(s, d, taper)
