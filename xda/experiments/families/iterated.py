"""The outer loop and running in place

Kalnay's three-member LETKF has no localisation, so it is the ETKF. The outer loop here differs from
hers: it counts the observations once, and shrinks the perturbations for its re-runs. She gives no
figure for running in place at 8 steps.
"""

from xda.covariance.inflation import MultiplicativeInflation
from xda.experiments.experiment import Row
from xda.experiments.setups import LORENZ63_EVERY_8, LORENZ63_EVERY_25
from xda.methods.ensemble.etkf import ETKF
from xda.methods.wrappers.outer_loop import OuterLoop
from xda.methods.wrappers.running_in_place import RunningInPlace


def _filter(variance_factor: float) -> ETKF:
    return ETKF(inflation=MultiplicativeInflation(variance_factor**0.5))


_IN_PLACE = RunningInPlace(_filter(1.047), noise=1e-4)

ROWS = (
    Row(LORENZ63_EVERY_8, "LETKF of 3", _filter(1.08), 3, 0.30, "Kalnay"),
    Row(LORENZ63_EVERY_8, "outer loop", OuterLoop(_filter(1.08), 1, 0.1), 3, 0.27, "Kalnay"),
    Row(LORENZ63_EVERY_25, "LETKF of 3", _filter(2.2), 3, 0.66, "Kalnay"),
    Row(LORENZ63_EVERY_25, "outer loop", OuterLoop(_filter(1.2), 2, 0.1), 3, 0.48, "Kalnay"),
    Row(LORENZ63_EVERY_25, "running in place", _IN_PLACE, 3, 0.39, "Kalnay"),
)
