"""Weigh: filters that apply the Kalman gain to each member, and the random rotation.

With S, d, T, A and w as in `etkf`, the gain in ensemble space is A^-1 S'T, and I - KH is A^-1:

    stochastic EnKF     W = w 1' + A^-1 (I + S' T^1/2 E)     E (p, N): whitened perturbations
    DEnKF               W = w 1' + (I + A^-1) / 2

T^1/2 gives the perturbations the variance of the tapered error. Both cost O(p N^2) per column.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import helmert

from xda.kernels.ensemble.etkf import etkf_weights
from xda.kernels.random import generator


def enkf_weights(S: np.ndarray, d: np.ndarray, E: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """W (c, N, N) from S (p, N), d (p,), E (p, N) and taper (c, p)."""
    root, shift = _root_and_shift(S, d, taper)
    mixed = np.empty_like(root)
    for out, weight in zip(mixed, np.sqrt(taper), strict=True):
        np.dot(S.T * weight, E, out=out)
    return root @ (root + root @ mixed) + shift


def denkf_weights(S: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """W (c, N, N) from S (p, N), d (p,) and taper (c, p)."""
    root, shift = _root_and_shift(S, d, taper)
    return (np.eye(S.shape[1]) + root @ root) / 2 + shift


def _root_and_shift(S: np.ndarray, d: np.ndarray, taper: np.ndarray) -> tuple[np.ndarray, ...]:
    """A^-1/2 (c, N, N) and w (c, N, 1). As S 1 = 0, the ETKF's rows sum to 1 + N w."""
    W = etkf_weights(S, d, taper)
    shift = (W.sum(axis=2, keepdims=True) - 1) / S.shape[1]
    return W - shift, shift


@lru_cache(maxsize=4)
def rotation(members: int, key: int) -> np.ndarray:
    """A uniformly random orthogonal Q (N, N) with Q 1 = 1."""
    q, r = np.linalg.qr(generator(key).standard_normal((members - 1, members - 1)))
    basis = _zero_sum_basis(members)
    return basis.T @ (q * np.sign(r.diagonal())) @ basis + 1 / members


_zero_sum_basis = lru_cache(maxsize=4)(helmert)
