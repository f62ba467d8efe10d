"""Particle filters with a proposal density

The truth has additive model error, which every filter knows. The plain filter runs the noisy
model and is not regularised. See [proposal filters](proposal-filters.md).
"""

from dataclasses import replace

from xda.covariance.random_fields import RandomField
from xda.experiments.experiment import Experiment, Row
from xda.experiments.setups import LORENZ63_EVERY_25, LORENZ96
from xda.methods.particle.bootstrap import ParticleFilter
from xda.methods.particle.ewpf import EWPF
from xda.methods.particle.implicit_pf import ImplicitPF
from xda.methods.particle.wenkf import WEnKF
from xda.models.error.noise import AdditiveNoise


def _noisy(base: Experiment, std: float, every: float, name: str, summary: str) -> Experiment:
    truth = AdditiveNoise(base.model, RandomField(std), seed=1000, every=every)
    forecast = replace(truth, seed=0)
    return replace(base, name=name, summary=summary, truth_model=truth, forecast_model=forecast)


RING = _noisy(
    replace(LORENZ96, window=0.15, initial_spread=1.0, burn_in=50),
    std=0.25,
    every=0.05,
    name="lorenz96-stochastic",
    summary="40 variables, noise of 0.25 in each step of 0.05, all observed with variance 1 after "
    "every 3 steps",
)
BUTTERFLY = _noisy(
    LORENZ63_EVERY_25,
    std=2.0,
    every=0.25,
    name="lorenz63-stochastic",
    summary="noise of variance 4, then X, Y and Z observed with variance 2, after every 25 steps",
)
_PLAIN = ParticleFilter(threshold=0.5, regularization=0.0)

ROWS = (
    Row(RING, "EWPF", EWPF(model_error=0.25**2, model_error_per=0.05, retain=1.0), 20),
    Row(RING, "ParticleFilter", _PLAIN, 20, may_diverge=True),
    Row(BUTTERFLY, "WEnKF", WEnKF(model_error=4.0), 20),
    Row(BUTTERFLY, "ImplicitPF", ImplicitPF(model_error=4.0), 20),
    Row(BUTTERFLY, "ParticleFilter", _PLAIN, 20, may_diverge=True),
)
