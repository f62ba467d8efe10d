"""Comparing an ensemble with its observations, piece by piece, and reporting on each one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xda.covariance.inflation import anomalies
from xda.engine.blocks.reach import Place, Reach, by_quantity
from xda.engine.moments import member_weights, weighted_moments
from xda.engine.step import Step
from xda.errors import warn
from xda.grid.layout import Array, Arrays
from xda.grid.tasks import Result
from xda.obs.interpolation import Sample
from xda.obs.status import Status, flag
from xda.obs.table import RESULT_COLUMNS

_CELSIUS_ZERO = 273.15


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
    place: Place | None = None


def compare(step: Step, samples: Sequence[Result], reach: Reach | None) -> list[Result]:
    """The Departures of each piece."""
    table, given, jobs = step.table, step.table.given_status(), []
    places = reach.places if reach else [None] * len(samples)
    weights = reach.time_weights(step) if reach else None
    shares = member_weights(step.prior.dataset)
    for piece, sample, place in zip(step.plan.pieces, samples, places, strict=True):
        rows = piece.rows
        check = None if piece.source.borrowed else step.setup.options.background_check
        limit = by_quantity(check, piece)
        columns = table["value"][rows], table["error"][rows], given[rows]
        weight = None if weights is None else weights[rows]
        jobs.append((sample, *columns, limit, place, weight, shares, piece.quantity))
    return step.tasks.map(departures, jobs)


def check_background(
    status: np.ndarray,
    misfit: np.ndarray,
    spread: np.ndarray,
    error: np.ndarray,
    limit: float | None,
) -> None:
    """Flag, in place, the misfits beyond `limit` times sqrt(spread² + error²)."""
    if limit is not None:
        flag(status, misfit**2 > limit**2 * (spread**2 + error**2), Status.BACKGROUND_CHECK)


def departures(
    sample: Sample,
    value: np.ndarray,
    error: np.ndarray,
    status: np.ndarray,
    limit: float | None,
    place: Place | None,
    weight: np.ndarray | None,
    shares: np.ndarray | None = None,
    quantity: str | None = None,
) -> Departures:
    mean, spread, centred = moments(sample.values)
    status = np.where(status != 0, status, sample.status)
    if place is not None:
        status = np.where(status != 0, status, place.status)
    innovation = value - mean
    if (np.abs(innovation) > _CELSIUS_ZERO / 2).any():
        _warn_of_scales(quantity, *(each[status == 0] for each in (value, mean, spread, error)))
    if shares is not None:
        mean, spread = weighted_moments(sample.values, shares, 1)
    check_background(status, value - mean, spread, error, limit)
    if weight is not None:
        flag(status, weight == 0, Status.OUT_OF_REACH)
        error = error / np.sqrt(np.where(weight > 0, weight, 1.0))
    if status.any():
        unused = status != 0
        error = np.where(unused, 1.0, error)
        innovation[unused], centred[unused] = 0.0, 0.0
    scale = 1 / (error * np.sqrt(max(centred.shape[1] - 1, 1)))
    return Departures(centred * scale[:, None], innovation * scale, status, mean, spread, place)


def _warn_of_scales(
    quantity: str | None, value: np.ndarray, mean: np.ndarray, spread: np.ndarray, error: np.ndarray
) -> None:
    """Notice Celsius compared with kelvin: files without units cannot be converted or refused."""
    kelvin, gap = np.maximum(value, mean), np.abs(value - mean)
    mixed = (np.abs(gap - _CELSIUS_ZERO) < 50) & (kelvin > 170) & (kelvin < 340)
    if np.count_nonzero(mixed & (gap > 10 * np.hypot(spread, error))) > len(gap) / 2:
        warn(
            f"Observations{f' of {quantity!r}' if quantity else ''} differ from the state by about "
            "273, as Celsius does from kelvin. Give both their `units`, and they are converted."
        )


def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean (n,), standard deviation (n,) and anomalies (n, N) of values (n, N)."""
    centred = anomalies(values.T).T
    variance = np.einsum("ij,ij->i", centred, centred) / max(values.shape[1] - 1, 1)
    return values[:, 0] - centred[:, 0], np.sqrt(variance), np.ascontiguousarray(centred)


def report(
    step: Step, before: Sequence[Result], after: Sequence[Result], posterior: Arrays | None = None
) -> dict[str, Array]:
    """The result columns and `status` of the whole table, from Departures and posterior Samples.

    The Samples have the weights of `posterior`, or else those of the prior.
    """
    tasks, width = step.tasks, len(RESULT_COLUMNS) + 1
    shares = member_weights((posterior or step.prior).dataset)
    jobs = [(*pair, shares) for pair in zip(before, after, strict=True)]
    whole = step.plan.collect(tasks, tasks.map(report_piece, jobs), width)
    known = step.table.given_status()
    known = np.where(known != 0, known, step.plan.status)
    results = {name: whole[:, index] for index, name in enumerate(RESULT_COLUMNS)}
    results["status"] = np.where(known != 0, known, whole[:, -1]).astype(np.int8)
    return results


def report_piece(before: Departures, after: Sample, shares: np.ndarray | None = None) -> np.ndarray:
    values = after.values
    mean, spread = moments(values)[:2] if shares is None else weighted_moments(values, shares, 1)
    return np.array([before.mean, before.spread, mean, spread, before.status]).T
