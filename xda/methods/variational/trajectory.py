"""One run of a model through a list of stops, with its tangent and adjoint on plain vectors."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from xda.covariance.ensembles import like
from xda.engine.window import Window
from xda.errors import ModelError
from xda.grid.layout import Arrays
from xda.grid.unchecked import is_chunked, with_values
from xda.grid.vector import StateVector
from xda.kernels.compiling import plain
from xda.methods.kalman.estimate import Belief
from xda.methods.kalman.propagation import as_rows, with_model
from xda.models.builtin.lorenz import Lorenz63, Lorenz96
from xda.models.builtin.tangent import DifferentiableModel, linear_part
from xda.models.error.noise import without_noise
from xda.models.protocol import Unguarded


def run_orbit(
    window: Window,
    vector: StateVector,
    valid: np.ndarray,
    state: xr.Dataset,
    times: Sequence[Any],
    push: Callable[[int], np.ndarray | None],
) -> "Orbit":
    """An Orbit, without labels between the stops where the model and the state allow that."""
    model = without_noise(window.coupling.model)
    bare = type(model) in (Lorenz63, Lorenz96)  # a subclass may have its own forecast
    if bare and isinstance(model, DifferentiableModel):
        alone = state.variables.keys() == {model.variable, *model._grid}
        bare = alone and bool(valid.all()) and model._field(state).dtype == float
    return (_PlainOrbit if bare else Orbit)(window, vector, valid, state, times, push)


class Orbit:
    """The states at `times`, where `push(k)` (size,) or None is added on reaching the k-th.

    The `vector` holds every variable of the state, analysed or not, as the model couples them.
    """

    def __init__(
        self,
        window: Window,
        vector: StateVector,
        valid: np.ndarray,
        state: xr.Dataset,
        times: Sequence[Any],
        push: Callable[[int], np.ndarray | None],
    ) -> None:
        self.vector, self.valid, self.times = vector, valid, times
        self._model = without_noise(window.coupling.model)
        self._window = with_model(window, self._model)
        self.states: list[xr.Dataset] = []
        for stop in range(len(times)):
            if stop:
                state = self._forecast(state, times[stop - 1], times[stop])
            if (increment := push(stop)) is not None:
                state = self._moved(state, increment)
            self.states.append(state)

    def arrays(self, stop: int) -> Arrays:
        return Arrays(self.vector.layout, self.states[stop])

    def linear(
        self, kind: Literal["tangent", "adjoint"], stop: int, rows: np.ndarray
    ) -> np.ndarray:
        """M or M' of the leg that ends at `stop`, applied to `rows` (m, size)."""
        function, state = linear_part(self._model, kind), self.states[stop - 1]
        assert function is not None
        model = Unguarded(forecast=lambda moves, *span: function(like(moves, state), moves, *span))
        moves = self.vector.perturbations(state, rows)
        run = with_model(self._window, model).coupling.run
        output = run(moves, self.times[stop - 1], self.times[stop])
        # A parameter that is not returned is carried over, as in a forecast.
        for name in self.vector.slices.keys() - output.variables.keys():
            if not state.variables[name].ndim:
                output = output.assign({name: moves.variables[name]})
        about = Belief(self.vector, self.arrays(stop - 1), rows, self.valid)
        result = np.where(self.valid, as_rows(about, output, "member", len(rows), kind), 0.0)
        if not np.isfinite(result).all():
            raise ModelError(
                f"The model's {kind} from {self.times[stop - 1]} to {self.times[stop]} is not "
                "finite where the state is. Test it with xda.check_model."
            )
        return result

    def _forecast(self, state: xr.Dataset, start: Any, end: Any) -> xr.Dataset:
        output = self._window.forecast(state, start, end).state
        if any(map(is_chunked, output.variables.values())):
            output = output.compute()
        for name in output.variables.keys() - state.variables.keys():
            if name in output.data_vars and output.variables[name].dtype.kind == "f":
                raise ModelError(
                    f"The forecast has a variable {name!r} that did not go in. Var4D takes "
                    "derivatives of the whole state: add it to the initial state, or drop it."
                )
        for name in self.vector.slices:
            if output.variables[name].dims != (dims := state.variables[name].dims):
                output = output.assign({name: output[name].transpose(*dims)})
        return output

    def _moved(self, state: xr.Dataset, increment: np.ndarray) -> xr.Dataset:
        values = {}
        for name, part in self.vector.slices.items():
            old = state.variables[name].values
            values[name] = np.asarray(old + increment[part].reshape(old.shape), old.dtype)
        return with_values(state, values)


class _PlainOrbit(Orbit):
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
