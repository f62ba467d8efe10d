"""The variables of one block: from the user's values to working values, and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from xda.covariance.inflation import Inflation, anomalies, rescale, spread
from xda.engine.draws import Draws
from xda.grid.horizontal.space import Space
from xda.grid.land import check_polarity
from xda.grid.vertical.coordinate import Vertical
from xda.kernels.spatial.points import count_missing
from xda.obs.sample import discard_fills

T = TypeVar("T")

OBSERVED = "H(x)"  # names the variable that holds the ensemble at observations

COUNTS = {
    "updated": "points that an observation reached, but for those without spread, which stay",
    "skipped": "points left as they were, being missing in some members or unfit for a logarithm",
    "masked": "points left as they were, being masked or missing in every member",
    "clamped": "values of members that were moved to a bound",
}
UPDATED = list(COUNTS).index("updated")


@dataclass(frozen=True)
class VariableSettings:
    """What happens to a variable around the update."""

    name: str
    row_shape: tuple[int, ...] = ()  # its sizes besides those of the members and the grid
    inflations: tuple[Inflation, ...] = ()
    cycling: bool = False
    log: bool = False
    bounds: tuple[float, float] | None = None
    caps: bool = True  # whether a capped inflation is held to its cap
    measure: str | None = None  # names the measure of its levels, for vertical localisation
    rotation: Draws | None = None  # of the members, the same everywhere


class BlockVariable:
    """Working `values` (N members, L rows, C columns) in float64, NaN wherever they must stay.

    A kernel updates them in place, and marks the points (L, C) that observations `reached`.
    `levels` (K, 1 or C) place each run of L / K rows, if they are localised in the vertical.
    """

    def __init__(
        self,
        settings: VariableSettings,
        original: np.ndarray,
        mask: np.ndarray | None = None,
        levels: np.ndarray | None = None,
    ) -> None:
        self.settings, self.name, self._original = settings, settings.name, original
        self.shape = original.shape[1:]
        members = len(original)
        values = np.array(original, dtype=float, order="C")
        discard_fills(self.name, values)
        if mask is not None:
            wet = mask.astype(bool).all(axis=0)
            if members > 1:
                check_polarity(self.name, values[0], values[1], wet)
            np.copyto(values, np.nan, where=~wet)
        self.values = values.reshape(members, math.prod(settings.row_shape), -1)
        missing = self._missing()
        self._masked = np.count_nonzero(missing == members)
        if settings.log:
            self.values[~(self.values > 0)] = np.nan
            np.log(self.values, out=self.values)
            missing = self._missing()
        self.valid = missing == 0
        self._invalid = np.count_nonzero(missing)
        if self._invalid:
            self.values[:, ~self.valid] = np.nan
        self.reached = np.zeros(self.valid.shape, bool)
        self.levels = levels
        inflations = settings.inflations
        # Points that no observation reaches get only the inflation that is meant for them.
        self._unobserved = [i for i in inflations if i.acts_unobserved(settings.cycling)]
        everywhere = self._unobserved or settings.rotation is not None
        mixed = everywhere and len(self._unobserved) < len(inflations)
        self._uninflated = self.values.copy() if mixed else None
        self._ceiling = None
        if settings.caps and any(inflation.capped for inflation in inflations):
            # What the spread would be if nothing were learnt, and these inflations were left out.
            free = [inflation for inflation in inflations if not inflation.capped]
            self._ceiling = spread(_unanalysed(self.values.copy(), free))
        for inflation in inflations:
            if inflation.acts_on_prior:
                inflation.inflate(self.values, self.values)
        relaxed = any(not inflation.acts_on_prior for inflation in inflations)
        self._prior = self.values.copy() if relaxed else self.values

    def _missing(self) -> np.ndarray:
        members, *shape = self.values.shape
        return count_missing(self.values.reshape(members, -1)).reshape(shape)

    def close(self) -> tuple[np.ndarray, np.ndarray]:
        """The result, in the shape and type that came in, and the COUNTS."""
        values, settings, original = self.values, self.settings, self._original
        for inflation in settings.inflations:
            if not inflation.acts_on_prior:
                inflation.inflate(values, self._prior)
        if self._ceiling is not None:
            now = spread(values)
            rescale(values, now, np.minimum(now, self._ceiling))
        updated = self.valid & self.reached
        if self._uninflated is not None:
            np.copyto(values, _unanalysed(self._uninflated, self._unobserved), where=~updated)
        changed = self.valid if self._unobserved else updated
        if settings.rotation is not None:
            flat = values.reshape(len(values), -1)
            centred = anomalies(flat)
            flat += settings.rotation.rotation(len(flat)).T @ centred - centred
            changed = self.valid
        if settings.log:
            np.exp(values, out=values)
        clamped = 0
        if settings.bounds is not None:
            low, high = inward(settings.bounds, original.dtype)
            clamped = int(np.count_nonzero(((values < low) | (values > high)) & changed))
            np.clip(values, low, high, out=values)
        result = values.reshape(original.shape).astype(original.dtype, copy=False)
        if not changed.all():
            np.copyto(result, original, where=~changed.reshape(original.shape[1:]))
        count = np.count_nonzero(updated) - _passed_through(original, result, updated)
        counts = count, self._invalid - self._masked, self._masked, clamped
        return result, np.array(counts)


@dataclass(eq=False)
class Block:
    """The variables that share some columns."""

    space: Space
    where: tuple[np.ndarray, ...] | np.ndarray  # positions, or points already embedded
    variables: list[BlockVariable]
    # The table's rows that had weight at some point of it, if the kernel tells.
    seen: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    @cached_property
    def points(self) -> np.ndarray:
        """The embedded position (C, k) of each column."""
        return self.space.embed(self.where) if isinstance(self.where, tuple) else self.where

    def paired(self, by_name: Sequence[T]) -> list[tuple[BlockVariable, T]]:
        """Each variable with its name's item, which so serves its companions; or the only item."""
        if len(by_name) == 1:
            return [(variable, by_name[0]) for variable in self.variables]
        names = dict.fromkeys(variable.name for variable in self.variables)
        items = dict(zip(names, by_name, strict=True))
        return [(variable, items[variable.name]) for variable in self.variables]


def measure_of(vertical: Vertical) -> str:
    """A name shared by verticals in which an observation has the same position."""
    if vertical.above_ground:
        return "height_above_ground"
    return vertical.name if vertical.kind == "level" or vertical.is_sea_pressure else vertical.kind


def _passed_through(original: np.ndarray, result: np.ndarray, reached: np.ndarray) -> int:
    """How many of the points reached are the same in two members, and come out as they went in."""
    if len(original) < 2:
        return 0
    same = (original[0] == original[1]) & reached.reshape(original.shape[1:])
    if not same.any():
        return 0
    return int((result[:, same] == original[:, same]).all(axis=0).sum())


def _unanalysed(values: np.ndarray, inflations: Sequence[Inflation]) -> np.ndarray:
    """What inflations make, in place, of values that an analysis leaves as they are."""
    for inflation in sorted(inflations, key=lambda each: not each.acts_on_prior):
        inflation.inflate(values, values)
    return values


def inward(bounds: tuple[float, float], dtype: np.dtype) -> tuple[float, float]:
    """Bounds that still hold after rounding to `dtype`."""
    low, high = np.array(bounds).astype(dtype)
    if float(low) < bounds[0]:
        low = np.nextafter(low, high)
    if float(high) > bounds[1]:
        high = np.nextafter(high, low)
    return float(low), float(high)
