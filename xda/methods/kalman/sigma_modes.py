"""The leading modes of a covariance, found without forming it."""

from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from xda.covariance.models.base import Covariance, Root
from xda.errors import SettingsError
from xda.grid.vector import StateVector
from xda.kernels.gaussian.sigma import leading
from xda.methods.kalman.estimate import root_of

_SPARE, _PASSES = 10, 4  # of the subspace iteration
_MODES: WeakKeyDictionary[StateVector, dict[tuple, tuple[Any, np.ndarray]]] = WeakKeyDictionary()


def leading_basis(root: np.ndarray, vector: StateVector, rank: int) -> tuple[np.ndarray, float]:
    """As `leading`, with the same total variance for each variable, whatever its units."""
    return leading(root, _scale(root, vector), rank)


def modes_of(given: Any, vector: StateVector, label: str, rank: int) -> np.ndarray:
    """A root (at most rank, n) of a CovarianceLike. It is found once for each vector."""
    known, key = _MODES.setdefault(vector, {}), (label, rank)
    if key not in known or known[key][0] is not given:
        if isinstance(given, Real) and given and rank < vector.size:
            raise SettingsError(
                f"{label} is one variance for {vector.size:,} independent values, which has no "
                f"{rank} leading modes. Give a covariance such as xda.SpatialCovariance, or use "
                "an ensemble for covariance= and inflation for model_error=."
            )
        if isinstance(given, Covariance):
            root = _sketch(given.resolve(vector), vector, rank + _SPARE)
        else:
            root = root_of(given, vector, label)
        known[key] = given, leading_basis(root, vector, rank)[0].T @ root
    return known[key][1]


def _sketch(root: Root, vector: StateVector, count: int) -> np.ndarray:
    """Rows (at most count, n) that hold the leading modes of U U', by subspace iteration."""
    if root.size <= count:
        return root.apply(np.eye(root.size)).T
    columns = root.apply(np.random.default_rng(0).normal(size=(root.size, count)))
    scale = _scale(columns.T, vector)[:, None]
    for _ in range(_PASSES):
        directions = np.linalg.qr(columns / scale)[0]
        columns = root.apply(np.linalg.qr(root.adjoint(directions / scale))[0])
    return columns.T


def _scale(root: np.ndarray, vector: StateVector) -> np.ndarray:
    scale = np.ones(vector.size)
    for part in vector.slices.values():
        scale[part] = np.linalg.norm(root[:, part]) or 1.0
    return scale
