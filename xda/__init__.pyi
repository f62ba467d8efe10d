from . import diagnostics, extend, plot, testing
from .covariance.correlation import ErrorCorrelation
from .covariance.ensembles import ensemble_from_history, perturb
from .covariance.inflation import (
    RTPP,
    RTPS,
    AdaptiveInflation,
    AdditiveInflation,
    MultiplicativeInflation,
)
from .covariance.localization import Autoregressive, Boxcar, GaspariCohn, Localization
from .covariance.models.ensemble import EnsembleCovariance
from .covariance.models.hybrid import HybridCovariance
from .covariance.models.matrix import MatrixCovariance
from .covariance.models.spatial import SpatialCovariance
from .covariance.random_fields import RandomField
from .cycling.loop import cycle
from .diagnostics.sensitivity.cycled import ObservationImpact, observations_with_impact
from .diagnostics.sensitivity.single import observation_impact
from .engine.analysis import Analysis
from .engine.analyze import analyze, observe
from .engine.transform.reuse import apply_weights
from .errors import XdaError, XdaWarning
from .experiments.scores import twin_scores
from .experiments.single_observation import single_observation
from .experiments.twin import grid_network, synthetic_observations, truth_run
from .io.ensembles.opening import open_ensemble
from .io.readers.opening import open_observations
from .io.restarts.writing import write_restarts
from .io.store import open_run
from .methods.ensemble.enkf import DEnKF, EnKF
from .methods.ensemble.enoi import EnOI
from .methods.ensemble.etkf import ETKF, LETKF
from .methods.ensemble.serial import EAKF, EnSRF
from .methods.kalman.extended import EKF, KF
from .methods.kalman.oi import OI
from .methods.kalman.sigma import CDKF, UKF
from .methods.particle.bootstrap import ParticleFilter
from .methods.particle.enkpf import EnKPF
from .methods.particle.ewpf import EWPF
from .methods.particle.implicit_pf import ImplicitPF
from .methods.particle.likelihood import LaplaceLikelihood, StudentLikelihood
from .methods.particle.local_pf import LocalPF
from .methods.particle.wenkf import WEnKF
from .methods.variational.envar import EnVar
from .methods.variational.hybrid_gain import HybridGain
from .methods.variational.var3d import Var3D
from .methods.variational.var4d import Var4D
from .methods.wrappers.coupled import Coupled
from .methods.wrappers.iau import IAU
from .methods.wrappers.iterated import OuterLoop, RunningInPlace
from .methods.wrappers.smoother import Smoother
from .models.builtin.advection import Advection
from .models.builtin.lorenz import Lorenz63, Lorenz96
from .models.builtin.qg import QuasiGeostrophic
from .models.builtin.two_scale import TwoScaleLorenz96
from .models.error.bias import BiasCorrected
from .models.error.bias_fit import fit_model_bias
from .models.error.noise import AdditiveNoise, PerturbedTendencies
from .models.external.model import ExternalModel
from .models.python.coupled import CoupledModel
from .models.python.function import FunctionModel
from .obs.operators import PointOperator
from .obs.profiles import AveragingKernel, LayerAverage
from .obs.quality import DuplicateCheck, Passive, RangeCheck, Superobs, Thinning, quality_control
from .obs.seawater import InSituTemperature
from .obs.status import Status
from .obs.table import observations
from .obs.vectors import RotatedVector

__all__ = [
    "CDKF",
    "EAKF",
    "EKF",
    "ETKF",
    "EWPF",
    "IAU",
    "KF",
    "LETKF",
    "OI",
    "RTPP",
    "RTPS",
    "UKF",
    "AdaptiveInflation",
    "AdditiveInflation",
    "AdditiveNoise",
    "Advection",
    "Analysis",
    "Autoregressive",
    "AveragingKernel",
    "BiasCorrected",
    "Boxcar",
    "Coupled",
    "CoupledModel",
    "DEnKF",
    "DuplicateCheck",
    "EnKF",
    "EnKPF",
    "EnOI",
    "EnSRF",
    "EnVar",
    "EnsembleCovariance",
    "ErrorCorrelation",
    "ExternalModel",
    "FunctionModel",
    "GaspariCohn",
    "HybridCovariance",
    "HybridGain",
    "ImplicitPF",
    "InSituTemperature",
    "LaplaceLikelihood",
    "LayerAverage",
    "LocalPF",
    "Localization",
    "Lorenz63",
    "Lorenz96",
    "MatrixCovariance",
    "MultiplicativeInflation",
    "ObservationImpact",
    "OuterLoop",
    "ParticleFilter",
    "Passive",
    "PerturbedTendencies",
    "PointOperator",
    "QuasiGeostrophic",
    "RandomField",
    "RangeCheck",
    "RotatedVector",
    "RunningInPlace",
    "Smoother",
    "SpatialCovariance",
    "Status",
    "StudentLikelihood",
    "Superobs",
    "Thinning",
    "TwoScaleLorenz96",
    "Var3D",
    "Var4D",
    "WEnKF",
    "XdaError",
    "XdaWarning",
    "analyze",
    "apply_weights",
    "cycle",
    "diagnostics",
    "ensemble_from_history",
    "extend",
    "fit_model_bias",
    "grid_network",
    "observation_impact",
    "observations",
    "observations_with_impact",
    "observe",
    "open_ensemble",
    "open_observations",
    "open_run",
    "perturb",
    "plot",
    "quality_control",
    "single_observation",
    "synthetic_observations",
    "testing",
    "truth_run",
    "twin_scores",
    "write_restarts",
]

__version__: str
