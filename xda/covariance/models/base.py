"""What every covariance model is to the methods that use it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import SettingsError
from xda.grid.layout import Array, Arrays, Field
from xda.grid.unchecked import with_values
from xda.grid.vector import StateVector
from xda.grid.vertical.coordinate import Vertical
from xda.settings import Settings

LARGEST_DENSE = 10_000  # values in a state; B then takes 800 MB
_BATCH = 2**22  # values in the vectors that are transformed together


class Root:
    """U, from a control vector of `size` values to a state vector of `state_size`.

    Its methods take one vector, or several as the columns of a matrix. Subclasses define `_apply`
    and `_adjoint` on matrices.
    """

    size: int
    state_size: int

    def _apply(self, v: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _adjoint(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def apply(self, v: np.ndarray) -> np.ndarray:
        """U v."""
        v = np.asarray(v, float)
        return self._apply(v) if v.ndim == 2 else self._apply(v[:, None])[:, 0]

    def adjoint(self, x: np.ndarray) -> np.ndarray:
        """U' x."""
        x = np.asarray(x, float)
        return self._adjoint(x) if x.ndim == 2 else self._adjoint(x[:, None])[:, 0]

    def batches(self, count: int) -> list[slice]:
        """Groups of `count` vectors, each small enough to transform at once."""
        step = max(_BATCH // max(self.size, self.state_size), 1)
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def dense(self) -> np.ndarray:
        """B = U U' itself, (state_size, state_size)."""
        n = self.state_size
        if n > LARGEST_DENSE:
            raise SettingsError(
                f"A state of {n:,} values is too large for a dense covariance (the limit is "
                f"{LARGEST_DENSE:,}). Use a localised method, such as OI or LETKF."
            )
        units = (np.eye(n, part.stop - part.start, -part.start) for part in self.batches(n))
        b = np.hstack([self.apply(self.adjoint(unit)) for unit in units])
        return (b + b.T) / 2


@dataclass(frozen=True, eq=False)
class Term:
    """The shape of one term of a nominal covariance, which has `count` factor fields f:

        B(i, j) = horizontal(i, j) (r_i . r_j) sum_m f_m(i) f_m(j)

    r is the row of `root` (K, R) interpolated in `levels` (K,) along `vertical`, or row `top` for
    what has no vertical position. `rows` gives r (L, R) for the rows of each variable.
    """

    count: int
    horizontal: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    vertical: Vertical | None = None
    levels: np.ndarray | None = None
    root: np.ndarray | None = None
    top: int = 0
    rows: dict[str, np.ndarray] | None = None


# A term, and its factors (count, *field.shape) by variable. They may be lazy, or broadcast.
Nominal = list[tuple[Term, dict[str, Array]]]


class Background:
    """The state that a covariance is linearised about, from the arguments of `resolve`."""

    def __init__(self, vector: StateVector, valid: np.ndarray | None, state: Arrays | None) -> None:
        self.vector, self.field = vector, vector.layout.field
        self.state = state or Arrays(vector.layout, vector.layout.template)
        self.valid = vector.valid(self.state) if valid is None else valid

    def wet(self, field: Field) -> np.ndarray:
        """Where a variable is valid: (rows, columns)."""
        if field.name in self.vector.slices:
            valid = self.valid[self.vector.positions(field)]
        else:
            alone = StateVector(self.vector.layout, [field])
            valid = alone.valid(self.state)[alone.positions(field)]
        return valid.reshape(-1, field.grid.size)

    def mean(self, field: Field) -> np.ndarray:
        """That of the members (rows, columns), and NaN where it is not valid."""
        wet, values = self.wet(field), np.asarray(self.state[field.name])
        return np.where(wet, values.reshape(-1, *wet.shape), np.nan).mean(axis=0, dtype=float)

    def mean_state(self) -> xr.Dataset:
        """The whole state without members, in memory."""
        state, member = self.state.dataset, self.vector.layout.member
        if member is None:
            return state.compute()
        single = state.drop_vars(member, errors="ignore").isel({member: 0})
        varying = [name for name in self.vector.layout.floating if member in state[name].dims]
        means = {name: state.variables[name].mean(member, skipna=False).data for name in varying}
        return with_values(single, means).compute()


class Covariance(Settings):
    """A model of the background-error covariance B."""

    def resolve(
        self, vector: StateVector, valid: np.ndarray | None = None, state: Arrays | None = None
    ) -> Root:
        """U for this state vector. It is kept for as long as the layout and `valid` stay the same.

        Args:
            vector: The analysed variables.
            valid: Which of its points hold a number; U is zero at the others. By default they are
                read from the state that the layout was made for.
            state: What is being analysed, if not that state. A balance is linearised about it.
        """
        key = vector.layout, tuple(vector.slices)
        known_key, known_valid, root = self.__dict__.get("_resolved", (None, None, None))
        if known_key == key and (valid is None or np.array_equal(valid, known_valid)):
            return root
        if valid is None:
            valid = vector.valid(Arrays(vector.layout, vector.layout.template))
        root = self._root(vector, valid)
        self.__dict__["_resolved"] = key, valid, root
        return root

    def _root(self, vector: StateVector, valid: np.ndarray) -> Root:
        raise NotImplementedError

    def nominal(self, vector: StateVector) -> Nominal:
        """B as a formula that can be evaluated between any two points. No field is read."""
        raise SettingsError(
            f"Local OI needs B between any two points, which {type(self).__name__} does not give. "
            "Use Var3D, or OI without localization."
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_resolved"}


def check_is_covariance(covariance: object, name: str = "covariance") -> None:
    if not isinstance(covariance, Covariance):
        raise SettingsError(
            f"{name} must be a model such as xda.SpatialCovariance(...) or "
            f"xda.MatrixCovariance(matrix), not a {type(covariance).__name__}."
        )


def fixed_levels(field: Field) -> np.ndarray:
    """A field's levels, which a nominal covariance needs to be the same in every column."""
    if field.vertical is None or field.vertical.levels is None:
        raise SettingsError(
            f"The levels of {field.name!r} differ between columns, so local OI cannot correlate "
            "them by distance. Use EnOI, Var3D, or OI without localization."
        )
    return field.vertical.levels


def top_level(vertical: Vertical, levels: np.ndarray) -> int:
    """The level nearest the surface, which stands for whatever has no vertical position."""
    if vertical.kind == "level":
        return 0
    return int(np.argmax(levels) if vertical.kind == "pressure" else np.argmin(np.abs(levels)))
