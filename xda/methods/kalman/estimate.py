"""A mean state and a dense covariance: where they come from, and how a run carries them."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from xda.covariance.inflation import anomalies
from xda.covariance.models.base import Covariance
from xda.engine.moments import mean_and_spread
from xda.engine.step import Setup
from xda.errors import SettingsError, StateError
from xda.grid.layout import Array, Arrays
from xda.grid.unchecked import with_values
from xda.grid.vector import StateVector
from xda.kernels.gaussian.kalman import compress, matrix_root, spread
from xda.kernels.spatial.points import blank_fills

# A variance shared by every value, a matrix in the order of the StateVector, or a model of one.
CovarianceLike: TypeAlias = float | Covariance | np.ndarray | None

LARGEST_STATE = 5000  # values; each matrix then takes 200 MB, and a cycle holds several

_VECTORS: WeakKeyDictionary[Setup, dict[tuple, StateVector]] = WeakKeyDictionary()
_ENSEMBLES: WeakKeyDictionary[StateVector, dict[tuple, xr.Dataset]] = WeakKeyDictionary()
_ROOTS: WeakKeyDictionary[StateVector, dict[str, tuple[Any, np.ndarray]]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian: a single state in memory, and a `root` (r, n) of its covariance."""

    vector: StateVector
    arrays: Arrays
    root: np.ndarray  # P = root' root; zero at points that are not `valid`
    valid: np.ndarray  # (n,)
    points: np.ndarray | None = None  # (r + 1, n) sigma points behind the root, kept for H

    @classmethod
    def of(cls, vector: StateVector, state: xr.Dataset, root: np.ndarray) -> "Belief":
        arrays = Arrays(vector.layout, state)
        valid = vector.valid(arrays)
        return cls(vector, arrays, root if valid.all() else np.where(valid, root, 0.0), valid)

    @cached_property
    def mean(self) -> np.ndarray:
        return self.vector.pack(self.arrays)[0]

    def ensemble(self, points: np.ndarray, dtype: type | None = None) -> xr.Dataset:
        """Vectors (m, n) as members, in `dtype` or in the state's own."""
        state, slices = self.arrays.dataset, self.vector.slices
        if dtype is not None:
            state = with_values(state, {n: state.variables[n].values.astype(dtype) for n in slices})
        # Labels are slow to make. They are reused if nothing else can change between cycles.
        others = [name for name in state.variables if name not in slices]
        if any(state.variables[n].size < 2 or n not in state.coords for n in others):
            return self.vector.ensemble(state, points)
        known = _ENSEMBLES.setdefault(self.vector, {})
        key = len(points), *(state.variables[name].dtype for name in slices)
        if key not in known:
            known[key] = self.vector.ensemble(state, points)
        old = known[key].variables
        values = {
            n: points[:, p].reshape(old[n].shape).astype(old[n].dtype) for n, p in slices.items()
        }
        return with_values(known[key], values)

    def moments(self) -> dict[str, Array]:
        """As `mean_and_spread`, with the spread from the covariance."""
        state, deviations = self.arrays.dataset, np.where(self.valid, spread(self.root), np.nan)
        slices, both = self.vector.slices, np.array([self.mean, deviations])
        others = [name for name in self.vector.layout.state_variables() if name not in slices]
        moments = mean_and_spread(state, others) if others else {}
        for name, part in slices.items():
            old = state.variables[name]
            moments[name] = both[:, part].reshape(2, *old.shape).astype(old.dtype)
        return moments

    def dataset(self, like: xr.Dataset | None = None, rank: int | None = None) -> xr.Dataset:
        """The covariance as users see it and as a run carries it, with the labels of `like`.

        With `rank`, the root has at most that many rows, and there is no matrix.
        """
        size, root = self.vector.size, compress(self.root)
        padded = np.zeros((min(rank or size, size), size))
        padded[: len(root)] = root
        values = {"root": padded} if rank else {"matrix": padded.T @ padded, "root": padded}
        if like is not None:
            return with_values(like, values)
        slices = self.vector.slices
        labels = {
            "matrix": ("row", "error covariance"),
            "root": ("mode", "square root of the matrix"),
        }
        return xr.Dataset(
            {
                **{
                    name: ((labels[name][0], "column"), array, {"long_name": labels[name][1]})
                    for name, array in values.items()
                },
                "start": ("variable", [part.start for part in slices.values()]),
                "stop": ("variable", [part.stop for part in slices.values()]),
            },
            {"variable": list(slices)},
        )


