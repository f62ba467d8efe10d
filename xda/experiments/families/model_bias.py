"""Model bias

The forecast model of `lorenz96-biased` is wrong in three ways. The row marked "corrected" wraps it
in `BiasCorrected`, which has learnt all three from earlier forecasts. The row marked "estimated"
wraps it in `BiasEstimated`, which needs no training but can follow only the constant error; see
[Model bias](model-bias.md). Each inflation was tuned on another seed.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.inflation import AdditiveInflation, MultiplicativeInflation
from xda.covariance.localization import GaspariCohn
from xda.covariance.random_fields import RandomField
from xda.experiments.experiment import Row
from xda.experiments.setups import LORENZ96
from xda.experiments.twin import truth_run
from xda.grid.unchecked import with_values
from xda.kernels.random import numbered_generator
from xda.methods.ensemble.etkf import LETKF
from xda.models.error.bias import BiasCorrected
from xda.models.error.bias_fit import fit_model_bias
from xda.models.error.online_bias import BiasEstimated
from xda.models.protocol import Unguarded

DAY, TRAINING_SEED = 0.2, 1000
_ANGLE = 2 * np.pi * np.arange(40) / 40
_WAVE = np.stack([np.cos(8 * _ANGLE), np.sin(8 * _ANGLE)]) / 20**0.5


def planted_errors(u: np.ndarray, time: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The constant, diurnal and state-dependent error of a window that arrives at `u` (..., 40)."""
    sun = 2 * np.pi * np.asarray(time)[..., None] / DAY
    return 0.2 + 0.2 * np.sin(2 * _ANGLE), 0.3 * np.cos(_ANGLE - sun), -0.15 * u @ _WAVE.T @ _WAVE


def _biased(state: xr.Dataset, start: float, end: float) -> xr.Dataset:
    right = LORENZ96.model.forecast(state, start, end)
    u = right.variables["u"].values
    return with_values(right, {"u": u + sum(planted_errors(u, end))})


def training_pairs(seed: int, count: int = 2000) -> tuple[xr.Dataset, xr.Dataset]:
    """Biased forecasts, and the reanalysis they start from: a truth with white errors of 0.2."""
    model, times = LORENZ96.model, np.arange(count + 1) * LORENZ96.window
    truth = truth_run(model, model.initial_state(seed=seed), times)
    reanalysis = truth + numbered_generator(seed).normal(0, 0.2, truth["u"].shape)
    # The right model is autonomous, so one call advances every time.
    right = model.forecast(reanalysis.isel(time=slice(-1)), 0.0, LORENZ96.window)
    right = right.assign_coords(time=times[1:])
    return right + sum(planted_errors(right["u"].values, times[1:])), reanalysis


def recovery(seed: int, count: int = 2000) -> dict[str, float]:
    """For each planted part, the RMS of learnt less planted, over the RMS of the planted."""
    forecast, reanalysis = training_pairs(seed, count)
    bias = fit_model_bias(forecast, reanalysis, period=DAY)
    times, u = forecast["time"].values, reanalysis["u"].values[1:]
    constant, diurnal, dependent = planted_errors(u, times)
    amplitudes = bias["diurnal_amplitude"].sel(phase=(times / DAY).round(6) % 1, method="nearest")
    anomalies = (forecast["u"] - bias["u_climate"]).values @ bias["u_predictor"].values.T
    learnt = anomalies @ bias["regression"].values @ bias["u_response"].values
    pairs = {
        "mean": (bias["u_mean_error"].values, constant + dependent.mean(axis=0)),
        "diurnal": (amplitudes.values @ bias["u_diurnal"].values, diurnal),
        "state_dependent": (learnt, dependent - dependent.mean(axis=0)),
    }
    return {k: float(np.linalg.norm(a - b) / np.linalg.norm(b)) for k, (a, b) in pairs.items()}


@cache
def _corrected() -> BiasCorrected:
    bias = fit_model_bias(*training_pairs(TRAINING_SEED), period=DAY)
    return BiasCorrected(Unguarded(_biased), bias)


def _estimated() -> BiasEstimated:
    return BiasEstimated(Unguarded(_biased), RandomField(1.0, length=5))


def _letkf(inflation: Any, cutoff: float = 14.56) -> LETKF:
    return LETKF(localization=GaspariCohn(cutoff), inflation=inflation)


BIASED = replace(
    LORENZ96,
    name="lorenz96-biased",
    summary="as lorenz96-sakov2008, but forecasts have a constant, a diurnal and a "
    "state-dependent error",
    forecast_model=Unguarded(_biased),
    burn_in=100,
)
ROWS = (
    Row(BIASED, "multiplicative", _letkf(MultiplicativeInflation(1.5)), 20),
    Row(BIASED, "additive", _letkf(AdditiveInflation(0.75)), 20),
    Row(BIASED, "corrected-additive", _letkf(AdditiveInflation(0.05)), 20, model=_corrected),
    Row(BIASED, "estimated", _letkf(MultiplicativeInflation(1.3)), 20, model=_estimated),
)
