"""The extended Kalman filter

The covariance is inflated, as in DAPPER, by 10 in each unit of time on Lorenz-96 and by 180 on
Lorenz-63. The factors above are the square roots of that over one window.
"""

from xda.covariance.inflation import MultiplicativeInflation
from xda.experiments.experiment import Experiment, Row
from xda.experiments.setups import LORENZ63_EVERY_25, LORENZ96
from xda.methods.kalman.extended import EKF


def _row(experiment: Experiment, growth: float, reference: float) -> Row:
    assert experiment.initial_spread is not None
    inflation = MultiplicativeInflation(growth ** (experiment.window / 2))
    method = EKF(covariance=experiment.initial_spread**2, inflation=inflation)
    return Row(experiment, "EKF", method, None, reference, "DAPPER")


ROWS = (_row(LORENZ96, 10, 0.240), _row(LORENZ63_EVERY_25, 180, 0.897))
