"""A covariance given in full."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from xda.covariance.models.base import LARGEST_DENSE, Covariance, Nominal, Root, Term
from xda.errors import SettingsError
from xda.grid.vector import StateVector

_ROUNDING = 1e-6  # of a correlation: what single precision may leave


@dataclass(frozen=True, eq=False)
class MatrixCovariance(Covariance):
    """B itself, for a state of at most 10,000 values.

    Args:
        matrix: Symmetric and positive semi-definite. Its rows follow the analysed variables in the
            Dataset's order, each flattened in the order of its dimensions, masked points included.
    """

    matrix: ArrayLike

    def __post_init__(self) -> None:
        try:
            shape = np.shape(self.matrix)
            fits = len(shape) == 2 and 0 < shape[0] == shape[1] <= LARGEST_DENSE
            matrix = np.array(self.matrix, dtype=float) if fits else None
        except (TypeError, ValueError):
            raise self._refuse("matrix", "a square matrix of numbers") from None
        if matrix is None:
            raise SettingsError(
                f"MatrixCovariance needs a square matrix of at most {LARGEST_DENSE:,} rows, "
                f"not one of shape {shape}. For a large state, use SpatialCovariance."
            )
        if not np.isfinite(matrix).all():
            raise SettingsError("MatrixCovariance: the matrix is not finite. Put 0 where masked.")
        matrix.flags.writeable = False
        object.__setattr__(self, "matrix", matrix)
        _ = self._factor

    @cached_property
    def _factor(self) -> np.ndarray:
        """U (n, rank), found from the correlations so that no variable's units hide another."""
        matrix = np.asarray(self.matrix)
        std = np.sqrt(np.abs(matrix.diagonal()))
        scale = np.where(std > 0, std, std.max() or 1.0)
        correlation = matrix / scale / scale[:, None]
        if np.abs(correlation - correlation.T).max() > _ROUNDING:
            raise SettingsError("MatrixCovariance: the matrix is not symmetric. Use (B + B.T) / 2.")
        values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
        if values[0] < -_ROUNDING * max(values[-1], 0):
            raise SettingsError(
                "MatrixCovariance: the matrix is not positive semi-definite: its correlations "
                f"have the eigenvalue {values[0]:.3g}. Set negative eigenvalues to zero."
            )
        kept = values >= 1e-15 * values[-1]
        return std[:, None] * vectors[:, kept] * np.sqrt(values[kept])

    def _fitting(self, vector: StateVector) -> np.ndarray:
        if len(self._factor) != vector.size:
            raise SettingsError(
                f"MatrixCovariance has {len(self._factor):,} rows, but the analysed variables "
                f"({', '.join(vector.slices)}) have {vector.size:,} values, masked ones included."
            )
        return self._factor

    def _root(self, vector: StateVector, valid: np.ndarray) -> Root:
        return DenseRoot(self._fitting(vector) * valid[:, None])

    def nominal(self, vector: StateVector) -> Nominal:
        factor = self._fitting(vector)
        return [(Term(factor.shape[1]), vector.unpack(factor.T))]


class DenseRoot(Root):
    """U as a matrix."""

    def __init__(self, factor: np.ndarray) -> None:
        self.factor = factor
        self.state_size, self.size = factor.shape

    def _apply(self, v: np.ndarray) -> np.ndarray:
        return self.factor @ v

    def _adjoint(self, x: np.ndarray) -> np.ndarray:
        return self.factor.T @ x
