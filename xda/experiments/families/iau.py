"""The incremental analysis update

[IAU](iau.md) forces the model with an increment that is valid in the middle of the window. The row
"IAU-mean" has the increment of a model that cannot stop there.
"""

from xda.covariance.inflation import MultiplicativeInflation
from xda.covariance.localization import GaspariCohn
from xda.experiments.experiment import Row
from xda.experiments.setups import LORENZ96, LORENZ96_EVERY_4
from xda.methods.ensemble.etkf import LETKF
from xda.methods.wrappers.iau import IAU

_SHORT = LETKF(GaspariCohn(14.56), MultiplicativeInflation(1.03))
_LONG = LETKF(GaspariCohn(10), MultiplicativeInflation(1.15))

ROWS = (
    Row(LORENZ96, "LETKF-direct", _SHORT, 10),
    Row(LORENZ96, "LETKF-IAU", IAU(_SHORT), 10),
    Row(LORENZ96_EVERY_4, "LETKF-direct", _LONG, 10),
    Row(LORENZ96_EVERY_4, "LETKF-IAU", IAU(_LONG), 10),
    Row(LORENZ96_EVERY_4, "IAU-mean", IAU(_LONG, "mean"), 10),
)
