"""A state as one vector, and dense square roots of the covariances that users give for it."""

from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda.covariance.inflation import anomalies
from xda.covariance.models.base import Covariance, Root
from xda.engine.setup import Setup
from xda.errors import SettingsError, StateError
from xda.grid.layout import Arrays
from xda.grid.vector import StateVector
from xda.kernels.gaussian.kalman import matrix_root
from xda.kernels.spatial.points import blank_fills

# A variance shared by every value, a matrix in the order of the StateVector, or a model of one.
CovarianceLike: TypeAlias = float | Covariance | np.ndarray | None

LARGEST_STATE = 5000  # values; each matrix then takes 200 MB, and a cycle holds several


def vector_of(setup: Setup, names: tuple[str, ...] = ()) -> StateVector:
    """The vector of these variables, or of the analysed ones. It is made once for each Setup."""
    fields = [setup.layout.field(name) for name in names] or setup.fields
    return setup.cached(
        (StateVector, names), lambda: StateVector(setup.layout, fields, sort=not names)
    )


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


def root_of(
    given: Any,
    setup: Setup,
    vector: StateVector,
    label: str,
    state: Arrays | None = None,
    factor: Callable[[Any, StateVector, str], np.ndarray] | None = None,
) -> np.ndarray:
    """A root (r, n) of a CovarianceLike. It is factored again only if it changes with `state`.

    `factor` takes the place of `dense_root`, and gets a covariance model as its Root.
    """
    own = given.resolve(vector, None, state) if isinstance(given, Covariance) else given
    return setup.cached((label, vector), lambda: (factor or dense_root)(own, vector, label), own)


def dense_root(given: Any, vector: StateVector, label: str) -> np.ndarray:
    size = vector.size
    if isinstance(given, Real):
        return np.sqrt(float(given)) * np.eye(size if given else 0, size)
    dense = given.dense() if isinstance(given, Root) else given
    matrix = np.asarray(dense, float)
    if matrix.shape != (size, size):
        raise SettingsError(
            f"{label} is {len(matrix)} by {len(matrix)}, but the state has {size} values, "
            f"in {', '.join(vector.slices)}."
        )
    if (root := matrix_root(matrix)) is None:
        raise SettingsError(f"{label} must be finite, symmetric and positive semi-definite.")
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
