# `X as X` marks a name as public, for type checkers. `xda.__all__` is made from this file.
from . import diagnostics as diagnostics, extend as extend, plot as plot, testing as testing
from .covariance.balance.base import BalancedCovariance as BalancedCovariance
from .covariance.balance.geostrophic import GeostrophicBalance as GeostrophicBalance
from .covariance.balance.hydrostatic import HydrostaticBalance as HydrostaticBalance
from .covariance.balance.ocean import OceanBalance as OceanBalance
from .covariance.correlation import ErrorCorrelation as ErrorCorrelation
from .covariance.ensembles import ensemble_from_history as ensemble_from_history, perturb as perturb
from .covariance.inflation import (
    RTPP as RTPP,
    RTPS as RTPS,
    AdaptiveInflation as AdaptiveInflation,
    AdditiveInflation as AdditiveInflation,
    MinimumSpread as MinimumSpread,
    MultiplicativeInflation as MultiplicativeInflation,
)
from .covariance.localization import (
    Autoregressive as Autoregressive,
    Boxcar as Boxcar,
    GaspariCohn as GaspariCohn,
    Localization as Localization,
)
from .covariance.models.ensemble import EnsembleCovariance as EnsembleCovariance
from .covariance.models.hybrid import HybridCovariance as HybridCovariance
from .covariance.models.matrix import MatrixCovariance as MatrixCovariance
from .covariance.models.spatial import SpatialCovariance as SpatialCovariance
from .covariance.models.transform import TransformCovariance as TransformCovariance
from .covariance.random_fields import RandomField as RandomField
from .cycling.forecast_check import ForecastCheck as ForecastCheck
from .cycling.loop import cycle as cycle
from .diagnostics.sensitivity.cycled import (
    ObservationImpact as ObservationImpact,
    observations_with_impact as observations_with_impact,
)
from .diagnostics.sensitivity.single import observation_impact as observation_impact
from .engine.analysis import Analysis as Analysis
from .engine.analyze import analyze as analyze, observe as observe
from .engine.transform.reuse import apply_weights as apply_weights
from .errors import XdaError as XdaError, XdaWarning as XdaWarning
from .experiments.scores import twin_scores as twin_scores
from .experiments.single_observation import single_observation as single_observation
from .experiments.twin import (
    grid_network as grid_network,
    synthetic_observations as synthetic_observations,
    truth_run as truth_run,
)
from .io.ensembles.opening import open_ensemble as open_ensemble
from .io.readers.opening import open_observations as open_observations
from .io.restarts.writing import write_restarts as write_restarts
from .io.store import branch as branch, open_run as open_run, rewind as rewind
from .methods.ensemble.enkf import DEnKF as DEnKF, EnKF as EnKF
from .methods.ensemble.enoi import EnOI as EnOI
from .methods.ensemble.etkf import ETKF as ETKF, LETKF as LETKF
from .methods.ensemble.serial import EAKF as EAKF, EnSRF as EnSRF
from .methods.kalman.extended import EKF as EKF, KF as KF
from .methods.kalman.oi import OI as OI
from .methods.kalman.sigma import CDKF as CDKF, UKF as UKF
from .methods.particle.bootstrap import ParticleFilter as ParticleFilter
from .methods.particle.enkpf import EnKPF as EnKPF
from .methods.particle.ewpf import EWPF as EWPF
from .methods.particle.implicit_pf import ImplicitPF as ImplicitPF
from .methods.particle.likelihood import (
    LaplaceLikelihood as LaplaceLikelihood,
    StudentLikelihood as StudentLikelihood,
)
from .methods.particle.local_pf import LocalPF as LocalPF
from .methods.particle.wenkf import WEnKF as WEnKF
from .methods.variational.envar import EnVar as EnVar
from .methods.variational.hybrid_gain import HybridGain as HybridGain
from .methods.variational.var3d import Var3D as Var3D
from .methods.variational.var4d import Var4D as Var4D
from .methods.wrappers.coupled import Coupled as Coupled
from .methods.wrappers.iau import IAU as IAU
from .methods.wrappers.outer_loop import OuterLoop as OuterLoop
from .methods.wrappers.running_in_place import RunningInPlace as RunningInPlace
from .methods.wrappers.smoother import Smoother as Smoother
from .models.builtin.advection import Advection as Advection
from .models.builtin.lorenz import Lorenz63 as Lorenz63, Lorenz96 as Lorenz96
from .models.builtin.qg import QuasiGeostrophic as QuasiGeostrophic
from .models.builtin.two_scale import TwoScaleLorenz96 as TwoScaleLorenz96
from .models.error.bias import BiasCorrected as BiasCorrected
from .models.error.bias_fit import fit_model_bias as fit_model_bias
from .models.error.noise import (
    AdditiveNoise as AdditiveNoise,
    PerturbedTendencies as PerturbedTendencies,
)
from .models.error.online_bias import BiasEstimated as BiasEstimated
from .models.external.model import ExternalModel as ExternalModel
from .models.python.coupled import CoupledModel as CoupledModel
from .models.python.function import FunctionModel as FunctionModel
from .obs.operators import PointOperator as PointOperator
from .obs.profiles import AveragingKernel as AveragingKernel, LayerAverage as LayerAverage
from .obs.quality import (
    DuplicateCheck as DuplicateCheck,
    Passive as Passive,
    RangeCheck as RangeCheck,
    Superobs as Superobs,
    Thinning as Thinning,
    quality_control as quality_control,
)
from .obs.seawater import InSituTemperature as InSituTemperature
from .obs.status import Status as Status
from .obs.table import observations as observations
from .obs.vectors import RotatedVector as RotatedVector

__version__: str
