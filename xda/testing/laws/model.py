"""A linear model that suits any problem: each field drifts east, apart from the others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.grid.components import split

HOUR = np.timedelta64(3600_000_000, "us")


@dataclass(frozen=True)
class Drift:
    """Each hour a value moves `speed` of the way to its western neighbour's.

    That keeps a field positive, and commutes with a change of units. Parameters stay as they are.
    `growth` multiplies `ssh` each hour. With `trajectory`, a forecast has every hour.
    """

    speed: float = 0.1
    growth: float = 1.0
    trajectory: bool = False

    def forecast(self, state: Any, start: Any, end: Any) -> Any:
        return self.forced(state, None, start, end)

    def forced(self, state: Any, increment: Any, start: Any, end: Any) -> Any:
        hours = round((end - start) / HOUR)
        times = (start + HOUR * np.arange(1, hours + 1)).astype("M8[us]")
        (states, form), results = split(state), {}
        for component, own in states.items():
            forcing = {} if increment is None else split(increment)[0][component]
            fields = {}
            for name, field in own.data_vars.variables.items():
                path = [field.values]
                for _ in range(hours):
                    path.append(self._step(str(name), field, path[-1], field.values))
                    if name in forcing:
                        path[-1] = path[-1] + forcing[name].transpose(*field.dims).values / hours
                if self.trajectory and hours:
                    field = xr.Variable(("time", *field.dims), np.stack(path[1:]), field.attrs)
                else:
                    field = field.copy(data=path[-1])
                fields[name] = field.chunk(own[name].chunksizes) if own[name].chunks else field
            time = times if self.trajectory and hours else np.datetime64(end, "us")
            coords = own.drop_vars("time", errors="ignore").coords
            results[component] = xr.Dataset(fields, coords).assign_coords(time=time)
        return form.join(results)

    def tangent(self, state: Any, perturbation: Any, start: Any, end: Any) -> Any:
        return self._along(self._step, state, perturbation, round((end - start) / HOUR))

    def adjoint(self, state: Any, sensitivity: Any, start: Any, end: Any) -> Any:
        return self._along(self._step_back, state, sensitivity, round((end - start) / HOUR))

    def _along(self, step: Callable[..., np.ndarray], state: Any, vector: Any, hours: int) -> Any:
        values = {}
        for name, field in vector.data_vars.variables.items():
            about = state.variables[name].set_dims(field.sizes).values
            values[name] = field.values
            for _ in range(hours):
                values[name] = step(name, field, values[name], about)
        return vector.copy(data=values)

    def _step(self, name: str, field: xr.Variable, x: np.ndarray, about: np.ndarray) -> np.ndarray:
        if (axis := _eastward(field)) is not None:
            x = x + self.speed * np.where(_open(about, axis), np.roll(x, 1, axis) - x, 0)
        return x * self.growth if name == "ssh" else x

    def _step_back(
        self, name: str, field: xr.Variable, x: np.ndarray, about: np.ndarray
    ) -> np.ndarray:
        if (axis := _eastward(field)) is not None:
            flux = self.speed * np.where(_open(about, axis), x, 0)
            x = x + np.roll(flux, -1, axis) - flux
        return x * self.growth if name == "ssh" else x


def _eastward(field: xr.Variable) -> int | None:
    return next((i for i, dim in enumerate(field.dims) if dim in ("lon", "lon_u", "x")), None)


def _open(values: np.ndarray, axis: int) -> np.ndarray:
    """Where neither a point nor its western neighbour is land."""
    return np.isfinite(values + np.roll(values, 1, axis))
