"""Local particle filter

[`LocalPF`](local-particle-filter.md) has its defaults and a cutoff of 10. The LETKF is the best of
six settings over 400 cycles of another seed (cutoff 10 or 20, inflation 1.02 to 1.09, one with
rotation). It does not last, so a cautious one, which was not tuned, stands beside it.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from xda.covariance.inflation import MultiplicativeInflation
from xda.covariance.localization import GaspariCohn
from xda.experiments.experiment import Row
from xda.experiments.setups import LORENZ96
from xda.methods.ensemble.etkf import LETKF
from xda.methods.particle.bootstrap import ParticleFilter
from xda.methods.particle.local_pf import LocalPF
from xda.obs.operators import PointOperator


def _log_size(state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
    u = state["u"]
    return u.copy(data=np.log(np.abs(u.values)))


def _letkf(cutoff: float, factor: float) -> LETKF:
    return LETKF(GaspariCohn(cutoff), MultiplicativeInflation(factor), rotate=True)


LOGARITHM = replace(
    LORENZ96,
    name="lorenz96-log",
    summary="40 variables, F = 8, each one's ln abs(x) observed with error 0.4 after every step",
    error=0.4,
    initial_spread=1.0,
    burn_in=100,
    operators={"u": PointOperator(_log_size, ["u"])},
)

ROWS = (
    Row(LORENZ96, "ParticleFilter, 40", ParticleFilter(regularization=2.0), 40, may_diverge=True),
    Row(LORENZ96, "LocalPF", LocalPF(GaspariCohn(10)), 40),
    Row(LOGARITHM, "LocalPF", LocalPF(GaspariCohn(10)), 40),
    Row(LOGARITHM, "LETKF", _letkf(20, 1.04), 40, may_diverge=True),
    Row(LOGARITHM, "LETKF, cautious", _letkf(10, 1.08), 40, may_diverge=True),
)
