"""The algebra of a low-dimensional model error, done among the T training times.

Every pattern is a weighted sum of the training anomalies. So only the inner products between
times are needed, and nothing has the size of the state twice.
"""

from dataclasses import dataclass

import numpy as np

from xda.kernels.random import numbered_generator

_NEGLIGIBLE = 1e-6  # of an amplitude; inner products square it, to near the rounding error
_SMALL = 50  # rows or columns, up to which a whole SVD is quicker than iterating


@dataclass(frozen=True)
class Modes:
    """Patterns as weights on the training times: a pattern is `weights.T @ anomalies`."""

    predictors: np.ndarray  # (T, K), on the forecasts
    responses: np.ndarray  # (T, K), on the errors
    singular_values: np.ndarray  # (K,)
    regression: np.ndarray  # (K predictors, K responses)
    state_series: np.ndarray  # (T, K), the fitted amplitudes of the responses
    diurnal: np.ndarray  # (T, L), on the errors
    amplitudes: np.ndarray  # (phases, L)


def square_root(gram: np.ndarray) -> np.ndarray:
    """Rows (T, r) that have the inner products `gram` (T, T)."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-14 * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])


def fit_modes(
    forecasts: np.ndarray, errors: np.ndarray, phase: np.ndarray, diurnal: int, state: int
) -> Modes:
    """Fit centred `errors` (T, r) to centred `forecasts` (T, q) and each time's `phase` (T,).

    The state-dependent part is fitted to both less their means by phase. The diurnal patterns are
    then the EOFs of the means by phase of what it leaves. In this order, a daily cycle in the
    forecasts themselves is not counted twice.
    """
    count, sizes = len(errors), np.bincount(phase)
    average = (phase == np.arange(len(sizes))[:, None]) / sizes[:, None]
    f, e = (x - (average @ x)[phase] for x in (forecasts, errors))
    floor = _NEGLIGIBLE * float(np.linalg.norm(forecasts) * np.linalg.norm(errors))
    predictors, s = _predictors(f, e, state, floor)
    u = f.T @ predictors
    # Uncorrelated amplitudes of unit variance, on each of which the errors are regressed.
    scores, triangle = np.linalg.qr(f @ u / np.sqrt(count))
    regression, responses = np.linalg.inv(triangle), scores / np.sqrt(count)
    series, v = forecasts @ u @ regression, e.T @ responses

    root = np.sqrt(sizes)[:, None]
    left, strength, _ = np.linalg.svd(root * (average @ (errors - series @ v.T)), False)
    n = min(diurnal, int((strength > _NEGLIGIBLE * np.linalg.norm(errors)).sum()))
    weights = average.T @ (root * left[:, :n] / strength[:n])
    weights = weights - responses @ (series.T @ weights)
    amplitudes = left[:, :n] * strength[:n] / root
    return Modes(predictors, responses, s / (count - 1), regression, series, weights, amplitudes)


def _predictors(
    f: np.ndarray, e: np.ndarray, most: int, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Weights (T, K) on `f`, and singular values (K,).

    Each pattern is the leading left singular vector of F'R, where R is the error that regression
    on the earlier ones leaves. Those of F'E alone lean towards where the forecasts vary most, and
    miss part of an error that is exactly linear, however long the training.
    """
    weights, scores = np.empty((len(f), 0)), np.empty((len(f), 0))
    values: list[float] = []
    cross = f.T @ e
    while len(values) < most and np.linalg.norm(cross) > floor:
        u, s, v = _leading(cross)
        weights = np.column_stack([weights, e @ v / s])
        scores = np.linalg.qr(np.column_stack([scores, f @ u]))[0]
        response = scores[:, -1] @ e
        e = e - np.outer(scores[:, -1], response)
        cross = cross - np.outer(scores[:, -1] @ f, response)
        values.append(s)
    return weights, np.array(values)


def _leading(matrix: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """The first singular vectors and value."""
    if min(matrix.shape) <= _SMALL:
        u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    else:
        from scipy.sparse.linalg import svds

        u, s, vt = svds(matrix, 1, v0=numbered_generator(0).normal(size=min(matrix.shape)))
    return u[:, 0], s[0], vt[0]
