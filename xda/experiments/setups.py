"""The experiments that several families of methods share."""

from dataclasses import replace

from xda.experiments.experiment import Experiment
from xda.models.builtin.lorenz import Lorenz63, Lorenz96
from xda.models.builtin.qg import QuasiGeostrophic

LORENZ96 = Experiment(
    name="lorenz96-sakov2008",
    summary="40 variables, F = 8, all observed with variance 1 after every step of 0.05",
    model=Lorenz96(),
    window=0.05,
    error=1.0,
    initial_spread=0.001**0.5,
    diverged_above=1.8,
    burn_in=400,
)
LORENZ96_EVERY_4 = replace(
    LORENZ96,
    name="lorenz96-every4",
    summary="40 variables, F = 8, all observed with variance 1 after every 4 steps of 0.05",
    window=0.2,
    burn_in=100,
)
LORENZ63_EVERY_25 = Experiment(
    name="lorenz63-every25",
    summary="X, Y and Z observed with variance 2 after every 25 steps of 0.01",
    model=Lorenz63(),
    window=0.25,
    error=2**0.5,
    initial_spread=2**0.5,
    diverged_above=3.8,
    burn_in=100,
)
LORENZ63_EVERY_8 = replace(
    LORENZ63_EVERY_25,
    name="lorenz63-every8",
    summary="X, Y and Z observed with variance 2 after every 8 steps of 0.01",
    window=0.08,
    burn_in=250,
)
QUASI_GEOSTROPHIC = Experiment(
    name="qg-two-layer",
    summary="32 x 32 x 2 points, every fourth column observed with error 0.5 each unit of time",
    model=QuasiGeostrophic(),
    window=1.0,
    error=0.5,
    every={"x": 4, "y": 4},
    initial_spread=0.5,
    diverged_above=2.2,
    burn_in=100,
)

SHARED = (LORENZ96, LORENZ96_EVERY_4, LORENZ63_EVERY_8, LORENZ63_EVERY_25, QUASI_GEOSTROPHIC)
