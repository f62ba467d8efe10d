"""The Kalman filter in square-root form. A root (r, n) stands for P = root' root.

P is never updated by subtraction, so it is symmetric and has no negative variance.
"""

import numpy as np
from scipy.linalg import lapack


def triangle(rows: np.ndarray) -> np.ndarray:
    """R (min(m, n), n), upper triangular, with R'R = rows' rows."""
    packed = lapack.dgeqrf(rows, lwork=64 * rows.shape[1])[0]
    return np.triu(packed[: rows.shape[1]])


def compress(root: np.ndarray) -> np.ndarray:
    """A root of the same covariance, with no more rows than columns."""
    return triangle(root) if len(root) > root.shape[1] else root


def matrix_root(covariance: np.ndarray) -> np.ndarray | None:
    """A root (rank, n); None unless the matrix is symmetric and positive semi-definite."""
    variance = covariance.diagonal()
    if not np.isfinite(covariance).all() or (variance < 0).any():
        return None
    # As correlations, so that variables in very different units keep their precision.
    scale = np.sqrt(np.where(variance > 0, variance, 1.0))
    correlation = covariance / scale / scale[:, None]
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if np.abs(correlation - correlation.T).max() > 1e-6 or values[0] < -1e-6 * values[-1]:
        return None
    kept = values > len(values) * np.finfo(float).eps * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T * np.sqrt(variance)


def update(s: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights w (r,) and T (r, r): the mean gains w @ root, and the root becomes T @ root.

    S (p, r) = R^-1/2 H root' and d (p,) = R^-1/2 (y - H(x)). With A = I + S'S,
    w = A^-1 S'd and T'T = A^-1. Factoring [S d; I 0] avoids squaring the condition number.
    """
    p, r = s.shape
    if r == 0:
        return np.zeros(0), np.zeros((0, 0))
    stacked = np.zeros((p + r, r + 1))
    stacked[:p, :r], stacked[:p, r], stacked[p:, :r] = s, d, np.eye(r)
    factor = triangle(stacked)
    inverse = lapack.dtrtri(factor[:r, :r])[0]
    return inverse @ factor[:r, r], inverse.T


def symmetric(transform: np.ndarray) -> np.ndarray:
    """The symmetric matrix with the same T'T, which keeps anomalies centred."""
    _, values, vectors = np.linalg.svd(transform, full_matrices=False)
    return vectors.T * values @ vectors


def spread(root: np.ndarray) -> np.ndarray:
    """The standard deviations (n,)."""
    return np.sqrt(np.einsum("ij,ij->j", root, root))
