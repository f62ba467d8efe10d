"""A linear model, on which the Kalman filter is exact."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.kernels.dynamics.steps import advect
from xda.kernels.dynamics.tangents import advect_linear
from xda.models.builtin.base import periodic_axis
from xda.models.builtin.tangent import DifferentiableModel


@dataclass(frozen=True, kw_only=True)
class Advection(DifferentiableModel):
    """`u` carried along a periodic `x` = 0, 1, ... at a constant speed, with no dispersion.

    Args:
        size: The number of grid points.
        speed: In grid points per unit time. A state variable of this name overrides it.
        length: In grid points. Initial states have unit variance and correlation exp(-(r/length)²).
        dt: The time step. Any is stable.
    """

    long_name = "tracer"
    parameters = ("speed",)

    size: int = 100
    speed: float = 1.0
    length: float = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("size", 2)
        self._check_number("length")

    def _axes(self) -> dict[str, xr.Variable]:
        return {"x": periodic_axis("x", self.size)}

    def _advance(self, values: np.ndarray, parameters: np.ndarray, steps: int) -> np.ndarray:
        return advect(values, parameters[:, 0] * self.dt, steps)

    def _linear(
        self, state: np.ndarray, parameters: np.ndarray, rows: np.ndarray, steps: int, adjoint: bool
    ) -> np.ndarray:
        return advect_linear(state, parameters[0], rows, self.dt, steps, adjoint)

    def _draw(self, random: np.random.Generator) -> tuple[np.ndarray, float]:
        power = np.exp(-((np.pi * np.fft.fftfreq(self.size) * self.length) ** 2))
        white = np.fft.fft(random.normal(size=self.size))
        return np.fft.ifft(white * np.sqrt(power / power.mean())).real, 0.0
