"""The two chaotic systems of Lorenz."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.kernels.dynamics.steps import LORENZ63, LORENZ96, runge_kutta
from xda.kernels.dynamics.tangents import runge_kutta_adjoint, runge_kutta_tangent
from xda.models.builtin.base import periodic_axis
from xda.models.builtin.tangent import DifferentiableModel


@dataclass(frozen=True, kw_only=True)
class Lorenz63(DifferentiableModel):
    """Lorenz's (1963) convection model. `u` holds X, Y and Z along `component` = 0, 1, 2.

    Args:
        sigma: The Prandtl number. A state variable of this name overrides it, as for the next two.
        rho: The Rayleigh number over its critical value.
        beta: The geometric factor.
        dt: The step of the fourth-order Runge-Kutta scheme.
    """

    long_name = "Lorenz-63 state"
    parameters = ("sigma", "rho", "beta")

    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    dt: float = 0.01

    def _axes(self) -> dict[str, xr.Variable]:
        return {"component": xr.Variable("component", np.arange(3))}

    def _advance(self, values: np.ndarray, parameters: np.ndarray, steps: int) -> np.ndarray:
        return runge_kutta(LORENZ63, values, parameters, float(self.dt), steps)

    def _linear(
        self, state: np.ndarray, parameters: np.ndarray, rows: np.ndarray, steps: int, adjoint: bool
    ) -> np.ndarray:
        apply = runge_kutta_adjoint if adjoint else runge_kutta_tangent
        return apply(LORENZ63, state, parameters, rows, float(self.dt), steps)

    def _draw(self, random: np.random.Generator) -> tuple[np.ndarray, float]:
        return random.normal([0.0, 0.0, 10.0], 3.0), 50.0


@dataclass(frozen=True, kw_only=True)
class Lorenz96(DifferentiableModel):
    """Lorenz's (1996) ring of variables: `u` along a periodic `x` = 0, 1, ...

    Args:
        size: The number of variables.
        forcing: The constant forcing F. A state variable of this name overrides it.
        dt: The step of the fourth-order Runge-Kutta scheme.
    """

    long_name = "Lorenz-96 state"
    parameters = ("forcing",)

    size: int = 40
    forcing: float = 8.0
    dt: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("size", 4)

    def _axes(self) -> dict[str, xr.Variable]:
        return {"x": periodic_axis("x", self.size)}

    def _advance(self, values: np.ndarray, parameters: np.ndarray, steps: int) -> np.ndarray:
        return runge_kutta(LORENZ96, values, parameters, float(self.dt), steps)

    def _linear(
        self, state: np.ndarray, parameters: np.ndarray, rows: np.ndarray, steps: int, adjoint: bool
    ) -> np.ndarray:
        apply = runge_kutta_adjoint if adjoint else runge_kutta_tangent
        return apply(LORENZ96, state, parameters, rows, float(self.dt), steps)

    def _draw(self, random: np.random.Generator) -> tuple[np.ndarray, float]:
        return random.normal(size=self.size), 50.0
