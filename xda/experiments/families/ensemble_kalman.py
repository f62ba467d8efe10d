"""Ensemble Kalman filters

DAPPER's figure for the ETKF on Lorenz-96 has an inflation of 1.013. That is at the edge of
stability, and lost the truth on 2 of 20 tuning seeds, where 1.02 lost it on none.
"""

from xda.covariance.inflation import MultiplicativeInflation
from xda.covariance.localization import GaspariCohn
from xda.experiments.experiment import Row
from xda.experiments.setups import LORENZ63_EVERY_25, LORENZ96, QUASI_GEOSTROPHIC
from xda.methods.ensemble.enkf import DEnKF, EnKF
from xda.methods.ensemble.etkf import ETKF, LETKF
from xda.methods.ensemble.serial import EAKF, EnSRF


def _after(factor: float) -> MultiplicativeInflation:
    return MultiplicativeInflation(factor, when="posterior")


_RING_LETKF = LETKF(GaspariCohn(14.56), _after(1.04), rotate=True)
QG_LETKF = LETKF(GaspariCohn(12), _after(1.04))

ROWS = (
    Row(LORENZ96, "EnKF", EnKF(inflation=_after(1.06)), 40, 0.220, "DAPPER"),
    Row(LORENZ96, "ETKF", ETKF(inflation=_after(1.02), rotate=True), 24, 0.188, "DAPPER"),
    Row(LORENZ96, "DEnKF", DEnKF(inflation=_after(1.01)), 40, 0.183, "DAPPER"),
    Row(LORENZ96, "EnSRF", EnSRF(inflation=_after(1.02), rotate=True), 28, 0.181, "DAPPER"),
    Row(LORENZ96, "EAKF", EAKF(inflation=_after(1.02), rotate=True), 28, 0.181, "DAPPER"),
    Row(LORENZ96, "LETKF", _RING_LETKF, 7, 0.215, "DAPPER"),
    Row(LORENZ63_EVERY_25, "ETKF", ETKF(inflation=_after(1.02), rotate=True), 10, 0.638, "DAPPER"),
    Row(QUASI_GEOSTROPHIC, "LETKF", QG_LETKF, 16),
)
