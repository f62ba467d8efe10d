"""Sigma points, and the moments of a function from its values there. P = root' root.

With the L rows s of a root, the points are x and x +- h s. The values f at them give

    slope = (f+ - f-) / 2h        curve = (f+ + f- - 2 f0) / 2h^2        mean = f0 + sum(curve)

Both filters' covariances are sums of squares of these, so no root is ever downdated.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert
from scipy.sparse import csr_array

from xda.kernels.gaussian.kalman import matrix_root


@dataclass(frozen=True)
class Rule:
    """The covariance is slope' slope + own^2 curve' curve + joint m m', with m = sum(curve)."""

    step: float  # h
    own: float
    joint: float = 0.0

    @property
    def is_separable(self) -> bool:
        """Whether functions of independent values come out uncorrelated."""
        return self.joint == 0

    def points(self, mean: np.ndarray, root: np.ndarray) -> np.ndarray:
        """(2 L + 1, n): the mean, the points above it, and those below."""
        return np.vstack([mean, mean + self.step * root, mean - self.step * root])

    def moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean (p,) and a root (2 L, p) of values (2 L + 1, p). The slopes come first."""
        with np.errstate(invalid="ignore"):
            up, down = np.split(values[1:] - values[0], 2)
            curve = (up + down) / (2 * self.step**2)
            shift = curve.sum(axis=0)
            common = math.sqrt(max(self.own**2 + len(curve) * self.joint, 0.0))
            bent = self.own * curve + (common - self.own) / max(len(curve), 1) * shift
            return values[0] + shift, np.vstack([(up - down) / (2 * self.step), bent])


def unscented(count: int, alpha: float, beta: float, kappa: float) -> Rule:
    """The scaled unscented transform, with h^2 = alpha^2 (L + kappa).

    Its weighted sum is slope' slope + curve' (h^2 I + (beta - alpha^2) 1 1') curve, and the
    matrix in the middle has the eigenvalues h^2 and alpha^2 kappa + L beta.
    """
    step = alpha * math.sqrt(max(count, 1) + kappa)
    return Rule(step, step, beta - alpha**2)


def separable_unscented() -> Rule:
    """The unscented transform with alpha^2 = beta = 2 / L and kappa = 0, in which L cancels.

    No other is both separable and exact for the variance of a Gaussian's square.
    """
    return Rule(math.sqrt(2), math.sqrt(2))


def central_difference(step: float) -> Rule:
    """Stirling's interpolation to second order: slope' slope + (h^2 - 1) curve' curve."""
    return Rule(step, math.sqrt(step**2 - 1))


def drawn_in(points: np.ndarray, share: float) -> np.ndarray:
    """Points or values (2 L + 1, n) at a share of the step, on the parabola through each pair."""
    with np.errstate(invalid="ignore"):
        up, down = np.split(points[1:] - points[0], 2)
        odd, even = share * (up - down) / 2, share**2 * (up + down) / 2
    return np.vstack([points[0], points[0] + even + odd, points[0] + even - odd])


def aligning(root: np.ndarray) -> np.ndarray:
    """T (..., k, r), such that T @ root (..., r, k) is a root that depends on the covariance alone.

    A nonlinear function tells one root from another. This one is the symmetric root of the
    correlation, which follows neither order nor units, and keeps independent values apart.
    """
    left, values, right = np.linalg.svd(_standardised(root), full_matrices=False)
    kept = values > 1e-10 * values[..., :1]
    return ((left * kept[..., None, :]) @ right).swapaxes(-1, -2)


def principal(root: np.ndarray) -> np.ndarray:
    """As `aligning`, but to the correlation's eigenvectors, which take no more rows than `root`."""
    return np.linalg.svd(_standardised(root), full_matrices=False)[0].T


def _standardised(root: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(root, axis=-2, keepdims=True)
    return root / np.where(sizes > 0, sizes, 1.0)


def curvature_root(directions: np.ndarray, curves: np.ndarray, most: int) -> np.ndarray:
    """A root (any, p) of the curvature of p functions that each have points of their own.

    `curves` (p, k) lie along `directions` (p, k, r), and their squares sum to each variance. Two
    Gaussians' squares correlate as the square of their own correlation. For more than `most`
    curves, the products of two of the r rows are left out of that correlation.
    """
    sizes = np.linalg.norm(curves, axis=1)
    rows, terms = np.nonzero(np.abs(curves) > 1e-8 * sizes[:, None])
    if not len(rows):
        return np.zeros((0, len(curves)))
    along, (bent, place) = directions[rows, terms], np.unique(rows, return_inverse=True)
    shares = csr_array((curves[rows, terms] / sizes[rows], (place, np.arange(len(rows)))))
    root = matrix_root(shares @ (shares @ (along @ along.T) ** 2).T) if len(rows) <= most else None
    root = (shares @ along**2).T if root is None else root
    whole = np.zeros((len(root), len(curves)))
    whole[:, bent] = _standardised(root) * sizes[bent]
    return whole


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
