"""Comparing an ensemble with its observations, piece by piece, and reporting on each one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xda.covariance.inflation import anomalies
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.select import Locations
from xda.engine.moments import member_weights, weighted_moments
from xda.engine.notices import misfit, warn_of
from xda.engine.setup import Setup, by_quantity
from xda.engine.step import Step
from xda.grid.layout import Array, Arrays
from xda.grid.tasks import Result, Tasks
from xda.obs.plan import Piece, Plan
from xda.obs.sample import Sample
from xda.obs.status import Status, flag
from xda.obs.table import RESULT_COLUMNS


@dataclass(frozen=True, eq=False)
class Measurements:
    """One piece of observations, before it meets the state."""

    quantity: str
    value: np.ndarray  # (n,)
    error: np.ndarray  # (n,)
    status: np.ndarray  # (n,)
    background_limit: float
    locations: Locations | None
    time_taper: np.ndarray | None  # (n,)
    judged_as: str = ""  # as in Step, if its misfit is to stand for that of its quantity


@dataclass(frozen=True, eq=False)
class Departures:
    """One piece of observations against N members. Unused rows of S and d are zero.

    S = (H(x) - mean H(x)) / (error sqrt(N - 1))    d = (value - mean H(x)) / (error sqrt(N - 1))
    """

    anomalies: np.ndarray  # S (n, N)
    innovations: np.ndarray  # d (n,)
    status: np.ndarray  # (n,)
    mean: np.ndarray  # (n,) of H(x). This and the spread respect the members' weights
    spread: np.ndarray  # (n,)
    locations: Locations | None = None


@dataclass(frozen=True, eq=False)
class Stacked:
    """The Departures of some pieces, one after another."""

    s: np.ndarray  # (p, N)
    d: np.ndarray  # (p,)
    used: np.ndarray  # (p,)
    locations: list[Locations]

    @classmethod
    def of(cls, pieces: Sequence[Departures]) -> "Stacked":
        return cls(
            np.concatenate([piece.anomalies for piece in pieces]),
            np.concatenate([piece.innovations for piece in pieces]),
            np.concatenate([piece.status for piece in pieces]) == 0,
            [piece.locations for piece in pieces if piece.locations is not None],
        )


def measurements(step: Step, reach: Reach | None) -> list[Measurements]:
    """Those of each piece."""
    table, status = step.table, step.table.given_status()
    time_taper = reach.time_taper(step) if reach else None
    limits = step.setup.options.background_check if step.checks_background else None
    return [
        Measurements(
            quantity=piece.quantity,
            value=table["value"][piece.rows],
            error=table["error"][piece.rows],
            status=status[piece.rows],
            background_limit=_limit(limits, piece),
            locations=reach.locations[index] if reach else None,
            time_taper=None if time_taper is None else time_taper[piece.rows],
        )
        for index, piece in enumerate(step.plan.pieces)
    ]


def compare(step: Step, samples: Sequence[Result], reach: Reach | None = None) -> list[Result]:
    """The Departures of each piece, from its Sample of H(x)."""
    weights = member_weights(step.prior.dataset)
    pieces = measurements(step, reach)
    if step.judged_as:
        own = (i for i, each in enumerate(step.plan.pieces) if not each.source.from_other_component)
        by_size = sorted(own, key=lambda index: np.count_nonzero(pieces[index].status == 0))
        for index in {pieces[index].quantity: index for index in by_size}.values():
            pieces[index] = replace(pieces[index], judged_as=step.judged_as)
    pairs = zip(samples, pieces, strict=True)
    return step.tasks.map(departures, [(sample, piece, weights) for sample, piece in pairs])


def departures(
    sample: Sample, piece: Measurements, weights: np.ndarray | None = None
) -> Departures:
    """Screen and scale one piece. `weights` (N,) are those of the members, if they differ."""
    mean, spread, centred = moments(sample.values)
    value, error, status = piece.value, piece.error, piece.status.copy()
    flag(status, sample.status != 0, sample.status)
    if piece.locations is not None:
        flag(status, piece.locations.status != 0, piece.locations.status)
    innovation = value - mean
    if weights is not None:
        mean, spread = weighted_moments(sample.values, weights, 1)
    check_background(status, value - mean, spread, error, piece.background_limit)
    if piece.judged_as and (found := misfit(piece.quantity, value, error, mean, spread, status)):
        warn_of([found], piece.judged_as)
    if (taper := piece.time_taper) is not None:
        flag(status, taper == 0, Status.OUT_OF_REACH)
        error = error / np.sqrt(np.where(taper > 0, taper, 1.0))
    if status.any():
        unused = status != 0
        error = np.where(unused, 1.0, error)
        innovation[unused], centred[unused] = 0.0, 0.0
    scale = 1 / (error * np.sqrt(max(centred.shape[1] - 1, 1)))
    s, d = centred * scale[:, None], innovation * scale
    located = piece.locations and replace(piece.locations, information=np.fmax(spread / error, 0))
    return Departures(s, d, status, mean, spread, located)


def background_limits(setup: Setup, plan: Plan) -> np.ndarray:
    """The background check's limit (n,) for each row of a plan; infinite where it has none."""
    limits = np.full(len(plan.table), np.inf)
    for piece in plan.pieces:
        limits[piece.rows] = _limit(setup.options.background_check, piece)
    return limits


