"""Noise that parts the copies of a particle, and the shrinking that makes room for it.

With C the weighted covariance, a share f of the members being copies, and bandwidth h, all members
get noise of covariance f h² C. Their anomalies are then divided by sqrt(1 + f h²), and placed
around the weighted mean. Everything is linear in the members, so linear balances hold.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import chdtri

from xda.covariance.inflation import anomalies
from xda.engine.blocks.variable import BlockVariable
from xda.kernels.particle.confining import stretched_for_bounds
from xda.kernels.particle.resampling import effective_size, normalised, pick, tempered
from xda.kernels.threads import single_threaded_blas

_TERMS = 8  # anomalies in each draw: nearly normal, at a cost linear in N
_IMPROBABLE = 1e-3  # if no particle fits the observations this well, the truth has been lost
_WIDEST = 3.0  # the most by which the noise is then stretched

# Two matrices (N, r) and (r, N). The anomalies gain their product with themselves.
Stretch: TypeAlias = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Jitter:
    """A member's noise combines the anomalies of a few old members, picked by their weights."""

    moved: np.ndarray  # (c,) the members that get it
    weights: np.ndarray  # (N,) behind C
    donors: np.ndarray  # (terms, c)
    factors: np.ndarray  # (terms, c)
    stretch: Stretch | None

    def __call__(self, old: np.ndarray, new: np.ndarray) -> None:
        centred = anomalies(old)
        centred -= self.weights @ centred
        if self.stretch is not None:
            centred += self.stretch[0] @ (self.stretch[1] @ centred)
        terms = zip(self.donors, self.factors, strict=True)
        new[self.moved] += sum(factor[:, None] * centred[donor] for donor, factor in terms)


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Scale the new members' anomalies, and give them the old members' weighted mean."""

    weights: np.ndarray  # (N,)
    factor: float

    def __call__(self, old: np.ndarray, new: np.ndarray) -> None:
        new[:] = old[0] + self.weights @ (old - old[0]) + self.factor * anomalies(new)


def make_room_for_bounds(variable: BlockVariable) -> None:
    """Stretch members that noise took out of bounds, lest clamping wear their spread away."""
    if variable.settings.bounds is None:
        return
    low, high = variable.settings.bounds
    if variable.settings.log:
        low, high = (math.log(each) if each > 0 else -math.inf for each in (low, high))
    values = variable.values
    beyond = ((values < low) | (values > high)).any(axis=0) & variable.reached
    if beyond.any():
        values[:, beyond] = stretched_for_bounds(values[:, beyond], low, high)


def parting(
    parents: np.ndarray,
    log_weights: np.ndarray,
    neutral: float,
    widening: float,
    rng: np.random.Generator,
    residuals: np.ndarray | None = None,
) -> tuple[Jitter | Shrinkage, ...]:
    """The shifts that follow a resampling by `log_weights` (N,).

    Args:
        neutral: The bandwidth of the noise that shrinking takes back.
        widening: That of further noise, which stays.
        residuals: R^-1/2 (value - H(x)) (p, N), if the weights are of a Gaussian likelihood.
    """
    members, posterior = len(parents), np.exp(normalised(log_weights))
    copies = np.flatnonzero(parents != np.arange(members))
    share = len(copies) / members
    shrinkage = (Shrinkage(posterior, (1 + share * neutral**2) ** -0.5),) if neutral else ()
    if not len(copies):
        return shrinkage

    # A few particles know too little of C. With it too small, the next weights collapse as well.
    floor = min(math.sqrt(members), members / 2)
    collapsed = effective_size(log_weights) < floor
    weights, stretch = tempered(log_weights, floor) if collapsed else posterior, None
    if residuals is not None:
        stretch = _stretch(residuals, posterior, weights, narrows=collapsed and not widening)

    moved, variance = copies, neutral**2 + widening**2
    if neutral:
        # On the copies alone, noise would make the same members outliers in every variable. Later
        # observations would weed those out, and the spread of what they do not see with them.
        moved = np.arange(members)
        # Repeated members hold less than C, and none of it if they all have one parent.
        lost = (np.sum(np.bincount(parents) ** 2) / members - 1) / (members - 1)
        variance = (share * variance + lost) / max(1 - weights @ weights, 0.5)
    shape = _TERMS, len(moved)
    donors, factors = pick(weights, rng.random(shape)), rng.standard_normal(shape)
    factors *= math.sqrt(variance) / np.linalg.norm(factors, axis=0)
    return (Jitter(moved, weights, donors, factors, stretch), *shrinkage)


def _stretch(
    residuals: np.ndarray, posterior: np.ndarray, weights: np.ndarray, narrows: bool
) -> Stretch | None:
    """Fit the noise to the misfit, in H(x) and in what regresses on it. The rest is not touched.

    Flattened weights spread H(x) wider than the errors and the misfit leave room for, which
    `narrows` takes back. An ensemble that has lost the truth is too narrow to find it again.
    """
    alive = weights > 0
    is_lost = (residuals[:, alive] ** 2).sum(axis=0).min() > chdtri(len(residuals), _IMPROBABLE)
    # Many observations would explain every anomaly by chance, and all would be widened.
    is_lost &= 2 * len(residuals) * (weights @ weights) <= 1
    if not (narrows or is_lost):
        return None
    residuals = np.where(alive, residuals, 0.0)
    room = math.sqrt(1 + np.sum((residuals @ posterior) ** 2))
    centred = residuals - (residuals @ weights)[:, None]
    with single_threaded_blas():
        u, s, _ = np.linalg.svd(centred * np.sqrt(weights), full_matrices=False)
    kept = s > 1e-6 * s[0]
    scores = centred.T @ u[:, kept] / s[kept]
    factors = np.clip(room / s[kept], 0.0 if narrows else 1.0, _WIDEST if is_lost else 1.0)
    return scores * (factors - 1), scores.T * weights
