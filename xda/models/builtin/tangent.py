"""Tangents and adjoints: finding a model's own, and those of the built-in models."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from xda.errors import StateError
from xda.grid.unchecked import with_values
from xda.kernels.compiling import plain
from xda.models.builtin.base import BuiltinModel


def linear_part(model: object, kind: Literal["tangent", "adjoint"]) -> Callable[..., Any] | None:
    """A model's tangent or adjoint, guarded against work in place; None if it has none."""
    function = getattr(model, kind, None)
    if function is None or isinstance(getattr(function, "__self__", None), DifferentiableModel):
        return function
    return lambda state, vector, start, end: function(
        state.copy(deep=True), vector.copy(deep=True), start, end
    )


@dataclass(frozen=True, kw_only=True)
class DifferentiableModel(BuiltinModel):
    """A built-in model along one axis, with the exact tangent and adjoint of its steps."""

    def _linear(
        self, state: np.ndarray, parameters: np.ndarray, rows: np.ndarray, steps: int, adjoint: bool
    ) -> np.ndarray:
        """M or M' about `state` (n,) and `parameters` (p,), applied to `rows` (m, n + p)."""
        raise NotImplementedError

    def tangent(self, state: Any, perturbation: Any, start: Any, end: Any) -> Any:
        """The change at `end` that a small `perturbation` of one `state` at `start` grows into."""
        return self._apply(state, perturbation, self._steps(start, end), False)

    def adjoint(self, state: Any, sensitivity: Any, start: Any, end: Any) -> Any:
        """A `sensitivity` at `end` taken back to `start`, about one `state` at `start`."""
        return self._apply(state, sensitivity, self._steps(start, end), True)

    def _apply(self, state: Any, vector: Any, steps: int, adjoint: bool) -> Any:
        if isinstance(state, xr.DataArray):
            state = state.to_dataset(name=self.variable)
        if isinstance(vector, xr.DataArray):
            result = self._apply(state, vector.to_dataset(name=self.variable), steps, adjoint)
            return result[self.variable].rename(vector.name)
        ((dim, axis),), known = self._grid.items(), state.variables
        about, field, n = self._field(state), self._field(vector), len(axis)
        own = [
            known[name].values if name in known else getattr(self, name) for name in self.parameters
        ]
        if about.size != n or any(np.size(value) != 1 for value in own):
            raise StateError(
                f"The tangent and adjoint are taken about one state, not {dict(state.sizes)}. "
                "Select a member; the perturbations may still lie along `member`."
            )
        along = field.dims.index(dim)
        values = np.moveaxis(field.values, along, -1) if along < field.ndim - 1 else field.values
        batch = tuple(other for other in field.dims if other != dim)
        rows = np.zeros((*values.shape[:-1], n + len(own)))
        rows[..., :n] = values
        varied = {
            name: n + index
            for index, name in enumerate(self.parameters)
            if name in known and name in vector.variables
        }
        for name, index in varied.items():
            if vector.variables[name].dims != batch:
                raise StateError(f"{name!r} takes one value for each perturbation, along {batch}.")
            rows[..., index] = vector.variables[name].values
        parameters = np.array([np.asarray(value).item() for value in own], float)
        flat = rows.reshape(-1, rows.shape[-1])
        rows = self._linear(plain(about.values).ravel(), parameters, flat, steps, adjoint).reshape(
            rows.shape
        )
        values = np.moveaxis(rows[..., :n], -1, along) if along < field.ndim - 1 else rows[..., :n]
        changed = {name: rows[..., index] for name, index in varied.items()}
        return with_values(vector, {self.variable: values, **changed})
