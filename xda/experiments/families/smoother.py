"""The no-cost smoother

It wraps the LETKF of the ensemble Kalman filters' row for this experiment, whose RMSE is the one
to beat. On a linear problem it equals the Rauch-Tung-Striebel smoother to 1e-9, which
`tests/methods/wrappers/test_smoother.py` checks.
"""

from xda.covariance.inflation import MultiplicativeInflation
from xda.covariance.localization import GaspariCohn
from xda.experiments.experiment import Row
from xda.experiments.setups import QUASI_GEOSTROPHIC
from xda.methods.ensemble.etkf import LETKF
from xda.methods.wrappers.smoother import Smoother

_FILTER = LETKF(
    localization=GaspariCohn(12), inflation=MultiplicativeInflation(1.04, when="posterior")
)

ROWS = (Row(QUASI_GEOSTROPHIC, "smoother", Smoother(_FILTER, lag=2), 16, group="smoothed"),)
