"""The tangents of H and of the model, on plain vectors."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from xda.engine.setup import Setup
from xda.engine.window import Window
from xda.errors import ModelError
from xda.grid.components import Components
from xda.grid.layout import Arrays
from xda.grid.unchecked import is_chunked
from xda.grid.vector import StateVector
from xda.models.builtin.tangent import linear_part
from xda.models.error.noise import without_noise
from xda.models.protocol import Unguarded
from xda.obs.linear import is_interpolation, tangent_matrix
from xda.obs.plan import Plan
from xda.obs.table import Table


@dataclass(frozen=True, eq=False)
class ObservationTangent:
    matrix: csr_array  # (observations, state)

    @cached_property
    def transposed(self) -> csr_array:
        return self.matrix.T.tocsr()


def observation_tangent(
    setup: Setup, plan: Plan, table: Table, about: Arrays, vector: StateVector, valid: np.ndarray
) -> ObservationTangent:
    """H about a state. Plain interpolation is kept for as long as its plan and its coast last."""

    def build() -> ObservationTangent:
        return ObservationTangent(tangent_matrix(plan, about, table, vector))

    if not is_interpolation(plan, vector):
        return build()
    return setup.cached(ObservationTangent, build, plan, vector, valid.tobytes())


def forecast_without_noise(
    window: Window, states: Components, start: Any = None, end: Any = None
) -> Components:
    """The forecast in memory, by the model inside any wrappers that add noise."""
    forecasts = window.with_model(without_noise(window.model)).forecast(states, start, end)
    ends = {name: forecast.state for name, forecast in forecasts.items()}
    return {
        name: state.compute() if any(map(is_chunked, state.variables.values())) else state
        for name, state in ends.items()
    }


def ordered_like(state: xr.Dataset, before: xr.Dataset, names: Collection[str]) -> xr.Dataset:
    """Variables in the order of dimensions that went in, which is that of a covariance."""
    for name in names:
        if state.variables[name].dims != (dims := before.variables[name].dims):
            state = state.assign({name: state[name].transpose(*dims)})
    return state


def linear_forecast(
    window: Window,
    kind: Literal["tangent", "adjoint"],
    about: xr.Dataset,
    vector: StateVector,
    rows: np.ndarray,
    span: tuple[Any, Any],
) -> np.ndarray:
    """The model's M or M' about a single state at the start of `span`, applied to rows (m, n)."""
    function, form = linear_part(without_noise(window.model), kind), window.forecaster.form
    assert function is not None
    (name,) = window.tables
    state = form.join({name: about})

    def applied(moves: Any, start: Any, end: Any) -> Any:
        output = function(state, moves, start, end)
        if not isinstance(output, xr.Dataset | type(moves)):
            raise ModelError(
                f"The model's {kind} from {start} to {end} must return a {type(moves).__name__} "
                f"like the one it is given, not {type(output).__name__}."
            )
        return output

    model = Unguarded(forecast=applied)
    moves = vector.perturbations(about, rows)
    output = replace(window.forecaster, model=model).run({name: moves}, *span)[name]
    # A parameter that is not returned is carried over, as in a forecast.
    for key in vector.slices.keys() - output.variables.keys():
        if not about.variables[key].ndim:
            output = output.assign({key: moves.variables[key]})
    return as_rows(output, about, vector, {"member": len(rows)}, kind)


def as_rows(
    output: xr.Dataset, single: xr.Dataset, vector: StateVector, members: dict[Any, int], what: str
) -> np.ndarray:
    """Vectors (m, n) from a model's output: the variables of a `single` state, along `members`."""
    parts = []
    for name in vector.slices:
        new, wanted = output.variables.get(name), {**members, **single.variables[name].sizes}
        if new is None or dict(new.sizes) != wanted:
            got = "missing" if new is None else f"along {dict(new.sizes)}"
            raise ModelError(f"In the model's {what}, {name!r} is {got}, not along {wanted}.")
        new = new if new.dims == tuple(wanted) else new.transpose(*wanted)
        parts.append(new.values.reshape(len(new), -1))
    return np.concatenate(parts, axis=1, dtype=float)
