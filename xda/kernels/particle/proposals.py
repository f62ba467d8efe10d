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
from scipy.linalg import solve, solve_triangular

from xda.kernels.gaussian.kalman import triangle

Misfit: TypeAlias = Callable[[np.ndarray], np.ndarray]  # d(z); NaN where h is undefined
Draw: TypeAlias = tuple[np.ndarray, np.ndarray]

TAIL = 1e-6  # the Gaussian share of `jitter`
_DIFFERENCE = 0.01  # in standard deviations of the model error
_SETTLED = 1e-4  # a fall in cost that is not worth another iteration
_HALVINGS, _BISECTIONS = 12, 50
_NODES = 2 ** (np.arange(-12, 25) / 3)  # along a ray of the random map, in typical radii
_WIDER = 3.0  # times the model error, for half of the defensive draws
_STEEPEST = 20.0  # of the random map's radius, which so stays finite where h is undefined


def half_square(rows: np.ndarray) -> np.ndarray:
    return 0.5 * np.einsum("ij,ij->i", rows, rows)


def cost(z: np.ndarray, d: np.ndarray) -> np.ndarray:
    """-log(transition density x likelihood) (N,); infinite where h is undefined."""
    total = half_square(z) + half_square(d)
    return np.where(np.isnan(total), np.inf, total)


def relaxation(s: np.ndarray, d: np.ndarray) -> np.ndarray:
    """S' (I + S S')^-1 d (N, r), which minimises a linear cost."""
    p, r = s.shape
    if p < r:
        return np.linalg.solve(s @ s.T + np.eye(p), d.T).T @ s
    return np.linalg.solve(s.T @ s + np.eye(r), (d @ s).T).T


def nudge(s: np.ndarray, d: np.ndarray, strength: float) -> np.ndarray:
    """c S'd (N, r), which is c Q H' R^-1 (y - h) in the state.

    A mode of S with c s² above 1 would pass the observations, and above 2 be unstable. It goes
    just as far as them.
    """
    u, values, vt = np.linalg.svd(s, full_matrices=False)
    return (d @ u * (strength * values / np.maximum(strength * values**2, 1))) @ vt


def unseen(s: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The part of moves z (..., r) that S takes to zero."""
    _, values, vt = np.linalg.svd(s, full_matrices=False)
    seen = vt[values > 1e-8 * values[0]]
    return z - (z @ seen.T) @ seen


def optimal(s: np.ndarray, d: np.ndarray, normal: np.ndarray) -> Draw:
    """The exact posterior of z for a linear h: N(A^-1 S'd, A^-1), with A = I + S'S."""
    factor = _cholesky(np.vstack([s, np.eye(s.shape[1])]))
    return relaxation(s, d) + np.linalg.solve(factor, normal.T).T, -half_square(normal)


def ensemble_kalman(
    s: np.ndarray,
    d: np.ndarray,
    forecasts: np.ndarray,
    weights: np.ndarray,
    normal: np.ndarray,
    uniform: np.ndarray,
    defensive: float,
) -> Draw:
    """The perturbed-observation EnKF as a Gaussian: N(G d, (I - G S)(I - G S)' + G G').

    The gain G (r, p) is that of the weighted covariance of `forecasts` (N, r) plus Q. It depends
    on no draw of this step, or the density would not be that Gaussian. Where `uniform` (N,) is
    below `defensive`, z is a defensive draw.
    """
    p, r = s.shape
    scale = np.sqrt(weights)[:, None]
    x, y = scale * (forecasts - weights @ forecasts), scale * (weights @ d - d)
    gain = solve(y.T @ y + s @ s.T + np.eye(p), y.T @ x + s, assume_a="pos").T
    root = _cholesky(np.vstack([(np.eye(r) - gain @ s).T, gain.T]))
    centre = d @ gain.T
    if not defensive:
        return centre + normal @ root, -half_square(normal)
    plain = _defence(normal, uniform, defensive)
    z = np.where(uniform[:, None] < defensive, plain, centre + normal @ root)
    own = -half_square(solve_triangular(root, (z - centre).T, trans="T").T)
    return z, _defended(z, own - np.log(root.diagonal()).sum(), defensive)


def _defence(normal: np.ndarray, uniform: np.ndarray, share: float) -> np.ndarray:
    """Draws (N, r) that ignore the observations. Half are wider, to find modes far out."""
    return normal * np.where(uniform < share / 2, _WIDER, 1.0)[:, None]


def _defended(z: np.ndarray, log_density: np.ndarray, share: float) -> np.ndarray:
    """The log density of a proposal of which this share comes from `_defence`.

    No weight then gains more than the likelihood over half that share, whatever the rest misses.
    """
    if not share:
        return log_density
    wide = -half_square(z / _WIDER) - z.shape[1] * math.log(_WIDER)
    defence = math.log(share / 2) + np.logaddexp(-half_square(z), wide)
    return np.logaddexp(math.log1p(-share) + log_density, defence)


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
    misfit: Misfit,
    mode: np.ndarray,
    hessian: np.ndarray,
    normal: np.ndarray,
    uniform: np.ndarray,
    defensive: float,
) -> Draw:
    """The random map z = mode + l L'^-1 normal / |normal|, with Hessian L L'.

    The length l solves cost(z) - cost(mode) = |normal|² / 2. With a = |normal|, the map's Jacobian
    is (l / a)^(r - 1) (dl / da) / det L. Where `uniform` (N,) is below `defensive`, z is a
    defensive draw, and the map is inverted for its density.
    """
    upper, plain = np.linalg.cholesky(hessian).transpose(0, 2, 1), uniform < defensive
    away = _defence(normal, uniform, defensive) - mode
    ray = np.where(plain[:, None], np.einsum("irs,is->ir", upper, away), normal)
    size = np.linalg.norm(ray, axis=1)
    direction = np.linalg.solve(upper, (ray / size[:, None])[..., None])[..., 0]
    length, radius, slope = _along_rays(misfit, mode, direction, size, plain)
    z = mode + length[:, None] * direction
    log_jacobian = (mode.shape[1] - 1) * np.log(length / radius) - np.log(slope)
    log_jacobian -= np.log(np.einsum("irr->ir", upper)).sum(axis=1)
    return z, _defended(z, -(radius**2) / 2 - log_jacobian, defensive)


def _along_rays(
    misfit: Misfit, mode: np.ndarray, direction: np.ndarray, goal: np.ndarray, inverse: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """l, a and da / dl (N,) where a, or with `inverse` l, reaches `goal`.

    a(l) = sqrt(2 (cost(mode + l direction) - cost(mode))) is taken as linear between fixed nodes,
    and made to rise where the cost does not. The map is thus one to one and its density exact,
    however the cost behaves.
    """
    lowest = np.nan_to_num(cost(mode, misfit(mode)), posinf=0.0)
    gentlest = np.linalg.norm(direction, axis=1) / 2  # half the slope of the model error alone
    length, radius, slope = np.zeros((3, len(mode)))
    pending = np.ones(len(mode), bool)
    for node in _NODES * math.sqrt(mode.shape[1]):
        z = mode + np.where(pending, node, 0.0)[:, None] * direction
        reached, step = np.sqrt(2 * np.maximum(cost(z, misfit(z)) - lowest, 0)), node - length
        slope[pending] = np.clip((reached - radius) / step, gentlest, _STEEPEST)[pending]
        pending &= np.where(inverse, node, radius + slope * step) < goal
        radius, length = radius + pending * slope * step, np.where(pending, node, length)
        if not pending.any():
            break
    rest = np.where(inverse, goal - length, (goal - radius) / slope)
    return length + rest, radius + slope * rest, slope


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
