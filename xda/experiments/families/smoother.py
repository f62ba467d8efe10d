"""The no-cost smoother

It wraps the LETKF of the ensemble Kalman filters' row for this experiment, whose RMSE is the one
to beat. On a linear problem it equals the Rauch-Tung-Striebel smoother to 1e-9, which
`tests/methods/wrappers/test_smoother.py` checks.
"""

from xda.experiments.experiment import Row
from xda.experiments.families.ensemble_kalman import QG_LETKF
from xda.experiments.setups import QUASI_GEOSTROPHIC
from xda.methods.wrappers.smoother import Smoother

ROWS = (Row(QUASI_GEOSTROPHIC, "smoother", Smoother(QG_LETKF, lag=2), 16, group="smoothed"),)
