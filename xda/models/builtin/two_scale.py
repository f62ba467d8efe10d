"""Lorenz's (1996) two-scale model, as a tree of two components on different grids.

With K slow variables X, and J fast variables Y for each of them:

    dX_k/dt = X_k-1 (X_k+1 - X_k-2) - X_k + F - (h c / b) sum of the Y_j over X_k
    dY_j/dt = c b Y_j+1 (Y_j-1 - Y_j+2) - c Y_j + (h c / b) X_k
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ModelError, StateError
from xda.grid.components import as_tree, components_of
from xda.grid.unchecked import with_values
from xda.kernels.random import numbered_generator
from xda.models.builtin.base import require_states
from xda.models.increments import arranged, increments_of
from xda.settings import Settings

_SPIN_UP = 3.0  # units of time
_ROUNDING = 1e-5  # of a step


@dataclass(frozen=True, kw_only=True)
class TwoScaleLorenz96(Settings):
    """A "fast" ring coupled to a "slow" one. Each holds `u` along its own periodic `x`.

    Times are plain numbers. Slow variable k lies at x = k + 0.5, amid its fast ones.

    Args:
        size: The number of slow variables, K.
        ratio: The number of fast variables for each slow one, J.
        forcing: F.
        coupling: h.
        speed: How much faster the fast variables change, c.
        amplitude: How much smaller they are, b.
        dt: The step of the fourth-order Runge-Kutta scheme.
    """

    size: int = 36
    ratio: int = 10
    forcing: float = 10.0
    coupling: float = 1.0
    speed: float = 10.0
    amplitude: float = 10.0
    dt: float = 0.005

    def __post_init__(self) -> None:
        self._check_integer("size", 4)
        self._check_integer("ratio")
        for name in ("forcing", "coupling"):
            self._check_number(name, -math.inf)
        for name in ("speed", "amplitude", "dt"):
            self._check_number(name, above=True)

    def initial_state(self, members: int | None = None, *, seed: int = 0) -> xr.DataTree:
        """A random state on the attractor, or an ensemble of others that are independent of it."""
        streams = range(1, members + 1) if members else [0]
        count = self.size * (1 + self.ratio)
        require_states(members or 1, count)
        values = np.stack([numbered_generator(seed, k).normal(size=count) for k in streams], 1)
        values[self.size :] /= self.amplitude
        values = self._advance(values, math.ceil(_SPIN_UP / self.dt))
        parts = {}
        for name, field in zip(("slow", "fast"), np.split(values, [self.size]), strict=True):
            x = (np.arange(len(field)) + 0.5) * self.size / len(field)
            axis = {"x": ("x", x, {"axis": "X", "modulo": float(self.size)})}
            state = xr.Dataset({"u": (("member", "x"), field.T.copy())}, axis)
            parts[name] = (
                state.assign_coords(member=np.arange(members)) if members else state.isel(member=0)
            )
        return as_tree(parts)

    def forecast(self, state: Any, start: Any, end: Any) -> xr.DataTree:
        """The tree at `end`, in memory."""
        return self.forced(state, None, start, end)

    def forced(self, state: Any, increment: Any, start: Any, end: Any) -> xr.DataTree:
        """A forecast in which each step gets an equal share of `increment`.

        Half of the share is added before the step and half after it. Variables other than `u` get
        theirs at once.
        """
        parts, sizes = components_of(state), {"slow": self.size, "fast": self.size * self.ratio}
        fields = {name: part.variables.get("u") for name, part in parts.items()}
        if {name: u is not None and u.sizes.get("x") for name, u in fields.items()} != sizes:
            raise StateError(f"{self} needs `u` along `x` of sizes {sizes}, as in initial_state().")
        ratio = (float(end) - float(start)) / self.dt
        steps = round(ratio)
        if ratio < 0 or abs(ratio - steps) > _ROUNDING:
            raise ModelError(f"From {start} to {end} is no whole number of steps of {self.dt:g}.")
        if increment is not None and not steps:
            raise ModelError(f"There is no step from {start} to {end} to take an increment.")
        axes = {name: parts[name].variables["u"].dims.index("x") for name in sizes}
        increments, rings, forcings = increments_of(increment, parts), [], []
        for name in sizes:
            known, given = parts[name].variables, arranged(increments[name], parts[name])
            u = known["u"].values
            rings.append(np.moveaxis(u, axes[name], 0))
            forcings.append(np.moveaxis(np.asarray(given.pop("u", 0 * u)), axes[name], 0))
            parts[name] = with_values(parts[name], {n: known[n].data + v for n, v in given.items()})
        values = np.concatenate(rings, dtype=float)
        if increment is None:
            values = self._advance(values, steps)
        else:
            half = np.concatenate(forcings, dtype=float) / (2 * steps)
            for _ in range(steps):
                values = self._advance(values + half, 1) + half
        for name, ring in zip(sizes, np.split(values, [self.size]), strict=True):
            parts[name] = with_values(parts[name], {"u": np.moveaxis(ring, 0, axes[name]).copy()})
        return as_tree(parts, state.attrs)

    def _advance(self, values: np.ndarray, steps: int) -> np.ndarray:
        """States (K + K J, ...), the slow variables first."""
        dt = self.dt
        for _ in range(steps):
            k1 = self._tendency(values)
            k2 = self._tendency(values + dt / 2 * k1)
            k3 = self._tendency(values + dt / 2 * k2)
            values = values + dt / 6 * (k1 + 2 * (k2 + k3) + self._tendency(values + dt * k3))
        return values

    def _tendency(self, values: np.ndarray) -> np.ndarray:
        x, y = values[: self.size], values[self.size :]
        link = self.coupling * self.speed / self.amplitude
        xs, ys = np.concatenate([x[-2:], x, x[:1]]), np.concatenate([y[-1:], y, y[:2]])
        drag = y.reshape(self.size, self.ratio, *y.shape[1:]).sum(axis=1)
        slow = xs[1:-2] * (xs[3:] - xs[:-3]) - x + self.forcing - link * drag
        fast = self.speed * (self.amplitude * ys[2:-1] * (ys[:-3] - ys[3:]) - y)
        return np.concatenate([slow, fast + link * np.repeat(x, self.ratio, axis=0)])
