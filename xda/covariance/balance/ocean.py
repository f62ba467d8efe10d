"""The ocean's salinity, sea level and currents from its temperature."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from importlib.util import find_spec
from typing import Literal

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack
from scipy.sparse.linalg import aslinearoperator

from xda.covariance.balance.base import Link
from xda.covariance.balance.flow import Geostrophy
from xda.covariance.balance.profiles import (
    Profiles,
    downward_levels,
    require_plain_rows,
    vertical_of,
)
from xda.covariance.models.base import Background
from xda.errors import SettingsError
from xda.grid.earth import GRAVITY
from xda.grid.horizontal.space import Sphere
from xda.grid.layout import Field
from xda.obs.seawater import in_celsius, per_mille, to_teos10

_USUAL_SALINITY = 35.0
_STEP = 1e-3  # of temperature and salinity, for the derivatives of density


@dataclass(frozen=True, eq=False)
class OceanBalance(Geostrophy):
    """Salinity, sea level and currents that follow a change of temperature. Name those to balance.

    Salinity changes as if the water had moved up or down, sea level as the column expands, and the
    currents are geostrophic. All are linearised about the state that is being analysed.

    Args:
        temperature: Potential or conservative, on levels of known depth.
        salinity: δS = δT (∂S/∂z) / (∂T/∂z). Without it, density is that of a salinity of 35.
        sea_level: The column's expansion, with density by TEOS-10, which needs the extra `gsw`.
        u: With `v`, the current on levels, as in `GeostrophicBalance`. It needs `sea_level`.
        v: The component to the left of `u`.
        reference_depth: Where the integral for sea level ends, such as "1500 m", if above the
            floor. A change of density above it then leaves the currents there unchanged.
        min_temperature_gradient: In K/m. Salinity is not changed where the water is more mixed.
        min_salinity_gradient: The same for salinity, per metre.
        max_ratio: The cap on |δS/δT|. With 0, salinity counts only towards density.
        expansion: The share of density lost per kelvin, for a linear law in place of TEOS-10.
        contraction: The share gained per unit of salinity, which goes with `expansion`.
        temperature_kind: As in `InSituTemperature`.
        salinity_kind: As in `InSituTemperature`.
        equator: As in `GeostrophicBalance`, like `coriolis` and `angle`.
    """

    temperature: str
    salinity: str | None = None
    sea_level: str | None = None
    u: str | None = None
    v: str | None = None
    _: KW_ONLY
    reference_depth: str | None = None
    min_temperature_gradient: float = 1e-3
    min_salinity_gradient: float = 3e-6
    max_ratio: float = 0.25
    expansion: float | None = None
    contraction: float | None = None
    temperature_kind: Literal["potential", "conservative"] | None = None
    salinity_kind: Literal["practical", "absolute"] | None = None
    equator: float = 2.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_names("temperature", optional=("salinity", "sea_level", "u", "v"))
        self._check_number("min_temperature_gradient", above=True)
        self._check_number("min_salinity_gradient")
        self._check_number("max_ratio")
        self._check_choice("temperature_kind", None, "potential", "conservative")
        self._check_choice("salinity_kind", None, "practical", "absolute")
        self._reference()
        if not (self.salinity or self.sea_level):
            raise SettingsError(
                "OceanBalance has nothing to balance. Give salinity= or sea_level=."
            )
        if (self.u or self.v) and not (self.u and self.v and self.sea_level):
            raise SettingsError("OceanBalance: currents need all of u=, v= and sea_level=.")
        if self.expansion is not None or self.contraction is not None:
            for name in ("expansion", *["contraction"] * bool(self.salinity)):
                if getattr(self, name) is None:
                    raise SettingsError(
                        f"OceanBalance: a linear law of density also needs {name}=."
                    )
                self._check_number(name, -1, 1)
        elif self.sea_level and find_spec("gsw") is None:
            raise SettingsError(
                "OceanBalance needs gsw for sea level. Install it with `pip install gsw`, or give "
                "expansion= and contraction=."
            )

    @property
    def sources(self) -> dict[str, list[str]]:
        water = [name for name in (self.temperature, self.salinity) if name]
        found = {self.salinity: water[:1], self.sea_level: water}
        found |= {name: [*water, str(self.sea_level)] for name in (self.u, self.v)}
        return {name: sources for name, sources in found.items() if name}

    def links(self, background: Background, targets: list[str]) -> Iterator[Link]:
        if not targets:
            return
        water = [background.field(name) for name in (self.temperature, self.salinity) if name]
        self._require_one_grid(*water)
        require_plain_rows(self, *water)
        if water[0].dims != water[-1].dims:
            raise self._refuse("salinity", f"on the levels of {self.temperature!r}")
        depths, surface = self._depths(background, water[0])
        wet = np.logical_and.reduce([background.wet(field) for field in water])
        profiles = Profiles(depths, wet)
        # Under an ice shelf, the water begins at the first valid layer.
        open_sea = profiles.levels[0] <= np.where(np.isfinite(depths), depths, np.inf).min(axis=0)
        surface = np.where(open_sea, np.nan_to_num(surface), profiles.top)
        if self.salinity in targets:
            yield Link(water[1], water[0], diags_array(self._ratio(background, profiles, *water)))
        if self.sea_level not in targets:
            return

        sea_level = background.field(self.sea_level)
        self._require_one_grid(water[0], sea_level)
        if background.wet(sea_level).shape[0] > 1:
            raise self._refuse("sea_level", "a variable without levels")
        metres = self._in_units(sea_level, "m")[1]
        slopes = self._density_slopes(background, water, depths - surface)
        density = [aslinearoperator(diags_array(np.where(wet, each, 0).ravel())) for each in slopes]
        columns = np.flatnonzero(profiles.count)
        floor = np.minimum(profiles.bottom, np.maximum(self._reference(), surface))
        place = csr_array(eye_array(len(floor)))[:, columns] / metres
        ends = np.concatenate([surface[columns], floor[columns]])
        steric = profiles.integral(np.tile(columns, 2), ends, hstack([place, -place], "csr"))
        for source, own in zip(water, density, strict=True):
            yield Link(sea_level, source, steric @ own)

        for name in (name for name in targets if name in (self.u, self.v)):
            flow = self._flow(background, water[0], str(self.u), str(self.v), name)
            levels = self._depths(background, flow.target)[0]
            barotropic, baroclinic = flow.from_integral(profiles, surface, levels)
            yield Link(flow.target, sea_level, barotropic * (GRAVITY * metres))
            for source, own in zip(water, density, strict=True):
                yield Link(flow.target, source, GRAVITY * baroclinic @ own)

    def _depths(self, background: Background, field: Field) -> tuple[np.ndarray, np.ndarray]:
        if (vertical := vertical_of(background, field, "depth", "height")) is None:
            raise SettingsError(
                f"OceanBalance needs the depths of the levels of {field.name!r}. Give the levels "
                "units such as 'm', or name a field of depth with vertical=."
            )
        return downward_levels(background, field, vertical)

    def _ratio(
        self, background: Background, profiles: Profiles, temperature: Field, salinity: Field
    ) -> np.ndarray:
        """δS/δT at each point, in the variables' own units."""
        kelvins = self._in_units(temperature, "K")[1]
        warming, salting = (
            profiles.slope(background.mean(f).ravel()) for f in (temperature, salinity)
        )
        layered = abs(warming) * kelvins >= self.min_temperature_gradient
        scale = per_mille(salinity.units, salinity.name)
        layered &= abs(salting) * scale >= self.min_salinity_gradient
        ratio = np.divide(salting, warming, out=np.zeros(len(warming)), where=layered)
        return ratio.clip(-(cap := self.max_ratio * kelvins / scale), cap)

    def _density_slopes(
        self, background: Background, water: list[Field], depths: np.ndarray
    ) -> list[np.ndarray]:
        """The derivative (K, C) of log density by temperature, and by salinity if there is one."""
        kelvins = self._in_units(water[0], "K")[1]
        scale = per_mille(water[1].units, water[1].name) if self.salinity else 1.0
        if self.expansion is not None:
            linear = [-self.expansion * kelvins, (self.contraction or 0.0) * scale]
            return [np.full(depths.shape, each) for each in linear[: len(water)]]
        import gsw

        lon, lat = np.zeros(1), np.full(1, 45.0)
        if isinstance(water[0].grid.space, Sphere) and water[0].grid.positions:
            lon, lat = (each.ravel() for each in np.broadcast_arrays(*water[0].grid.positions))
        pressure = gsw.p_from_z(-depths.clip(0), lat)
        celsius = in_celsius(background.mean(water[0]), water[0].units, water[0].name)
        salt = (scale * background.mean(water[1])).clip(_STEP) if self.salinity else _USUAL_SALINITY
        kinds = (
            self.temperature_kind or water[0].standard_name,
            self.salinity_kind or (water[1].standard_name if self.salinity else ""),
        )

        def log_density(warmer: float, saltier: float) -> np.ndarray:
            teos10 = to_teos10(celsius + warmer, salt + saltier, pressure, lon, lat, *kinds)
            return np.log(gsw.rho(*teos10, pressure))

        slopes = [kelvins * (log_density(_STEP, 0) - log_density(-_STEP, 0))]
        slopes += (
            [scale * (log_density(0, _STEP) - log_density(0, -_STEP))] if self.salinity else []
        )
        return [np.nan_to_num(each) / (2 * _STEP) for each in slopes]

    def _reference(self) -> float:
        if self.reference_depth is None:
            return np.inf
        return self._amount("reference_depth", "m", "a depth with its unit, such as '1500 m'")
