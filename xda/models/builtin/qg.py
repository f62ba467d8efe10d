"""A small model of geostrophic turbulence."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.kernels.dynamics.qg import advance
from xda.models.builtin.base import BuiltinModel, periodic_axis


@dataclass(frozen=True, kw_only=True)
class QuasiGeostrophic(BuiltinModel):
    """Two layers on a doubly periodic beta plane, stirred by the instability of an imposed shear.

    The state is the eddies' streamfunction `psi` along `layer` (0 is the upper), `y` and `x`.
    Lengths are in grid points. State variables named `shear`, `beta` or `drag` override those.

    Args:
        size: Grid points along each side.
        radius: The radius of deformation.
        shear: The upper layer's mean flow along x, less the lower layer's.
        beta: The gradient of planetary vorticity along y.
        drag: The rate of Ekman damping in the lower layer.
        viscosity: The coefficient of biharmonic diffusion of potential vorticity.
        dt: The step of the fourth-order Runge-Kutta scheme.
    """

    variable = "psi"
    long_name = "streamfunction"
    parameters = ("shear", "beta", "drag")

    size: int = 32
    radius: float = 1.0
    shear: float = 1.0
    beta: float = 0.15
    drag: float = 0.3
    viscosity: float = 0.03
    dt: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("size", 4)
        self._check_number("radius", above=True)
        self._check_number("viscosity")

    def _axes(self) -> dict[str, xr.Variable]:
        layer = xr.Variable("layer", np.arange(2), {"axis": "Z", "positive": "down"})
        return {"layer": layer} | {name: periodic_axis(name, self.size) for name in "yx"}

    def _advance(self, values: np.ndarray, parameters: np.ndarray, steps: int) -> np.ndarray:
        constants = float(self.radius), float(self.viscosity), float(self.dt)
        return advance(values, parameters, *constants, steps)

    def _draw(self, random: np.random.Generator) -> tuple[np.ndarray, float]:
        psi = random.normal(scale=0.5, size=(2, self.size, self.size))
        return psi - psi.mean(axis=(1, 2), keepdims=True), 100.0
