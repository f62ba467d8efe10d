"""Sigma points, and the moments of a function from its values there. P = root' root.

With the L rows s of a root, the points are x and x +- h s. The values f at them give

    slope = (f+ - f-) / 2h        curve = (f+ + f- - 2 f0) / 2h^2        mean = f0 + sum(curve)

Both filters' covariances are sums of squares of these, so no root is ever downdated.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert


@dataclass(frozen=True)
class Rule:
    """The covariance is slope' slope + B'B, where B is `curve` with two parts rescaled."""

    step: float  # h
    common: float  # multiplies the mean of the L curves
    own: float  # multiplies their departures from that mean

    def points(self, mean: np.ndarray, root: np.ndarray) -> np.ndarray:
        """(2 L + 1, n): the mean, the points above it, and those below."""
        return np.vstack([mean, mean + self.step * root, mean - self.step * root])

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean (p,) and a root (2 L, p) of values (2 L + 1, p). The slopes come first."""
        with np.errstate(invalid="ignore"):
            up, down = np.split(values[1:] - values[0], 2)
            curve = (up + down) / (2 * self.step**2)
            shift = curve.sum(axis=0)
            bent = self.own * curve + (self.common - self.own) / max(len(curve), 1) * shift
            return values[0] + shift, np.vstack([(up - down) / (2 * self.step), bent])


def unscented(count: int, alpha: float, beta: float, kappa: float) -> Rule:
    """The scaled unscented transform, with h^2 = alpha^2 (L + kappa).

    Its weighted sum is slope' slope + curve' (h^2 I + (beta - alpha^2) 1 1') curve, and the
    matrix in the middle has the eigenvalues h^2 and alpha^2 kappa + L beta.
    """
    step = alpha * math.sqrt(max(count, 1) + kappa)
    return Rule(step, math.sqrt(alpha**2 * kappa + count * beta), step)


def central_difference(step: float) -> Rule:
    """Stirling's interpolation to second order: slope' slope + (h^2 - 1) curve' curve."""
    return Rule(step, math.sqrt(step**2 - 1), math.sqrt(step**2 - 1))


def leading(root: np.ndarray, scale: np.ndarray, rank: int) -> tuple[np.ndarray, float]:
    """The leading left singular vectors U (k, at most rank) of root / scale (n,).

    U' root is the truncated root. The number is the share of the scaled variance that it keeps.
    """
    if not root.any():
        return np.eye(len(root), min(len(root), rank)), 1.0
    vectors, values, _ = np.linalg.svd(root / scale, full_matrices=False)
    return vectors[:, :rank], float((values[:rank] ** 2).sum() / (values**2).sum())


def centred_basis(count: int) -> np.ndarray:
    """Helmert's (count + 1, count): orthonormal columns that each sum to zero."""
    return helmert(count + 1).T


def marginal_weights(weights: np.ndarray, count: int) -> np.ndarray:
    """ETKF weights (c, k + 1, k + 1) for k rows, as those for the first `count` rows alone.

    Members are sqrt(k) centred_basis(k) @ rows. The state is zero in the other rows, so this
    keeps its posterior mean and covariance.
    """
    whole = weights.shape[1] - 1
    if whole == count:
        return weights
    basis, small = centred_basis(whole), centred_basis(count)
    kept = basis[:, :count].T @ weights
    vectors, values, _ = np.linalg.svd(kept @ basis, full_matrices=False)
    transform = vectors * values[:, None] @ vectors.transpose(0, 2, 1)
    shift = math.sqrt(whole / count) * kept.mean(axis=2, keepdims=True)
    return np.ascontiguousarray(small @ (transform @ small.T + shift))
