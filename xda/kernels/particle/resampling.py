"""Importance weights, and drawing an equally weighted ensemble from a weighted one.

Every scheme is unbiased: particle j has N w_j children on average. They differ in the variance.

    multinomial   N independent draws
    residual      floor(N w_j) children for certain, and the rest multinomially
    stratified    one draw in each of N equal strata of the cumulated weights
    systematic    the same offset in every stratum, so floor(N w_j) or ceil(N w_j) children
"""

from collections.abc import Callable
from typing import Literal, TypeAlias, get_args

import numpy as np

Scheme: TypeAlias = Literal["systematic", "stratified", "residual", "multinomial"]
SCHEMES = get_args(Scheme)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Log weights (..., N) whose exponentials sum to 1. One at least must be finite."""
    shifted = log_weights - log_weights.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))


def effective_size(log_weights: np.ndarray) -> float:
    """(sum w)^2 / sum w^2, from 1 to N, of log weights (N,) with any offset."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def children(weights: np.ndarray, scheme: Scheme, rng: np.random.Generator) -> np.ndarray:
    """How many children (N,) each particle has, from weights (N,) that sum to 1."""
    size = len(weights)
    if scheme == "multinomial":
        return np.bincount(pick(weights, rng.random(size)), minlength=size)
    if scheme == "residual":
        certain = np.floor(size * weights + 1e-9).astype(np.int64)  # N (1 / N) may round below 1
        rest = np.maximum(size * weights - certain, 0)
        return certain + np.bincount(pick(rest, rng.random(size - certain.sum())), minlength=size)
    offsets = rng.random(size if scheme == "stratified" else 1)
    return np.bincount(pick(weights, (np.arange(size) + offsets) / size), minlength=size)


def resample(weights: np.ndarray, scheme: Scheme, rng: np.random.Generator) -> np.ndarray:
    """Each new particle's parent (N,). Survivors keep their places; copies fill the others."""
    counts, parents = children(weights, scheme, rng), np.arange(len(weights))
    parents[counts == 0] = np.repeat(parents, np.maximum(counts - 1, 0))
    return parents


def pick(weights: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """The particles at these fractions, in [0, 1), of the cumulated weights (N,)."""
    cumulated = np.cumsum(weights)
    found = np.searchsorted(cumulated, uniforms * cumulated[-1], side="right")
    return np.minimum(found, cumulated.argmax())


def least(is_enough: Callable[[float], bool], steps: int = 12) -> float:
    """By bisection, the least x in [0, 1] that is enough, to within 2^-steps above; else 1."""
    if is_enough(0.0):
        return 0.0
    low, high = 0.0, 1.0
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def tempered(log_weights: np.ndarray, size: float) -> np.ndarray:
    """Weights (N,) raised to the highest power, 1 at most, that leaves this effective size."""
    alive = np.isfinite(log_weights)
    finite, weights = log_weights[alive], np.zeros(len(log_weights))
    # The power is searched by its logarithm, since log weights may differ by millions.
    depth = least(lambda x: effective_size(finite * 2 ** (-40 * x)) >= size)
    weights[alive] = np.exp(normalised(finite * 2 ** (-40 * depth)))
    return weights