def vector_of(setup: Setup, names: tuple[str, ...] = ()) -> StateVector:
    """The vector of these variables, or of the analysed ones. It is made once for each Setup."""
    known = _VECTORS.setdefault(setup, {})
    if names not in known:
        fields = [setup.layout.field(name) for name in names] or setup.fields
        known[names] = StateVector(setup.layout, fields, sort=not names)
    return known[names]


def require_small(vector: StateVector, method: str) -> None:
    if vector.size > LARGEST_STATE:
        raise StateError(
            f"{method} keeps a dense covariance, and this state's {vector.size:,} values would "
            f"need {8e-9 * vector.size**2:,.1f} GB for each copy (the limit is {LARGEST_STATE:,} "
            "values). Use xda.LETKF with an ensemble, xda.OI, xda.UKF(rank=...), or fewer "
            "variables=[...]."
        )


def check_covariance(given: Any, label: str) -> None:
    """Refuse what can be no covariance, whatever the state."""
    if given is None or isinstance(given, Covariance):
        return
    if isinstance(given, Real):
        if not isinstance(given, bool) and 0 <= float(given) < np.inf:
            return
    elif isinstance(given, list | tuple | np.ndarray | xr.DataArray):
        try:
            shape = np.asarray(given, float).shape
        except (TypeError, ValueError):
            shape = ()
        if len(shape) == 2 and shape[0] == shape[1]:
            return
    raise SettingsError(
        f"{label} must be a variance of at least 0, a square matrix, or a covariance such as "
        f"xda.SpatialCovariance, not {given!r}."
    )


def root_of(given: Any, vector: StateVector, label: str) -> np.ndarray:
    """A root (r, n) of a CovarianceLike. It is factored once for each vector."""
    known, size = _ROOTS.setdefault(vector, {}), vector.size
    if label in known and known[label][0] is given:
        return known[label][1]
    if isinstance(given, Real):
        root: Any = np.sqrt(float(given)) * np.eye(size if given else 0, size)
    else:
        dense = given.resolve(vector).dense() if isinstance(given, Covariance) else given
        matrix = np.asarray(dense, float)
        if matrix.shape != (size, size):
            raise SettingsError(
                f"{label} is {len(matrix)} by {len(matrix)}, but the state has {size} values, "
                f"in {', '.join(vector.slices)}."
            )
        if (root := matrix_root(matrix)) is None:
            raise SettingsError(f"{label} must be finite, symmetric and positive semi-definite.")
    known[label] = given, root
    return root


def mean_and_root(vector: StateVector, ensemble: xr.Dataset) -> tuple[xr.Dataset, np.ndarray]:
    """An ensemble's mean as a single state, and its anomalies over sqrt(N - 1): (N, n)."""
    layout, means = vector.layout, {}
    arrays = Arrays(layout, ensemble)
    for name in layout.state_variables():
        original = arrays[name]
        values = np.array(original, float, order="C")
        blank_fills(values.reshape(-1))
        agreed = (original == original[0]).all(axis=0)  # a fill value stays what it is
        mean = np.where(agreed, original[0], values.mean(axis=0)).astype(original.dtype)
        means[name] = np.broadcast_to(mean, original.shape)
    state = first_member(arrays.replace(means).dataset, layout.member).copy(deep=True)
    values = np.where(vector.valid(arrays), vector.pack(arrays), 0.0)
    return state, anomalies(values) / np.sqrt(max(layout.members - 1, 1))


def first_member(ensemble: xr.Dataset, member: str | None) -> xr.Dataset:
    """It keeps its other labels, such as the restart file that it came from."""
    return ensemble.drop_vars([member], errors="ignore").isel({member: 0})
