"""A field's columns as profiles, to interpolate and integrate by sparse matrices."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from xda.covariance.models.base import Background
from xda.errors import SettingsError
from xda.grid.layout import Field
from xda.grid.vertical.coordinate import Vertical
from xda.grid.vertical.levels import LevelFinder


def vertical_of(background: Background, field: Field, *kinds: str) -> Vertical | None:
    """A field's levels by the first of these kinds that the state offers."""
    if field.vertical is None:
        return None
    for kind in kinds:
        for each in (field.vertical, *field.vertical.others):
            if each.kind == kind:
                return each
        # The observations' columns chose those, and must not change a balance.
        finder = LevelFinder(background.vector.layout.template, [kind])
        if (other := finder.vertical(field.name, field.rows)) and other.kind == kind:
            return other
    return None


def require_plain_rows(owner: object, *fields: Field) -> None:
    for field in fields:
        if math.prod(field.row_shape[field.vertical is not None :]) > 1:
            raise SettingsError(
                f"{type(owner).__name__}: {field.name!r} varies along ({', '.join(field.rows)}), "
                "but may have only levels and a horizontal grid. Select one time or category."
            )


def downward_levels(
    background: Background, field: Field, vertical: Vertical
) -> tuple[np.ndarray, np.ndarray]:
    """Levels (K, C) and the surface (C,), in a measure that grows downward."""
    sign = -1.0 if vertical.kind == "height" else 1.0
    both = background.state.levels(replace(field, vertical=vertical))
    levels, surface = (
        np.broadcast_to(sign * np.asarray(each, float).mean(axis=0), field.shape) for each in both
    )
    return levels.reshape(-1, field.grid.size), surface.reshape(-1, field.grid.size)[0]


class Profiles:
    """The valid levels of each of C columns, from the top down. A profile is linear between them.

    Attributes:
        count: (C,) how many each column has.
        levels: (K, C), infinite past `count`.
        points: (K, C) where each lies in the flattened field.
        top, bottom: (C,) where a column ends: half way to the next level, or half a layer on.
    """

    def __init__(self, levels: np.ndarray, valid: np.ndarray) -> None:
        valid = valid.reshape(levels.shape) & np.isfinite(levels)
        self.size, self.count = levels.size, valid.sum(axis=0)
        order = np.argsort(np.where(valid, levels, np.inf), axis=0)
        self.points = order * levels.shape[1] + np.arange(levels.shape[1])
        self.levels = np.where(valid, levels, np.inf).ravel()[self.points]
        self.top, self.bottom = -_end(-levels, valid), _end(levels, valid)

    def reaches(self, columns: np.ndarray, at: np.ndarray) -> np.ndarray:
        return (at >= self.top[columns]) & (at <= self.bottom[columns])

    def interpolation(self, columns: np.ndarray, at: np.ndarray) -> csr_array:
        """(n, size): the values of some columns (n,) at one level each, extrapolated if need be."""
        upper, lower, width = self._around(columns, at)
        share = (at - self.levels[upper, columns]) / width
        return self._matrix(columns, (upper, 1 - share), (lower, share))

    def integral(self, columns: np.ndarray, at: np.ndarray, combined: Any = None) -> LinearOperator:
        """(n, size): integrals from the first level to `at`; a profile is constant past its ends.

        `combined` is a sparse (m, n) that then multiplies them, and saves keeping each.
        """
        return self.summed([self.integral_parts(columns, at, combined)])

    def integral_parts(
        self, columns: np.ndarray, at: np.ndarray, combined: Any = None
    ) -> tuple[csr_array, csr_array]:
        """What picks the running sum at the level above each point, and what adds the rest."""
        upper, lower, width = self._around(columns, at)
        span = at - self.levels[upper, columns]
        inside = span.clip(0, width)
        below = inside**2 / (2 * width) + (span - inside).clip(0)
        parts = (
            self._matrix(columns, (upper, np.ones(len(at)))),
            self._matrix(columns, (upper, span - below), (lower, below)),
        )
        return parts if combined is None else (combined @ parts[0], combined @ parts[1])

    def summed(self, parts: list[tuple[csr_array, csr_array]]) -> LinearOperator:
        """The integrals of several `integral_parts`, one after another."""
        pick, rest = (aslinearoperator(vstack(each, "csr")) for each in zip(*parts, strict=True))
        return pick @ _RunningSum(self) + rest

    def slope(self, values: np.ndarray) -> np.ndarray:
        """d values / d level, both flat (size,): centred, and one-sided at a column's ends."""
        rank, columns = np.indices(self.levels.shape)
        last = (self.count - 1).clip(0)
        upper, lower = (rank - 1).clip(0, last), (rank + 1).clip(0, last)
        ordered, slope = values[self.points], np.zeros(self.size)
        with np.errstate(invalid="ignore", divide="ignore"):
            found = ordered[lower, columns] - ordered[upper, columns]
            found /= self.levels[lower, columns] - self.levels[upper, columns]
        slope[self.points] = np.where((rank < self.count) & np.isfinite(found), found, 0.0)
        return slope

    def _around(self, columns: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, ...]:
        """The neighbouring levels nearest each point, and their distance; infinite if only one."""
        last = self.count[columns] - 1
        upper, limit = np.zeros(len(at), np.int64), (last - 1).clip(0)
        for bit in reversed(range(len(self.levels).bit_length())):
            trial = np.minimum(upper + (1 << bit), limit)
            upper = np.where(self.levels[trial, columns] <= at, trial, upper)
        lower = np.minimum(upper + 1, last)
        width = self.levels[lower, columns] - self.levels[upper, columns]
        return upper, lower, np.where(width > 0, width, np.inf)

    def _matrix(self, columns: np.ndarray, *terms: tuple[np.ndarray, np.ndarray]) -> csr_array:
        points = np.stack([self.points[rank, columns] for rank, _ in terms], axis=1).ravel()
        weights = np.stack([weight for _, weight in terms], axis=1).ravel()
        starts = np.arange(len(columns) + 1) * len(terms)
        matrix = csr_array((weights, points, starts), shape=(len(columns), self.size))
        matrix.eliminate_zeros()
        return matrix


class _RunningSum(LinearOperator):
    """The trapezoid rule from each column's first level to each of the others."""

    def __init__(self, profiles: Profiles) -> None:
        super().__init__(float, (profiles.size, profiles.size))
        with np.errstate(invalid="ignore"):
            widths = np.diff(profiles.levels, axis=0)
        self.points = profiles.points
        self.halves = np.where(np.isfinite(widths), widths / 2, 0.0)[..., None]

    def _matmat(self, x: np.ndarray) -> np.ndarray:
        ordered, sums = x[self.points], np.zeros(x.shape)
        sums[self.points[1:]] = np.cumsum(self.halves * (ordered[1:] + ordered[:-1]), axis=0)
        return sums

    def _rmatmat(self, sums: np.ndarray) -> np.ndarray:
        layers = self.halves * np.cumsum(sums[self.points[:0:-1]], axis=0)[::-1]
        x = np.zeros(sums.shape)
        x[self.points[1:]] = layers
        x[self.points[:-1]] += layers
        return x


def _end(levels: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """(C,) the far edge of the last valid layer; minus infinity if there is none."""
    last = np.where(valid, levels, -np.inf).max(axis=0)
    following = np.where(levels > last, levels, np.inf).min(axis=0)
    before = np.where(levels < last, levels, -np.inf).max(axis=0)
    with np.errstate(invalid="ignore"):
        step = np.where(np.isfinite(following), following - last, last - before)
    return np.where(np.isfinite(step), last + np.nan_to_num(step, posinf=0.0) / 2, last)
