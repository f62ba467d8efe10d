"""Proposal densities for N particles, in the r coordinates of the model error.

A particle moves from its deterministic forecast f to f + z @ root, where Q = root' root, so its
transition density is N(0, I) in z even if Q is singular. The p observations are whitened:

    d(z) = R^-1/2 (y - h(f + z @ root))   (N, p)        S = R^-1/2 H root'   (p, r)

Each proposal returns moves z (N, r) and the log of its own density q at them (N,). Logs omit terms
that all particles share. A weight then gains the factor exp(-cost(z, d(z))) / q(z).
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import solve

from xda.kernels.gaussian.kalman import triangle

Misfit: TypeAlias = Callable[[np.ndarray], np.ndarray]  # d(z); NaN where h is undefined
Draw: TypeAlias = tuple[np.ndarray, np.ndarray]

TAIL = 1e-6  # the Gaussian share of `jitter`
_DIFFERENCE = 0.01  # in standard deviations of the model error
_SETTLED = 1e-4  # a fall in cost that is not worth another iteration
_HALVINGS, _BISECTIONS = 12, 50


def half_square(rows: np.ndarray) -> np.ndarray:
    return 0.5 * np.einsum("ij,ij->i", rows, rows)


def cost(z: np.ndarray, d: np.ndarray) -> np.ndarray:
    """-log(transition density x likelihood) (N,); infinite where h is undefined."""
    total = half_square(z) + half_square(d)
    return np.where(np.isnan(total), np.inf, total)


def relaxation(s: np.ndarray, d: np.ndarray, strength: float = 1.0) -> np.ndarray:
    """c S' (I + c S S')^-1 d (N, r). It never overshoots, and c = 1 minimises a linear cost."""
    p, r = s.shape
    if p < r:
        return np.linalg.solve(s @ s.T + np.eye(p) / strength, d.T).T @ s
    return np.linalg.solve(s.T @ s + np.eye(r) / strength, (d @ s).T).T


def optimal(s: np.ndarray, d: np.ndarray, normal: np.ndarray) -> Draw:
    """The exact posterior of z for a linear h: N(A^-1 S'd, A^-1), with A = I + S'S."""
    factor = _cholesky(np.vstack([s, np.eye(s.shape[1])]))
    return relaxation(s, d) + np.linalg.solve(factor, normal.T).T, -half_square(normal)


def ensemble_kalman(
    s: np.ndarray, d: np.ndarray, forecasts: np.ndarray, weights: np.ndarray, normal: np.ndarray
) -> Draw:
    """The perturbed-observation EnKF as a Gaussian: N(G d, (I - G S)(I - G S)' + G G').

    The gain G (r, p) is that of the weighted covariance of `forecasts` (N, r) plus Q. It depends
    on no draw of this step, or the density would not be that Gaussian.
    """
    p, r = s.shape
    scale = np.sqrt(weights)[:, None]
    x, y = scale * (forecasts - weights @ forecasts), scale * (weights @ d - d)
    gain = solve(y.T @ y + s @ s.T + np.eye(p), y.T @ x + s, assume_a="pos").T
    root = _cholesky(np.vstack([(np.eye(r) - gain @ s).T, gain.T]))
    return d @ gain.T + normal @ root, -half_square(normal)


def _cholesky(rows: np.ndarray) -> np.ndarray:
    """The one triangular root of rows' rows: with any other signs, the rows' order moves a draw."""
    root = triangle(rows)
    return root * np.copysign(1.0, root.diagonal())[:, None]


def minimise(misfit: Misfit, shape: tuple[int, int], iterations: int) -> Draw:
    """Each particle's mode (N, r) by damped Gauss-Newton, and the Hessian there (N, r, r)."""
    z, unit = np.zeros(shape), np.eye(shape[1])
    d = misfit(z)
    for remaining in range(iterations, -1, -1):
        slopes = [misfit(z - move) - misfit(z + move) for move in _DIFFERENCE * unit]
        s = np.nan_to_num(np.stack(slopes, axis=2) / (2 * _DIFFERENCE), posinf=0, neginf=0)
        hessian = unit + s.transpose(0, 2, 1) @ s
        descent = np.einsum("ipr,ip->ir", s, np.nan_to_num(d)) - z
        step = np.linalg.solve(hessian, descent[..., None])[..., 0]
        pending = np.einsum("ir,ir->i", step, descent) > _SETTLED
        if not remaining or not pending.any():
            break
        for _ in range(_HALVINGS):
            trial = misfit(z + step)
            better = pending & (cost(z + step, trial) < cost(z, d))
            z[better], d[better] = (z + step)[better], trial[better]
            pending, step = pending & ~better, step / 2
            if not pending.any():
                break
    return z, hessian


def implicit(
    mode: np.ndarray, hessian: np.ndarray, normal: np.ndarray, uniform: np.ndarray, defensive: float
) -> Draw:
    """The map z = mode + L'^-1 normal, with Hessian L L', whose Jacobian is 1 / det L.

    Where `uniform` (N,) is below `defensive`, z is the normal draw itself. q is that mixture, which
    bounds the weights even if the cost has other modes, or wider tails than its quadratic.
    """
    upper = np.linalg.cholesky(hessian).transpose(0, 2, 1)
    z = mode + np.linalg.solve(upper, normal[..., None])[..., 0]
    z = np.where(uniform[:, None] < defensive, normal, z)
    mapped = np.log(np.einsum("irr->ir", upper)).sum(axis=1)
    mapped -= half_square(np.einsum("irs,is->ir", upper, z - mode))
    if not defensive:
        return z, mapped
    return z, np.logaddexp(math.log1p(-defensive) + mapped, math.log(defensive) - half_square(z))


def equivalent_weights(
    s: np.ndarray, d: np.ndarray, log_weights: np.ndarray, retain: float, misfit: Misfit | None
) -> np.ndarray:
    """Moves a K d (N, r) that give the best `retain` of the particles one and the same weight.

    The target is the least of their weights at a = 1, which the others cannot reach and where they
    stay. For a linear h (no `misfit`) the cost is its minimum plus (a - 1)² d'S K d / 2. The root
    above 1 is taken, which goes on towards the observations.
    """
    best = relaxation(s, d)
    seen = best @ s.T
    least = cost(best, d - seen if misfit is None else misfit(best)) - log_weights
    ranked = np.sort(least[np.isfinite(least)])[: max(math.ceil(retain * len(d) - 1e-9), 1)]
    if not len(ranked):
        return best
    target, size = ranked[-1], half_square(best)
    moving = (least < target) & (size > 0)
    size = np.where(moving, size, 1.0)
    if misfit is None:
        spare = np.where(moving, target - least, 0.0)
        return best * (1 + np.sqrt(spare / (size + half_square(seen))))[:, None]
    # At `high` the transition density alone costs all that the target allows.
    low, high = np.ones(len(d)), np.sqrt(np.where(moving, target + log_weights, 1.0) / size)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        z = best * middle[:, None]
        short = cost(z, misfit(z)) - log_weights < target
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return best * low[:, None]


def jitter(width: float, normal: np.ndarray, uniform: np.ndarray) -> Draw:
    """A move that is uniform within ±width or, with probability TAIL, N(0, width² I).

    It makes a deterministic move a density with full support. `uniform` is (N, r + 1).
    """
    r = normal.shape[1]
    unit = np.where(uniform[:, :1] < TAIL, normal, 2 * uniform[:, 1:] - 1)
    box = np.where((np.abs(unit) <= 1).all(axis=1), math.log1p(-TAIL) - r * math.log(2), -np.inf)
    tail = math.log(TAIL) - r * math.log(2 * math.pi) / 2 - half_square(unit)
    return width * unit, np.logaddexp(box, tail)
