"""The outer loop and running in place

Kalnay's three-member LETKF has no localisation, so it is the ETKF. Her outer loop runs only the
mean again; the default one runs the ensemble. She gives no figure for running in place at 8 steps.
"""

from xda.covariance.inflation import MultiplicativeInflation
from xda.experiments.experiment import Row
from xda.experiments.setups import LORENZ63_EVERY_8, LORENZ63_EVERY_25
from xda.methods.ensemble.etkf import ETKF
from xda.methods.wrappers.outer_loop import OuterLoop
from xda.methods.wrappers.running_in_place import RunningInPlace


def _filter(variance_factor: float) -> ETKF:
    return ETKF(inflation=MultiplicativeInflation(variance_factor**0.5))


_SHORT_MEAN = OuterLoop(_filter(1.07), 1, rerun="mean")
_LONG_MEAN = OuterLoop(_filter(1.2), rerun="mean")

ROWS = (
    Row(LORENZ63_EVERY_8, "LETKF of 3", _filter(1.08), 3, 0.30, "Kalnay"),
    Row(LORENZ63_EVERY_8, "outer loop", OuterLoop(_filter(1.08), 1), 3, 0.27, "Kalnay"),
    Row(LORENZ63_EVERY_8, "outer loop of the mean", _SHORT_MEAN, 3, 0.27, "Kalnay"),
    Row(LORENZ63_EVERY_25, "LETKF of 3", _filter(2.2), 3, 0.66, "Kalnay"),
    Row(LORENZ63_EVERY_25, "outer loop", OuterLoop(_filter(1.2)), 3, 0.48, "Kalnay"),
    Row(LORENZ63_EVERY_25, "outer loop of the mean", _LONG_MEAN, 3, 0.48, "Kalnay"),
    Row(LORENZ63_EVERY_25, "running in place", RunningInPlace(_filter(1.2)), 3, 0.39, "Kalnay"),
)
