"""One run of a model through a list of stops, with its tangent and adjoint on plain vectors."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from xda.engine.explicit.linear import forecast_without_noise, linear_forecast, ordered_like
from xda.engine.window import Window
from xda.errors import ModelError
from xda.grid.layout import Arrays
from xda.grid.unchecked import with_values
from xda.grid.vector import StateVector
from xda.kernels.compiling import plain
from xda.models.builtin.lorenz import Lorenz63, Lorenz96
from xda.models.builtin.tangent import DifferentiableModel
from xda.models.error.noise import without_noise
from xda.models.protocol import Model


def trajectory_type(model: Model, state: xr.Dataset, valid: np.ndarray) -> type["Trajectory"]:
    """One without labels between the stops, where the model and the state allow that."""
    model = without_noise(model)
    # Exact types, since a subclass may have its own forecast.
    if isinstance(model, DifferentiableModel) and type(model) in (Lorenz63, Lorenz96):
        alone = state.variables.keys() == {model.variable, *model._grid}
        if alone and valid.all() and model._field(state).dtype == float:
            return _PlainTrajectory
    return Trajectory


class Trajectory:
    """The states at `times`, where `increment(k)` (size,) or None is added on reaching the k-th.

    The `vector` holds every variable of the state, analysed or not, as the model couples them.
    """

    def __init__(
        self,
        window: Window,
        vector: StateVector,
        valid: np.ndarray,
        state: xr.Dataset,
        times: Sequence[Any],
        increment: Callable[[int], np.ndarray | None],
    ) -> None:
        self.vector, self.valid, self.times = vector, valid, times
        self._window, self._model = window, without_noise(window.model)
        self.states: list[xr.Dataset] = []
        for stop in range(len(times)):
            if stop:
                state = self._forecast(state, times[stop - 1], times[stop])
            if (change := increment(stop)) is not None:
                state = self._moved(state, change)
            self.states.append(state)

    def arrays(self, stop: int) -> Arrays:
        return Arrays(self.vector.layout, self.states[stop])

    def linear(
        self, kind: Literal["tangent", "adjoint"], stop: int, rows: np.ndarray
    ) -> np.ndarray:
        """M or M' of the leg that ends at `stop`, applied to `rows` (m, size)."""
        about, span = self.states[stop - 1], (self.times[stop - 1], self.times[stop])
        result = linear_forecast(self._window, kind, about, self.vector, rows, span)
        result = np.where(self.valid, result, 0.0)
        if not np.isfinite(result).all():
            raise ModelError(
                f"The model's {kind} from {self.times[stop - 1]} to {self.times[stop]} is not "
                "finite where the state is. Test it with xda.testing.check_model."
            )
        return result

    def _forecast(self, state: xr.Dataset, start: Any, end: Any) -> xr.Dataset:
        (component,) = self._window.tables
        output = forecast_without_noise(self._window, {component: state}, start, end)[component]
        for name in output.variables.keys() - state.variables.keys():
            if name in output.data_vars and output.variables[name].dtype.kind == "f":
                raise ModelError(
                    f"The forecast has a variable {name!r} that did not go in. Var4D takes "
                    "derivatives of the whole state: add it to the initial state, or drop it."
                )
        return ordered_like(output, state, self.vector.slices)

    def _moved(self, state: xr.Dataset, increment: np.ndarray) -> xr.Dataset:
        values = {}
        for name, part in self.vector.slices.items():
            old = state.variables[name].values
            values[name] = np.asarray(old + increment[part].reshape(old.shape), old.dtype)
        return with_values(state, values)


class _PlainTrajectory(Trajectory):
    """For a built-in model's field alone, where labels would cost more than the steps."""

    _model: DifferentiableModel

    def linear(
        self, kind: Literal["tangent", "adjoint"], stop: int, rows: np.ndarray
    ) -> np.ndarray:
        model, size = self._model, self.vector.size
        steps = model._steps(self.times[stop - 1], self.times[stop])
        about, parameters = self._plain(self.states[stop - 1])
        wide = np.zeros((len(rows), size + len(parameters)))
        wide[:, :size] = rows
        return model._linear(about, parameters, wide, steps, kind == "adjoint")[:, :size]

    def _forecast(self, state: xr.Dataset, start: Any, end: Any) -> xr.Dataset:
        model, (about, parameters) = self._model, self._plain(state)
        values = model._advance(about[None], parameters[None], model._steps(start, end))[0]
        if not np.isfinite(values).all():
            raise ModelError(f"The forecast of {model.variable!r} to {end} is not finite.")
        return with_values(state, {model.variable: values})

    def _plain(self, state: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        model = self._model
        parameters = np.array([getattr(model, name) for name in model.parameters], float)
        return plain(state.variables[model.variable].data), parameters
