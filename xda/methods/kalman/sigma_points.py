"""Where sigma points go: along what H or the model reads, and inside an operator's domain."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xda.engine.step import Step
from xda.kernels.gaussian.sigma import Rule, aligning, drawn_in
from xda.methods.kalman.estimate import Estimate
from xda.methods.kalman.sigma_members import as_members, sampled
from xda.obs.sample import Sample
from xda.obs.sources import BoundOperator, Interpolated, apply_operator

_HALVINGS = 12
_ROUNDING = 1e-13


class OwnPoints(NamedTuple):
    """H of some observations, each at the sigma points of its own k inputs."""

    rows: np.ndarray  # (n,) of the table
    directions: np.ndarray  # (n, k, r) the pairs of points, as combinations of the root's rows
    values: np.ndarray  # (2 k + 1, n)

    def padded(self, count: int) -> "OwnPoints":
        """With `count` pairs, of which the new ones lie at the centre."""
        extra, centre = count - self.directions.shape[1], self.values[:1]
        (up, down), still = np.split(self.values[1:], 2), np.repeat(centre, extra, axis=0)
        directions = np.pad(self.directions, ((0, 0), (0, extra), (0, 0)))
        return OwnPoints(self.rows, directions, np.vstack([centre, up, still, down, still]))


def reads_linearly(step: Step) -> bool:
    """Whether all that H takes from the state is surely linear in it, so that any root serves."""
    for _, source, _ in step.plan.quantities:
        if not isinstance(source, Interpolated):
            return False
        for vertical in (part.field.vertical for part in source.parts):
            if vertical and (vertical.levels is None or vertical.others):
                return False
    return True


def observe_points(step: Step, estimate: Estimate, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """H (m, p) at sigma points (m, n), its status (p,), and that of H at the central point alone.

    Where H is defined at the centre but not at every point, the points are drawn in until it is,
    and its values are extended from there as a parabola.
    """
    values, status = sampled(as_members(step, estimate, points))
    if not status.any():
        return values, status, status.copy()
    centre = estimate.arrays.replace(estimate.vector.unpack(points[0]))
    central, values = sampled(replace(step, prior=centre))[1], values.copy()
    for share in 0.5 ** np.arange(1, _HALVINGS + 1):
        if not (lost := (status != 0) & (central == 0)).any():
            break
        nearer, found = sampled(as_members(step, estimate, drawn_in(points, share)))
        values[:, lost], status[lost] = drawn_in(nearer[:, lost], 1 / share), found[lost]
    return values, status, central


def own_points(
    step: Step, estimate: Estimate, rule: Rule, points: np.ndarray, noisy: np.ndarray
) -> Iterator[OwnPoints]:
    """For observations with an operator or among the `noisy` rows, if their inputs are linear.

    Points that all observations shared would make the moments of each depend on the others.
    """
    members = as_members(step, estimate, points)
    for rows, source, conversions in members.plan.quantities:
        if not isinstance(source, Interpolated):
            continue
        if source.operator is None and not np.isin(rows, noisy).any():
            continue
        table, inputs = (
            step.table.take(rows),
            (p.run(members.tasks, members.prior) for p in source.parts),
        )
        for index, samples in enumerate(zip(*inputs, strict=True)):
            piece = source.pieces[index]
            bound = source.bind(members.setup.layout, table, piece) if source.operator else None
            kept, slopes = _slopes(samples, rule, len(points))
            directions = aligning(slopes)
            hx = _where_defined(partial(_apply, bound, samples, rule.step * directions @ slopes))
            if conversions is not None:
                hx = hx * conversions[index][:, 0] + conversions[index][:, 1]
            yield OwnPoints(rows[piece][kept], directions[kept], hx[:, kept])


def _slopes(samples: tuple[Sample, ...], rule: Rule, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Which observations (n,) have inputs linear in the state, and their root (n, r, k)."""
    size = len(samples[0].values)
    flat = [np.broadcast_to(s.values, (*s.values.shape[:-1], count)) for s in samples]
    values = np.hstack([each.reshape(size, -1, count) for each in flat])
    up, down = np.split(np.nan_to_num(values[..., 1:] - values[..., :1]), 2, axis=-1)
    allowed = 1e3 * _ROUNDING * np.abs(np.nan_to_num(values)).max(axis=-1, keepdims=True)
    kept = (np.abs(up + down) <= allowed).all(axis=(1, 2))
    for sample in samples:
        kept &= sample.status == 0
        if sample.levels is not None:
            levels = np.nan_to_num(np.broadcast_to(sample.levels, sample.values.shape))
            kept &= (levels == levels[..., :1]).all(axis=(1, 2))
    slopes = (up - down).swapaxes(1, 2) / (2 * rule.step)
    # An input that only rounding moves would count as much as any in a correlation.
    moves = np.abs(up - down).max(axis=-1) > 1e-5 * allowed[..., 0]
    return kept, slopes * moves[:, None]


def _apply(
    bound: BoundOperator | None, samples: tuple[Sample, ...], moves: np.ndarray, share: float
) -> np.ndarray:
    """H (2 k + 1, n) at the central inputs, and a share of `moves` (n, k, k) either side."""
    moves = share * np.hstack([0 * moves[:, :1], moves, -moves]).swapaxes(1, 2)
    edges, moved = np.cumsum([sample.values[0, ..., 0].size for sample in samples]), []
    for sample, own in zip(samples, np.split(moves, edges[:-1], axis=1), strict=True):
        values = sample.values[..., :1] + own.reshape(*sample.values.shape[:-1], -1)
        if sample.values.shape[-1] == 1:  # a variable without members
            values = sample.values
        levels = None if sample.levels is None else sample.levels[..., :1]
        moved.append(Sample(values, sample.status, levels))
    hx = (apply_operator(bound, moved) if bound else moved[0]).values
    return np.broadcast_to(hx, (len(hx), moves.shape[-1])).T.copy()


def _where_defined(at_share: Callable[[float], np.ndarray]) -> np.ndarray:
    """Values (m, n), from points that are drawn in as in `observe_points`."""
    values = at_share(1.0)
    if np.isnan(values).any():
        defined = ~np.isnan(at_share(0.0)[0])
        for share in 0.5 ** np.arange(1, _HALVINGS + 1):
            if not (lost := defined & np.isnan(values).any(axis=0)).any():
                break
            values[:, lost] = drawn_in(at_share(share)[:, lost], 1 / share)
    return values
