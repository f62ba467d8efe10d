"""Geostrophy: the wind or current that the Coriolis force turns along a mass field's contours."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import diags_array

from xda.covariance.balance.base import Link
from xda.covariance.balance.flow import Geostrophy
from xda.covariance.balance.profiles import (
    Profiles,
    downward_levels,
    vertical_of,
)
from xda.covariance.models.base import Background
from xda.errors import SettingsError
from xda.grid.earth import GRAVITY
from xda.grid.layout import Field
from xda.grid.vertical.coordinate import Vertical


@dataclass(frozen=True, eq=False)
class GeostrophicBalance(Geostrophy):
    """Wind or current from a mass field: δu = -(1/f) ∂δΦ/∂y and δv = (1/f) ∂δΦ/∂x.

    Each component is found at its own points and levels, so the grids may be staggered.

    Args:
        mass: A geopotential, a height or sea level, or a pressure, as its units tell. Without
            levels, it gives the same flow at every level.
        u: The first component: eastward, or along the rows of a curvilinear grid unless its
            standard name says eastward.
        v: The component to the left of that.
        density: In kg/m³, or the variable that holds it. A pressure needs it.
        equator: The latitude φ₀ in the taper 1 - exp(-(sin φ / sin φ₀)²), which multiplies 1/f.
        coriolis: f in 1/s, as a number or a field. By default it follows from the latitude.
        angle: From east to u, anticlockwise: in degrees, or a variable as in `RotatedVector`.
    """

    mass: str
    u: str
    v: str
    density: float | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_names("mass", "u", "v")
        if not isinstance(self.density, str | None):
            self._check_number("density", above=True)

    @property
    def sources(self) -> dict[str, list[str]]:
        return {self.u: [self.mass], self.v: [self.mass]}

    def links(self, background: Background, targets: list[str]) -> Iterator[Link]:
        mass = background.field(self.mass)
        for name in targets:
            units, scale = self._in_units(mass, "m2 s-2", "m", "Pa")
            flow = self._flow(background, mass, self.u, self.v, name)
            if mass.vertical is None:
                matrix = flow.from_surface(background.wet(mass)[0])
            else:
                ours, theirs = (
                    downward_levels(background, field, vertical)[0]
                    for field, vertical in self._verticals(background, mass, flow.target, units)
                )
                matrix = flow.from_profiles(Profiles(ours, background.wet(mass)), theirs)
            to_geopotential = scale * self._to_geopotential(background, mass, units)
            yield Link(flow.target, mass, matrix @ diags_array(to_geopotential))

    def _verticals(
        self, background: Background, mass: Field, target: Field, units: str
    ) -> list[tuple[Field, Vertical]]:
        """A pressure's gradient is taken at one height, and a geopotential's at one pressure."""
        for kind in (
            ("height", "depth", "level") if units == "Pa" else ("pressure", "depth", "level")
        ):
            ours, theirs = (vertical_of(background, field, kind) for field in (mass, target))
            if ours and theirs and (kind != "level" or ours.dim == theirs.dim):
                return [(mass, ours), (target, theirs)]
        raise SettingsError(
            f"GeostrophicBalance: {mass.name!r} has levels, so it and {target.name!r} need levels "
            f"of known {'height or depth' if units == 'Pa' else 'pressure'}, or the same layers."
        )

    def _to_geopotential(self, background: Background, mass: Field, units: str) -> np.ndarray:
        ones = np.ones(background.wet(mass).size)
        if units != "Pa":
            return ones * (GRAVITY if units == "m" else 1.0)
        if self.density is None:
            raise SettingsError(f"GeostrophicBalance: {mass.name!r} is a pressure. Give density=.")
        if not isinstance(self.density, str):
            return ones / self.density
        background.vector.layout.require(self.density, "GeostrophicBalance.density")
        field = background.field(self.density)
        if field.dims != mass.dims:
            raise self._refuse("density", f"on the grid and levels of {mass.name!r}")
        density = background.mean(field).ravel() * self._in_units(field, "kg m-3")[1]
        return np.divide(1.0, density, out=0 * ones, where=density > 0)
