"""Sigma-point filters

The reference is DAPPER's figure for the EKF, whose own rows are under the extended Kalman filter,
and for the localised row that of its LETKF with 7 members. `members` is the size of the first
ensemble: each window forecasts 81 points on Lorenz-96, 2 rank + 1 at reduced rank, and 7 on
Lorenz-63. Like the ETKF, the dense filters need an inflation of 1.02 on Lorenz-96: with 1.01, the
UKF loses the truth on 3 of 12 seeds.
"""

from xda.covariance.inflation import MultiplicativeInflation
from xda.covariance.localization import GaspariCohn
from xda.experiments.experiment import Row
from xda.experiments.setups import LORENZ63_EVERY_25, LORENZ96
from xda.methods.kalman.sigma import CDKF, UKF

_SLIGHT = MultiplicativeInflation(1.02)
_LOCAL = UKF(rank=7, localization=GaspariCohn(14.56), inflation=MultiplicativeInflation(1.04))

ROWS = (
    Row(LORENZ96, "UKF", UKF(0.001, inflation=_SLIGHT), None, 0.240, "DAPPER's EKF"),
    Row(LORENZ96, "CDKF", CDKF(0.001, inflation=_SLIGHT), None, 0.240, "DAPPER's EKF"),
    Row(LORENZ96, "UKF, rank 7, localised", _LOCAL, 8, 0.215, "DAPPER's LETKF"),
    Row(LORENZ63_EVERY_25, "UKF", UKF(2.0), None, 0.897, "DAPPER's EKF"),
    Row(LORENZ63_EVERY_25, "CDKF", CDKF(2.0), None, 0.897, "DAPPER's EKF"),
)