def check_background(
    status: np.ndarray,
    misfit: np.ndarray,
    spread: np.ndarray,
    error: np.ndarray,
    limit: float | np.ndarray,
) -> None:
    """Flag, in place, the misfits beyond `limit` times sqrt(spread² + error²)."""
    if np.isfinite(limit).any():
        flag(status, (misfit / limit) ** 2 > spread**2 + error**2, Status.BACKGROUND_CHECK)


def _limit(setting: Any, piece: Piece) -> float:
    """Another component's observations have passed the check of their own."""
    return np.inf if piece.source.from_other_component else by_quantity(setting, piece) or np.inf


def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean (n,), standard deviation (n,) and anomalies (n, N) of values (n, N)."""
    centred = anomalies(values.T).T
    variance = np.einsum("ij,ij->i", centred, centred) / max(values.shape[1] - 1, 1)
    return values[:, 0] - centred[:, 0], np.sqrt(variance), np.ascontiguousarray(centred)


def member_values(plan: Plan, tasks: Tasks, samples: Sequence[Result]) -> Array:
    """H(x) as (n, N) in the table's order, from the Sample of each piece."""
    members = plan.layout.members
    parts = tasks.map(_for_every_member, [(sample, members) for sample in samples])
    return plan.collect(tasks, parts, members)


def _for_every_member(sample: Sample, members: int) -> np.ndarray:
    return np.broadcast_to(sample.values, (len(sample.values), members))


def report(
    step: Step, before: Sequence[Result], after: Sequence[Result], posterior: Arrays | None = None
) -> dict[str, Array]:
    """The result columns and `status` of the whole table, from Departures and posterior Samples.

    The Samples have the weights of `posterior`, or else those of the prior.
    """
    tasks, width = step.tasks, len(RESULT_COLUMNS) + 1
    weights = member_weights((posterior or step.prior).dataset)
    jobs = [(*pair, weights) for pair in zip(before, after, strict=True)]
    whole = step.plan.collect(tasks, tasks.map(report_piece, jobs), width)
    known = step.table.given_status()
    known = np.where(known != 0, known, step.plan.status)
    results = {name: whole[:, index] for index, name in enumerate(RESULT_COLUMNS)}
    results["status"] = np.where(known != 0, known, whole[:, -1]).astype(np.int8)
    return results


def flag_unseen(results: dict[str, Array], seen: Array | None) -> dict[str, Array]:
    """The results, in which what had no weight at any point does not count as used."""
    if seen is None:
        return results
    status = results["status"]
    return results | {
        "status": np.where((status == 0) & ~seen, np.int8(Status.OUT_OF_REACH), status)
    }


def report_piece(
    before: Departures, after: Sample, weights: np.ndarray | None = None
) -> np.ndarray:
    values = after.values
    mean, spread = moments(values)[:2] if weights is None else weighted_moments(values, weights, 1)
    return np.array([before.mean, before.spread, mean, spread, before.status]).T
