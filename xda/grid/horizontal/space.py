"""Distances: on the sphere, or along Cartesian axes that may be periodic.

A position is in the user's coordinates. A point is its embedding, in which a k-d tree can search.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from xda.errors import SettingsError, UnitsError
from xda.grid.earth import EARTH_RADIUS
from xda.grid.units import conversion, convertible, split_amount
from xda.kernels.spatial.taper import cartesian_taper, sphere_taper


@dataclass(frozen=True)
class Space:
    """Cartesian axes, named as the observations name them. A period of 0 means not periodic."""

    axes: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    periods: tuple[float, ...] = ()

    @cached_property
    def scales(self) -> np.ndarray:
        """Factors from each axis's units to the first's."""
        first = self.units[0] if self.units else ""
        return np.array(
            [conversion(u, first)[0] if u and convertible(u, first) else 1.0 for u in self.units]
        )

    @cached_property
    def box(self) -> np.ndarray:
        """The period of each dimension of a point."""
        return np.array(self.periods, dtype=float) * self.scales

    def embed(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """Points (n, k) from one array per axis; the arrays broadcast against each other."""
        columns = [column.ravel() for column in np.broadcast_arrays(*positions)]
        points = np.stack(columns, axis=1) * self.scales
        for axis in np.flatnonzero(self.box):
            # Twice, since a tiny negative number wraps onto the period itself.
            points[:, axis] = points[:, axis] % self.box[axis] % self.box[axis]
        return points

    def length(self, amount: float | str) -> float:
        """A distance that a user gave, in the units that `taper` and `reach` take."""
        number, unit = split_amount(amount)
        if not unit:
            return number
        if not self.units or not self.units[0]:
            raise SettingsError(
                f"The distance {amount!r} has a unit, but the axes ({', '.join(self.axes)}) have "
                "none. Give a plain number, or a `units` attribute on the coordinates."
            )
        return number * conversion(unit, self.units[0])[0]

    def reach(self, length: float) -> float:
        """A straight-line distance between points that covers `length`, with room for rounding."""
        return length * (1 + 1e-9)

    def taper(
        self, points: np.ndarray, others: np.ndarray, kind: int, cutoff: float, scale: float
    ) -> np.ndarray:
        """The taper (len(points), len(others)) between two sets of points."""
        return cartesian_taper(points, others, self.box, kind, cutoff, scale)

    def tree(self, points: np.ndarray) -> cKDTree:
        box = self.box if self.box.any() else None
        return cKDTree(points, boxsize=box, balanced_tree=False, compact_nodes=False)

    def gap(
        self, low: np.ndarray, high: np.ndarray, other_low: np.ndarray, other_high: np.ndarray
    ) -> np.ndarray:
        """Straight-line distances between boxes given by their corners (..., k), which broadcast.

        A point is a box with equal corners.
        """
        apart = np.abs(low + high - other_low - other_high) / 2
        if self.box.any():
            apart = np.where(self.box > 0, np.minimum(apart, self.box - apart), apart)
        clear = np.maximum(apart - (high - low + other_high - other_low) / 2, 0.0)
        return np.sqrt(np.einsum("...k,...k->...", clear, clear))


@dataclass(frozen=True)
class Sphere(Space):
    """The Earth. Positions are degrees, points are unit vectors and lengths are radians of arc."""

    axes: tuple[str, ...] = ("lon", "lat")
    units: tuple[str, ...] = ("degrees", "degrees")
    periods: tuple[float, ...] = (360.0, 0.0)

    @cached_property
    def box(self) -> np.ndarray:
        return np.zeros(3)

    def embed(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        lon, lat = np.radians(positions[0]), np.radians(positions[1])
        parts = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        return np.stack([part.ravel() for part in np.broadcast_arrays(*parts)], axis=1)

    def length(self, amount: float | str) -> float:
        number, unit = split_amount(amount)
        if not unit:
            raise SettingsError(
                f"On the sphere a distance needs a unit: write '{number:g} km', not {amount!r}."
            )
        if convertible(unit, "m"):
            return number * conversion(unit, "m")[0] / EARTH_RADIUS
        if unit.lower() in ("°", "deg", "degree", "degrees"):
            return float(np.radians(number))
        raise UnitsError(f"{amount!r} is not a distance: give a length, or degrees of arc.")

    def reach(self, length: float) -> float:
        return 2 * float(np.sin(min(length, np.pi) / 2)) * (1 + 1e-9)

    def taper(
        self, points: np.ndarray, others: np.ndarray, kind: int, cutoff: float, scale: float
    ) -> np.ndarray:
        return sphere_taper(points, others, kind, cutoff, scale)
