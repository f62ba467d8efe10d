"""Hybrid methods

Each [hybrid](hybrids.md) stands beside both its parents. B is a share of the climatological
covariance: 0.02 with the right model; with the wrong one 0.05 for 3D-Var and 0.04 for the hybrids.
Each row was tuned coarsely on another seed.
"""

from collections.abc import Callable
from dataclasses import replace

from xda.covariance.inflation import MultiplicativeInflation
from xda.covariance.localization import GaspariCohn
from xda.engine.method import Method
from xda.experiments.experiment import Experiment, Row
from xda.experiments.families.variational import climate_share
from xda.experiments.setups import LORENZ96
from xda.methods.ensemble.etkf import LETKF
from xda.methods.variational.envar import EnVar
from xda.methods.variational.hybrid_gain import HybridGain
from xda.methods.variational.var3d import Var3D
from xda.models.builtin.lorenz import Lorenz96

FEW = replace(
    LORENZ96,
    name="lorenz96-few-members",
    summary="as lorenz96-sakov2008, with 3 members for its 13 growing directions",
    burn_in=100,
)
WRONG = replace(
    FEW,
    name="lorenz96-wrong-forcing",
    summary="as lorenz96-sakov2008, but forecasts have F = 6",
    forecast_model=Lorenz96(forcing=6.0),
)


def _letkf(cutoff: float, factor: float) -> LETKF:
    return LETKF(GaspariCohn(cutoff), MultiplicativeInflation(factor, when="posterior"))


def _var3d(experiment: Experiment, share: float) -> Var3D:
    return Var3D(climate_share(experiment, share), tolerance=1e-3)


def _envar(share: float, weight: float, method: LETKF) -> Callable[[Experiment], Method]:
    return lambda on: EnVar(climate_share(on, share), weight, method=method, tolerance=1e-3)


def _gain(share: float, weight: float, method: LETKF) -> Callable[[Experiment], Method]:
    return lambda on: HybridGain(_var3d(on, share), method, weight)


ROWS = (
    Row(FEW, "3D-Var", lambda on: _var3d(on, 0.02), None),
    Row(FEW, "LETKF", _letkf(5, 1.15), 3),
    Row(FEW, "EnVar", _envar(0.02, 0.85, _letkf(7, 1.07)), 3),
    Row(FEW, "HybridGain", _gain(0.02, 0.8, _letkf(7, 1.04)), 3),
    Row(WRONG, "3D-Var", lambda on: _var3d(on, 0.05), None),
    Row(WRONG, "LETKF", _letkf(3, 1.2), 5),
    Row(WRONG, "EnVar", _envar(0.04, 0.8, _letkf(5, 1.2)), 5),
    Row(WRONG, "HybridGain", _gain(0.04, 0.7, _letkf(3, 1.15)), 5),
)
