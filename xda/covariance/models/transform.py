"""A control variable transform that the user writes, checked against its adjoint."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.models.base import Background, Covariance, Root
from xda.errors import SettingsError
from xda.grid.layout import Arrays
from xda.grid.unchecked import with_values
from xda.grid.vector import StateVector
from xda.kernels.random import generator
from xda.settings import whole_number

_ROUNDING = 1e-5  # of a variable's increment: what single precision may leave


@dataclass(frozen=True, eq=False)
class TransformCovariance(Covariance):
    """B = U U' for a linear transform U of your own. Each analysis first checks its adjoint.

    Both functions get the state, or the ensemble's mean, and one vector. An increment is a Dataset
    of the analysed variables, which is 0 where they are masked or missing.

    Args:
        transform: `transform(state, control)` returns an increment.
        adjoint: `adjoint(state, increment)` returns a control.
        control: The length of the control, an array whose values are independent with variance 1.
            Or a covariance: the control is then an increment that has this covariance, and the
            transform adds a balance, say.
    """

    transform: Callable[[xr.Dataset, Any], xr.Dataset]
    adjoint: Callable[[xr.Dataset, xr.Dataset], Any]
    control: int | Covariance

    def __post_init__(self) -> None:
        for name in ("transform", "adjoint"):
            if not _takes_two(getattr(self, name)):
                raise self._refuse(name, "a function of the state and a vector")
        if not isinstance(self.control, Covariance):
            whole_number(
                "TransformCovariance: control, unless it is a covariance,", self.control, 1
            )

    def resolve(
        self, vector: StateVector, valid: np.ndarray | None = None, state: Arrays | None = None
    ) -> Root:
        inner = self.control
        root = _OwnRoot(
            self,
            Background(vector, valid, state),
            inner.resolve(vector, valid, state) if isinstance(inner, Covariance) else inner,
        )
        _check(root, vector)
        return root


class _OwnRoot(Root):
    def __init__(self, own: TransformCovariance, background: Background, inner: Root | int) -> None:
        self.own, self.vector, self.valid = own, background.vector, background.valid
        self.inner = inner if isinstance(inner, Root) else None
        self.size = inner.size if isinstance(inner, Root) else inner
        self.state_size, self.state = self.vector.size, background.mean_state()
        self._blank = self.state[list(self.vector.slices)]

    def _apply(self, v: np.ndarray) -> np.ndarray:
        controls = v.T.copy() if self.inner is None else map(self._labelled, self.inner.apply(v).T)
        found = (self.own.transform(self.state, control) for control in controls)
        return np.column_stack([self._plain(each, "transform") for each in found])

    def _adjoint(self, x: np.ndarray) -> np.ndarray:
        found = (self.own.adjoint(self.state, self._labelled(column)) for column in x.T)
        if self.inner is None:
            return np.column_stack([self._control(each) for each in found])
        return self.inner.adjoint(np.column_stack([self._plain(each, "adjoint") for each in found]))

    def _labelled(self, values: np.ndarray) -> xr.Dataset:
        values, blank = values * self.valid, self._blank
        parts = self.vector.slices.items()
        return with_values(blank, {n: values[part].reshape(blank[n].shape) for n, part in parts})

    def _plain(self, increment: Any, function: str) -> np.ndarray:
        if isinstance(increment, xr.DataArray) and len(self.vector.slices) == 1:
            increment = increment.to_dataset(name=next(iter(self.vector.slices)))
        if not isinstance(increment, xr.Dataset):
            raise _fault(f"{function} must return a Dataset, not a {type(increment).__name__}.")
        for name in increment.data_vars.keys() - self.state.variables.keys():
            raise _fault(f"{function} returned {name!r}, which the state lacks.")
        values = np.empty(self.state_size)
        for name, part in self.vector.slices.items():
            like = self._blank[name]
            if name not in increment or dict(increment[name].sizes) != dict(like.sizes):
                raise _fault(f"{function} must return {name!r} along {dict(like.sizes)}.")
            for dim in like.indexes.keys() & increment.indexes.keys():
                if not increment.indexes[dim].equals(like.indexes[dim]):
                    raise _fault(f"{function} must keep the labels of {dim!r}, in their order.")
            own = increment[name].transpose(*like.dims).values.ravel()
            values[part] = np.where(self.valid[part], own, 0.0)
            if not np.isfinite(values[part]).all():
                raise _fault(f"{function} gave NaN or infinity at valid points of {name!r}.")
        return values

    def _control(self, control: Any) -> np.ndarray:
        values = (
            np.zeros(0) if isinstance(control, xr.Dataset) else np.array(control, float).ravel()
        )
        if values.size != self.size or not np.isfinite(values).all():
            raise _fault(f"adjoint must return an array of {self.size} finite numbers.")
        return values


def _takes_two(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # compiled functions may have no signature
    return True


def _check(root: Root, vector: StateVector) -> None:
    """Variable by variable, so that none hides behind another's units."""
    random = generator("transform")
    first, second = random.standard_normal((2, root.size))
    one, other, both = (root.apply(v) for v in (first, second, first - 2 * second))
    for name, part in vector.slices.items():
        size = np.linalg.norm(one[part]) + np.linalg.norm(other[part])
        if np.linalg.norm((one - 2 * other - both)[part]) > _ROUNDING * size:
            raise _fault(
                f"the transform is not linear in {name!r}. It must return the increment alone, "
                "without the state."
            )
        sensitivity = np.zeros(root.state_size)
        sensitivity[part] = random.standard_normal(part.stop - part.start)
        back = root.adjoint(sensitivity)
        gap = max(abs(x @ sensitivity - v @ back) for x, v in ((one, first), (other, second)))
        if gap > _ROUNDING * size:
            raise _fault(
                f"the adjoint is not that of the transform. For dx in {name!r}, <U v, dx> and "
                f"<v, U' dx> differ by {gap / (size or gap):.2g} of their size."
            )


def _fault(message: str) -> SettingsError:
    return SettingsError(f"TransformCovariance: {message}")
