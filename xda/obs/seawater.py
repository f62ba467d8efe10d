"""In-situ temperature from an ocean model's temperature and salinity, by TEOS-10."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, Literal

import numpy as np
import xarray as xr

from xda.errors import ObservationError, SettingsError, UnitsError
from xda.grid.labels import attribute
from xda.grid.layout import units_in
from xda.grid.units import conversion
from xda.obs.operators import Operator
from xda.obs.position import decibars, in_units
from xda.obs.table import VERTICAL_COLUMNS, Table

_HOTTEST_CELSIUS = 100.0


@dataclass(frozen=True)
class InSituTemperature(Operator):
    """What a thermometer reads at each observation's depth or pressure. Needs the extra `gsw`.

    Args:
        temperature: The state's temperature, in K or degC.
        salinity: The state's salinity.
        temperature_kind: By default as its standard name says, and else "potential".
        salinity_kind: By default as its standard name says, and else "practical".
    """

    temperature: str
    salinity: str
    temperature_kind: Literal["potential", "conservative"] | None = None
    salinity_kind: Literal["practical", "absolute"] | None = None

    def __post_init__(self) -> None:
        self._check_choice("temperature_kind", None, "potential", "conservative")
        self._check_choice("salinity_kind", None, "practical", "absolute")
        if find_spec("gsw") is None:
            raise SettingsError("InSituTemperature needs gsw. Install it with `pip install gsw`.")

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.temperature, self.salinity

    def result_units(self, state: xr.Dataset) -> str | None:
        return units_in(state, self.temperature) or "degC"

    def evaluate(self, state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        import gsw

        table = Table.of(obs)
        if "lon" not in table or "lat" not in table:
            raise ObservationError("InSituTemperature needs the observations' lon and lat.")
        pressure, lon, lat = _sea_pressure(table, gsw), table["lon"], table["lat"]
        temperature, salinity = (
            each.transpose("member", "obs")
            for each in xr.broadcast(state[self.temperature], state[self.salinity])
        )
        units = attribute(temperature, "units")
        celsius = in_celsius(temperature.values, units, self.temperature)
        kinds = (
            self.temperature_kind or attribute(temperature, "standard_name"),
            self.salinity_kind or attribute(salinity, "standard_name"),
        )
        salt = salinity.values * per_mille(attribute(salinity, "units"), self.salinity)
        teos10 = to_teos10(celsius, salt, pressure, lon, lat, *kinds)
        in_situ, (scale, offset) = (
            gsw.t_from_CT(*teos10, pressure),
            conversion(units or "degC", "degC"),
        )
        return xr.DataArray((in_situ - offset) / scale, dims=("member", "obs"))


def in_celsius(values: np.ndarray, units: str, name: str) -> np.ndarray:
    scale, offset = conversion(units or "degC", "degC")
    celsius = values * scale + offset
    if np.any(celsius > _HOTTEST_CELSIUS):
        raise UnitsError(
            f"{name!r} reaches {np.nanmax(celsius):g} degC. "
            "If it is in kelvin, set its `units` attribute to 'K'."
        )
    return celsius


def per_mille(units: str, name: str) -> float:
    """The factor from a salinity's units to the scale on which the ocean's is near 35."""
    try:
        return conversion(units or "g/kg", "g/kg", salinity=True)[0]
    except UnitsError:
        raise UnitsError(f"{name!r} is in {units!r}. Give a salinity 'psu' or 'kg/kg'.") from None


def to_teos10(
    celsius: Any, salt: Any, pressure: Any, lon: Any, lat: Any, temperature: str, salinity: str
) -> tuple[np.ndarray, np.ndarray]:
    """Absolute salinity and conservative temperature. The two texts say if they already are."""
    import gsw

    if "absolute" not in salinity:
        salt = gsw.SA_from_SP(salt, pressure, lon, lat)
    return salt, celsius if "conservative" in temperature else gsw.CT_from_pt(salt, celsius)


def _sea_pressure(table: Table, gsw: Any) -> np.ndarray:
    """Each row's sea pressure in dbar, from the first column that gives it."""
    if not any(name in table for name in VERTICAL_COLUMNS):
        raise ObservationError("InSituTemperature needs the observations' depth or pressure.")
    pressure = decibars(table) if "pressure" in table else np.full(len(table), np.nan)
    for name, up in (("depth", -1.0), ("height", 1.0)):
        if name in table:
            height = np.minimum(up * in_units(table, name, "m"), 0.0)
            pressure = np.where(np.isnan(pressure), gsw.p_from_z(height, table["lat"]), pressure)
    return pressure
