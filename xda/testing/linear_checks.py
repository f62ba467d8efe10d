"""The Taylor and dot-product tests of a model's tangent and adjoint."""

from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ModelError
from xda.grid.components import SOLE, Form, split
from xda.grid.layout import as_dataset
from xda.kernels.random import numbered_generator
from xda.models.builtin.tangent import linear_part
from xda.models.forecast import Forecaster
from xda.models.protocol import Model

Vector = dict[str, np.ndarray]

_STEPS = 10.0 ** -np.arange(2, 9)  # of a variable's size


def forecast_of(model: Model, form: Form, state: xr.Dataset, start: Any, end: Any) -> xr.Dataset:
    """A forecast in memory, checked and completed as a cycle's is."""
    return Forecaster(model, form, [SOLE]).forecast({SOLE: state}, start, end)[SOLE].state.compute()


class LinearChecks:
    """Checks about a single state, along a random direction in the variables `names`."""

    def __init__(
        self, model: Model, state: Any, span: tuple[Any, Any], names: list[str], tolerance: float
    ) -> None:
        self.model, self.span, self.given = model, span, state
        self.state, self.form = as_dataset(state), split(state)[1]
        self.values = {name: self.state[name].values for name in names}
        self.eps = max(float(np.finfo(values.dtype).eps) for values in self.values.values())
        self.allowed = max(1e-6, 100 * self.eps ** (2 / 3))  # between differences and the tangent
        self.tolerance, self.random = tolerance, numbered_generator(0)
        self.sizes = {n: np.abs(np.nan_to_num(v)).max() or 1.0 for n, v in self.values.items()}
        self.direction = self._draw(1)

    def taylor(self) -> None:
        """As the step shrinks, differences must approach the tangent until rounding takes over."""
        tangent, best = self._apply("tangent", self.direction), np.inf
        for step in _STEPS:
            found = self._difference(step)
            gap = self._norm({name: found[name] - tangent[name] for name in found})
            best = min(best, gap / (self._norm(found) or 1.0))
            if best <= self.allowed + self.tolerance:
                return
        raise ModelError(
            f"differences between forecasts come no closer to it than {best:.3g} of their size."
        )

    def dot_product(self) -> None:
        """<M dx, dy> = <dx, M' dy>. Without a tangent, differences stand in for it."""
        sensitivity = self._draw(-1)
        back = _dot(self.direction, self._apply("adjoint", sensitivity))
        if linear_part(self.model, "tangent") is None:
            forward, allowed = [self._difference(step) for step in _STEPS], self.allowed
        else:
            forward, allowed = [self._apply("tangent", self.direction)], 1e3 * self.eps
        gaps = [abs(_dot(each, sensitivity) - back) / (self._norm(each) or 1.0) for each in forward]
        if not (gap := np.fmin.reduce(gaps)) <= allowed + self.tolerance:
            raise ModelError(f"<M dx, dy> and <dx, M' dy> differ by {gap:.3g} of their size.")

    def _draw(self, power: int) -> Vector:
        return {
            name: np.isfinite(values)
            * self.random.normal(size=values.shape)
            * self.sizes[name] ** power
            for name, values in self.values.items()
        }

    def _norm(self, vector: Vector) -> float:
        scaled = {name: values / self.sizes[name] for name, values in vector.items()}
        return float(np.sqrt(_dot(scaled, scaled)))

    def _with(self, base: xr.Dataset, vector: Vector) -> xr.Dataset:
        return base.assign({name: base[name].copy(data=v) for name, v in vector.items()})

    def _read(self, output: xr.Dataset) -> Vector:
        return {
            name: np.where(np.isfinite(old), output[name].transpose(*self.state[name].dims), 0.0)
            for name, old in self.values.items()
        }

    def _difference(self, step: float) -> Vector:
        ends = []
        for move in (step, -step):
            moved = {
                name: np.asarray(values + move * self.direction[name], values.dtype)
                for name, values in self.values.items()
            }
            state = self._with(self.state, moved)
            ends.append(self._read(forecast_of(self.model, self.form, state, *self.span)))
        return {name: (ends[0][name] - ends[1][name]) / (2 * step) for name in self.values}

    def _apply(self, kind: Any, vector: Vector) -> Vector:
        """The tangent or adjoint of one vector, which must be the same along `member`."""
        function = linear_part(self.model, kind)
        assert function is not None
        zeros = {n: xr.zeros_like(v) for n, v in self.state.items() if v.dtype.kind == "f"}
        one, results = self._with(self.state.assign(zeros), vector), []
        one = one.drop_vars("member", errors="ignore")
        pair = xr.DataArray([1.0, -2.0], dims="member")
        several = one.assign({n: (pair * one[n]).assign_attrs(one[n].attrs) for n in zeros})
        for given in (one, several):
            output = function(self.given, self.form.join({SOLE: given}), *self.span)
            if isinstance(output, xr.DataArray):
                output = output.to_dataset(name=next(iter(self.values)))
            if not isinstance(output, xr.Dataset):
                raise ModelError(f"it returned a {type(output).__name__}, not a state.")
            for name in self.values:
                if name not in output and not self.state[name].ndim:
                    output = output.assign({name: given[name]})
                if name not in output or dict(output[name].sizes) != dict(given[name].sizes):
                    raise ModelError(f"it must return {name!r} along {dict(given[name].sizes)}.")
            results.append(output)
        alone, second = self._read(results[0]), self._read(results[1].isel(member=1))
        gap = self._norm({name: second[name] + 2 * alone[name] for name in alone})
        if not gap <= (1e3 * self.eps + self.tolerance) * self._norm(alone):
            raise ModelError(
                "it is not finite and linear in each of several vectors along `member`."
            )
        return alone


def _dot(first: Vector, second: Vector) -> float:
    return float(sum(np.sum(first[name] * second[name]) for name in first))
