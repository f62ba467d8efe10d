"""The leading modes of a covariance, found without forming it."""

from numbers import Real
from typing import Any

import numpy as np

from xda.covariance.models.base import Root
from xda.engine.explicit.covariances import dense_root
from xda.errors import SettingsError
from xda.grid.vector import StateVector
from xda.kernels.gaussian.sigma import leading
from xda.kernels.random import numbered_generator

_SPARE, _PASSES = 10, 4  # of the subspace iteration


def leading_basis(root: np.ndarray, vector: StateVector, rank: int) -> tuple[np.ndarray, float]:
    """As `leading`, with the same total variance for each variable, whatever its units."""
    return leading(root, _scale(root, vector), rank)


def modes_of(given: Any, vector: StateVector, label: str, rank: int) -> np.ndarray:
    """A root (at most rank, n) of a variance, a matrix or a Root."""
    if isinstance(given, Real) and given and rank < vector.size:
        raise SettingsError(
            f"{label} is one variance for {vector.size:,} independent values, which has no "
            f"{rank} leading modes. Give a covariance such as xda.SpatialCovariance, or use "
            "an ensemble for covariance= and inflation for model_error=."
        )
    if isinstance(given, Root):
        root = _sketch(given, vector, rank + _SPARE)
    else:
        root = dense_root(given, vector, label)
    return leading_basis(root, vector, rank)[0].T @ root


def _sketch(root: Root, vector: StateVector, count: int) -> np.ndarray:
    """Rows (at most count, n) that hold the leading modes of U U', by subspace iteration."""
    if root.size <= count:
        return root.apply(np.eye(root.size)).T
    columns = root.apply(numbered_generator(0).normal(size=(root.size, count)))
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
