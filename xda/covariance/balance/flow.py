"""One component of a geostrophic flow, at its own points, from a geopotential on another grid."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np
import xarray as xr
from scipy.sparse import csr_array, vstack
from scipy.sparse.linalg import LinearOperator

from xda.covariance.balance.base import Balance
from xda.covariance.balance.profiles import (
    Profiles,
    require_plain_rows,
)
from xda.covariance.models.base import Background
from xda.covariance.sampler import require_alignment
from xda.errors import SettingsError
from xda.grid.horizontal.base import Rectilinear
from xda.grid.horizontal.gradient import Gradient
from xda.grid.horizontal.space import Sphere
from xda.grid.layout import Field
from xda.grid.units import conversion, convertible
from xda.obs.vectors import RotatedVector, is_geographic

_ROTATION = 7.292115e-5  # the Earth's, in radians a second


@dataclass(frozen=True, eq=False)
class Geostrophy(Balance):
    """What balances that give a flow share. `GeostrophicBalance` documents the settings."""

    _: KW_ONLY
    equator: float = 10.0
    coriolis: float | xr.DataArray | None = None
    angle: float | str | None = None

    def __post_init__(self) -> None:
        self._check_number("equator", high=90, above=True)
        if not isinstance(self.coriolis, xr.DataArray | None):
            self._check_number("coriolis", -np.inf)
            if not self.coriolis:
                raise self._refuse("coriolis", "other than 0")
        if not isinstance(self.angle, str | None):
            self._check_number("angle", -360, 360)

    def _flow(self, background: Background, mass: Field, u: str, v: str, name: str) -> "Flow":
        """That of the component `name`, which is `u` or `v`."""
        target, space = background.field(name), background.vector.layout.space
        metric = len(space.axes) == 2 and all(u and convertible(u, "m") for u in space.units)
        placed = all(field.grid.dims for field in (mass, target))
        if not placed or not (isinstance(space, Sphere) or metric):
            raise SettingsError(
                f"{type(self).__name__}: {mass.name!r} and {name!r} need longitudes and "
                "latitudes, or two axes with units of length that the observations also have."
            )
        require_plain_rows(self, mass, target)
        positions = [each.ravel() for each in np.broadcast_arrays(*target.grid.positions)]
        # The component along a direction is the derivative to the right of it, over f.
        across = self._angle(background, u, v, target, positions) - np.pi / 2 * (name == u)
        factor = self._inverse_coriolis(background, target, positions)
        factor = factor / self._in_units(target, "m s-1")[1]
        factor /= 1.0 if isinstance(space, Sphere) else conversion(space.units[0], "m")[0]
        direction = np.nan_to_num(factor * np.stack([np.cos(across), np.sin(across)])).T
        return Flow(target, background.wet(target), Gradient(mass.grid, positions), direction)

    def _angle(
        self, background: Background, u: str, v: str, target: Field, positions: list[np.ndarray]
    ) -> np.ndarray:
        """Radians (C,) from east to the direction of u."""
        if isinstance(self.angle, Real):
            return np.full(target.grid.size, np.radians(float(self.angle)))
        geographic = any(is_geographic(background.field(name)) for name in (u, v))
        has_rows = len(target.grid.dims) == 2 and not isinstance(target.grid, Rectilinear)
        if self.angle is None and (geographic or not has_rows):
            return np.zeros(target.grid.size)
        assert isinstance(self.angle, str | None)
        pair = RotatedVector(u, v, "eastward", self.angle)
        return pair.grid_angle(background.vector.layout, [target], positions)

    def _inverse_coriolis(
        self, background: Background, target: Field, positions: list[np.ndarray]
    ) -> np.ndarray:
        """1 / f (C,), tapered to 0 at the equator."""
        layout, given = background.vector.layout, self.coriolis
        if isinstance(given, xr.DataArray):
            require_alignment(given, layout.template, target.name, "coriolis")
            if not set(given.dims) <= set(target.grid.dims):
                raise self._refuse("coriolis", "the same on every level")
            plain = np.asarray(layout.arrange(given.variable, target), float)[0]
            f = np.broadcast_to(plain, target.shape).reshape(-1, target.grid.size)[0]
            if not np.isfinite(f[background.wet(target).any(axis=0)]).all():
                raise SettingsError(f"coriolis is missing at points where {target.name!r} is not.")
        elif given is not None:
            return np.full(target.grid.size, 1 / given)
        elif isinstance(layout.space, Sphere):
            f = 2 * _ROTATION * np.sin(np.radians(positions[1]))
        else:
            raise SettingsError(
                f"{type(self).__name__}: the grid has no latitudes. Give coriolis=, in 1/s."
            )
        small = 2 * _ROTATION * np.sin(np.radians(self.equator))
        return np.divide(-np.expm1(-((f / small) ** 2)), f, out=np.zeros(len(f)), where=f != 0)


@dataclass(frozen=True, eq=False)
class Flow:
    """Matrices from a geopotential on a mass grid to one component of the geostrophic flow."""

    target: Field
    wet: np.ndarray  # (K, C)
    gradient: Gradient
    direction: np.ndarray  # (C, 2): the component is this times the gradient

    def from_surface(self, usable: np.ndarray) -> csr_array:
        """Of a field without levels, which is `usable` at some of its columns."""
        nodes = self.gradient.nodes
        combined = self._combined(usable[nodes])
        matrix = csr_array(
            (combined.data, nodes[usable[nodes]], combined.indptr), shape=(len(nodes), len(usable))
        )
        return vstack([matrix] * len(self.wet), "csr")

    def from_profiles(self, profiles: Profiles, levels: np.ndarray) -> csr_array:
        """Of a field with levels, which is first interpolated to the target's `levels` (K, C)."""
        return vstack(
            [
                self._combined(usable) @ profiles.interpolation(columns, at)
                for usable, columns, at in self._reached(profiles, levels)
            ],
            "csr",
        )

    def from_integral(
        self, profiles: Profiles, surface: np.ndarray, levels: np.ndarray
    ) -> tuple[csr_array, LinearOperator]:
        """Of a geopotential that is a field without levels, plus an integral from `surface` down.

        The two share their neighbours, or they would not cancel beside a slope.
        """
        flat, parts = [], []
        for usable, columns, at in self._reached(profiles, levels, from_above=True):
            combined = self._combined(usable)
            flat.append(
                csr_array(
                    (combined.data, columns, combined.indptr), shape=(len(usable), len(surface))
                )
            )
            down, up = (
                profiles.integral_parts(columns, z, combined) for z in (at, surface[columns])
            )
            parts.append((down[0] - up[0], down[1] - up[1]))
        return vstack(flat, "csr"), profiles.summed(parts)

    def _reached(
        self, profiles: Profiles, levels: np.ndarray, from_above: bool = False
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each level, which neighbours (C, s) reach it, then their columns and that level."""
        nodes = self.gradient.nodes
        for level, wet in zip(levels, self.wet, strict=True):
            at = np.broadcast_to(level[:, None], nodes.shape)
            usable = at <= profiles.bottom[nodes] if from_above else profiles.reaches(nodes, at)
            usable &= wet[:, None] & self.gradient.read
            yield usable, nodes[usable], at[usable]

    def _combined(self, usable: np.ndarray) -> csr_array:
        """(C, n), from the values at the n usable neighbours to the component."""
        weights = np.einsum("csk,ck->cs", self.gradient.weights(usable), self.direction)[usable]
        starts = np.concatenate([[0], np.cumsum(usable.sum(axis=1))])
        return csr_array((weights, np.arange(len(weights)), starts), (len(usable), len(weights)))
