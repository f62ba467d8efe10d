"""A variable at some observations, and the stencils that find it from gathered points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from xda.errors import warn
from xda.grid.land import check_polarity, check_zeros
from xda.grid.vertical.coordinate import Vertical
from xda.kernels.spatial.points import blank_fills, blend, interpolate_levels
from xda.obs.status import Status, flag

_Each: TypeAlias = Sequence[np.ndarray]  # gathered points of each vertical that varies by column


@dataclass(frozen=True)
class Sample:
    """A state at some observations."""

    values: np.ndarray  # (n, N), or (n, K, N) for whole profiles; NaN where undefined
    status: np.ndarray  # (n,) why a row is undefined
    levels: np.ndarray | None = None  # (n, K, 1 or N) for whole profiles, in the vertical's measure


class Linearized(NamedTuple):
    """One piece's Sample, each value of which is a weighted sum of points of the flat field."""

    sample: Sample
    points: np.ndarray  # (n, [K,] w)
    weights: np.ndarray  # (n, [K,] w)
    # The same for the points' levels: of the values, or of the Sample's levels if it has them.
    by_levels: Mapping[Vertical, np.ndarray]


@dataclass(frozen=True)
class PieceStencil:
    """How to turn the points (P, N) gathered for one piece into its Sample."""

    name: str
    index: np.ndarray  # (n, s, r) into the gathered points, or into the gathered profiles
    across: np.ndarray  # (n, s)
    within: np.ndarray  # (n, r)
    profile_size: int = 0  # K, if whole profiles are gathered
    targets: np.ndarray | None = None  # (n, V) where to interpolate them; None keeps them whole
    levels: np.ndarray | None = None  # (K,) if they are the same in every column
    doubts_zeros: bool = False  # whether zeros may be land that no mask covers

    def interpolate(
        self, values: np.ndarray, mask: np.ndarray | None, levels: _Each, surfaces: _Each
    ) -> Sample:
        """The piece's Sample, from the gathered points of the field and of what describes it."""
        if self.doubts_zeros:
            check_zeros(self.name, values)
        elif mask is not None and values.shape[1] > 1:
            check_polarity(self.name, values[:, 0], values[:, 1], mask.all(axis=1))
        values = self.screened(values, mask)
        status = np.zeros(len(self.index), np.int8)
        kept_levels = None
        if not self.profile_size:
            result = blend(values, self.index, self.across, self.within)
        elif self.targets is None:
            result = self._blend_profiles(values)
            if self.levels is not None:
                kept_levels = np.broadcast_to(self.levels[:, None], (*result.shape[:2], 1))
            else:
                # The levels must come from the same wet columns as the values.
                dry = np.isnan(values).any(axis=1, keepdims=True)
                kept_levels = self._blend_profiles(np.where(dry, np.nan, levels[0]))
        else:
            at_target, beyond = self._at_targets(values, levels, surfaces)
            each = np.arange(self.index.size, dtype=np.int32).reshape(self.index.shape)
            result = blend(at_target, each, self.across, self.within)
            outside = beyond[each].any(axis=(1, 2)) & np.isnan(result[:, 0])
            status[outside] = Status.OUTSIDE_LEVELS
        undefined = np.isnan(result[..., 0])
        undefined = undefined.all(axis=1) if undefined.ndim > 1 else undefined
        flag(status, undefined, Status.LAND_OR_MISSING_STATE)
        return Sample(result, status, kept_levels)

    def screened(self, values: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        values = values.copy()
        discard_fills(self.name, values)
        if mask is not None:
            values[~mask.all(axis=1)] = np.nan
        return values

    def weights(self, values: np.ndarray, levels: _Each, surfaces: _Each) -> tuple[np.ndarray, ...]:
        """`interpolate` as indices into `values` (P, 1) and their weights, both (n, [K,] w)."""
        index, across, within, size = self.index, self.across, self.within, self.profile_size
        if not size:
            met = values[index, 0]
        elif self.targets is None:
            index = index[:, None] * size + np.arange(size)[:, None, None]
            met, across, within = values[index, 0], across[:, None], within[:, None]
        else:
            met = self._at_targets(values, levels, surfaces)[0].reshape(index.shape)
        wet = across * ~np.isnan(met).any(axis=-1)
        total = wet.sum(axis=-1, keepdims=True)
        weights = (wet / np.where(total != 0, total, 1.0))[..., None] * within[..., None, :]
        shape = (*index.shape[:-2], -1)
        if self.targets is not None:
            # Interpolating a unit profile for each level gives that level's weight.
            units = np.tile(np.eye(size), (len(values) // size, 1))
            by_level = np.nan_to_num(self._at_targets(units, levels, surfaces)[0])
            weights = weights[..., None] * by_level.reshape(*index.shape, size)
            index = index[..., None] * size + np.arange(size)
        return index.reshape(shape), weights.reshape(shape)

    def level_weights(
        self, weights: np.ndarray, which: int, values: np.ndarray, levels: _Each, surfaces: _Each
    ) -> np.ndarray:
        """From `weights`, those of the levels of one vertical. Lifting them lowers the target."""
        if self.targets is None:
            return weights
        own = levels[which].reshape(-1, self.profile_size)[self.index[:, 0, 0]]
        step, here = level_step(own), self._at_targets(values, levels, surfaces)[0]
        move = step[:, None] * (np.arange(len(levels)) == which)
        up, down = (
            replace(self, targets=self.targets + m)._at_targets(values, levels, surfaces)[0] - here
            for m in (move, -move)
        )
        rise = np.where(np.isnan(up), -down, np.where(np.isnan(down), up, (up - down) / 2))
        slope = np.nan_to_num(rise.reshape(len(step), -1) / step[:, None])
        return -weights * slope.repeat(self.profile_size, axis=1)

    def _at_targets(
        self, values: np.ndarray, levels: _Each, surfaces: _Each
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each column of each stencil at its row's target, and whether it is beyond its levels."""
        assert self.targets is not None
        columns, size = self.index.ravel(), self.profile_size
        targets = np.repeat(self.targets, self.index[0].size, axis=0)
        # A variable without members may lie on levels that have them.
        members = max(each.shape[1] for each in (values, *levels, *surfaces))
        profiles = np.ascontiguousarray(np.broadcast_to(values, (len(values), members)))
        result, beyond = np.full((len(columns), members), np.nan), np.zeros(len(columns), bool)
        for target, own, surface in zip(targets.T, levels, surfaces, strict=True):
            here = ~np.isnan(target)
            result[here], beyond[here] = interpolate_levels(
                profiles.reshape(-1, size, members),
                own.reshape(-1, size, own.shape[1]),
                np.ascontiguousarray(surface[::size]),
                columns[here],
                target[here],
            )
        return result, beyond

    def _blend_profiles(self, values: np.ndarray) -> np.ndarray:
        """Each level by itself: (profiles * K, N) -> (n, K, N)."""
        size, first = self.profile_size, self.index * self.profile_size
        levels = [blend(values, first + np.int32(k), self.across, self.within) for k in range(size)]
        return np.stack(levels, axis=1)


class Gathered(NamedTuple):
    """A piece's stencil, and the points of one variable that it reads."""

    stencil: PieceStencil
    values: np.ndarray  # (P, N or 1)
    mask: np.ndarray | None
    levels: _Each
    surfaces: _Each

    @property
    def width(self) -> int:
        """The points that one row reads."""
        return self.stencil.index[0].size * (self.stencil.profile_size or 1)

    def apart(self, rows: np.ndarray) -> "Gathered":
        """Some rows, each with a copy of its points, on the members' mean levels."""
        old, size = self.stencil, self.stencil.profile_size or 1
        index = old.index[rows]
        points = (index[..., None] * size + np.arange(size)).ravel()
        stencil = replace(
            old,
            index=np.arange(index.size, dtype=np.int32).reshape(index.shape),
            across=old.across[rows],
            within=old.within[rows],
            targets=None if old.targets is None else old.targets[rows],
        )
        levels, surfaces = (
            [each[points].mean(axis=1, keepdims=True) for each in arrays]
            for arrays in (self.levels, self.surfaces)
        )
        return Gathered(
            stencil, old.screened(self.values, self.mask)[points], None, levels, surfaces
        )

    def sample(self, values: np.ndarray) -> Sample:
        """That of other values at the same points."""
        return self.stencil.interpolate(values, self.mask, self.levels, self.surfaces)


def level_step(levels: np.ndarray) -> np.ndarray:
    """A small distance (n,) for differences along profiles with these levels (n, K)."""
    span = np.fmax.reduce(levels, axis=1) - np.fmin.reduce(levels, axis=1)
    return 1e-5 * np.where(span > 0, span, 1.0)


def discard_fills(name: str, values: np.ndarray) -> None:
    """Turn undeclared fill values in a contiguous float64 array into NaN, with a warning."""
    if blank_fills(values.reshape(-1)):
        warn(
            f"{name!r} holds undeclared fill values (1e20, or 1e30 and beyond), "
            "which are treated as missing."
        )
