"""Vectors as the members of an ensemble, to pass them through H or a local analysis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xda.covariance.inflation import anomalies
from xda.covariance.localization import Localization
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.update import update_state
from xda.engine.observed.innovations import Departures, compare, member_values
from xda.engine.observed.whitening import whiten
from xda.engine.setup import Setup
from xda.engine.step import Companion, Step
from xda.engine.transform.local import LocalAnalysis
from xda.kernels.ensemble.etkf import etkf_weights
from xda.kernels.gaussian.sigma import centred_basis, marginal_weights
from xda.methods.kalman.estimate import Estimate
from xda.obs.sample import Sample


@dataclass(frozen=True, eq=False)
class Observed:
    """H of a Gaussian, in the order of the table."""

    mean: np.ndarray  # (p,)
    root: np.ndarray  # (k, p)
    status: np.ndarray  # (p,)
    error: np.ndarray  # (p,) the part of the observations' spread that is not in `root`

    def samples(self, step: Step, rows: np.ndarray | None = None) -> list[Sample]:
        """For each piece, the mean, or members with the anomalies `rows` (N, p)."""
        values = self.mean[:, None] if rows is None else (self.mean + rows).T
        return [Sample(values[piece.rows], self.status[piece.rows]) for piece in step.plan.pieces]


def _status(step: Step, pieces: Sequence[Sample | Departures]) -> np.ndarray:
    """(p,) in the order of the table; 0 for rows in no piece."""
    status = np.zeros(len(step.table), np.int8)
    for piece, own in zip(step.plan.pieces, pieces, strict=True):
        status[piece.rows] = own.status
    return status


def sampled(step: Step) -> tuple[np.ndarray, np.ndarray]:
    """H (N, p) of a step's members, and its status (p,)."""
    samples = step.observe(step.prior)
    return member_values(step.plan, step.tasks, samples).T, _status(step, samples)


def as_members(step: Step, estimate: Estimate, points: np.ndarray) -> Step:
    """The step of a single state, with vectors (N, n) as its members, in float64."""
    ensemble = estimate.ensemble(points, float)
    columns, options = step.table.columns, step.setup.options
    setup = step.setup.cached((Observed, len(points)), lambda: Setup(ensemble, columns, options))
    return step.with_prior(setup, ensemble)


def update_locally(
    step: Step, prior: Estimate, observed: Observed, localization: Localization, inflations: tuple
) -> tuple[np.ndarray, np.ndarray, list[Departures], np.ndarray]:
    """The increment (n,), the posterior root (r, n), the step's Departures and the COUNTS.

    The r rows become r + 1 members of the same covariance, which the LETKF's weights update.
    `observed` is that of the prior after its inflation.
    """
    count, whole, vector = len(prior.root), len(observed.root), prior.vector
    basis = centred_basis(count)
    members = as_members(step, prior, prior.mean + math.sqrt(count) * basis @ prior.root)
    reach = Reach.of(members, localization)
    rows = math.sqrt(whole) * centred_basis(whole) @ observed.root
    departures = compare(members, observed.samples(members, rows), reach)

    def weigh(s: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
        return marginal_weights(etkf_weights(s, d, taper), count)

    analysis = LocalAnalysis(members, weigh, whiten(members, departures), reach)
    state = Companion(members.prior, inflations, bounded=False)
    new, counts, *_ = update_state(members, state, analysis.kernels, levels=reach.is_vertical)
    with np.errstate(invalid="ignore"):
        moved = np.where(prior.valid, vector.pack(new) - prior.mean, 0.0)
    status = _status(members, departures)
    # The members' pieces need not be those of the single state.
    departures = compare(step, replace(observed, status=status).samples(step, rows))
    return moved.mean(axis=0), basis.T @ anomalies(moved) / math.sqrt(count), departures, counts
