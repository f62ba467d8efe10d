"""The description of noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import xarray as xr

from xda.errors import SettingsError
from xda.grid.units import split_amount
from xda.settings import Settings


@dataclass(frozen=True)
class RandomField(Settings):
    """Normal noise of mean zero, independent between members and between variables.

    It is white along each direction that is given no scale.

    Args:
        std: The standard deviation, in each variable's units: a number, a field along some of the
            variable's dimensions, or a mapping of these that names the variables to perturb.
            Where a field is missing there is no noise.
        length: L in the horizontal correlation exp(-(d/L)²). On the sphere it needs a unit, as in
            "500 km", and d is the chord.
        vertical_length: H in the correlation exp(-|dz|/H) between true heights: "200 m" of depth
            or height, or a plain number in the logarithm of pressure. With `math.inf`, all levels
            get the same draw.
        time_scale: T in the correlation exp(-(dt/T)²) between times, such as "6 h".
        axes: The Cartesian coordinates along which d is measured. By default it is measured on
            the sphere if the state has longitude and latitude, else along x and y.
    """

    std: float | xr.DataArray | Mapping[str, float | xr.DataArray]
    length: float | str | None = None
    vertical_length: float | str | None = None
    time_scale: float | str | None = None
    axes: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_scales(self, "length", "vertical_length", "time_scale")


def check_is_noise(noise: object) -> None:
    if not isinstance(noise, RandomField):
        raise SettingsError(f"noise must be an xda.RandomField(std, ...), not {noise!r}.")


def check_scales(settings: Any, *scales: str, by_variable: bool = False) -> None:
    """Refuse a bad `std`, and any of `scales` that is not positive. Each may be None."""
    given = list(settings.std.values()) if isinstance(settings.std, Mapping) else [settings.std]
    if not given or not all(map(_is_deviation, given)):
        raise settings._refuse("std", "a number or DataArray of at least 0, or a mapping of them")
    for name in scales:
        scale = getattr(settings, name)
        for value in scale.values() if by_variable and isinstance(scale, Mapping) else [scale]:
            if by_variable and isinstance(value, xr.DataArray):
                continue  # a covariance checks its fields against the state
            unbounded = value is None or (name == "vertical_length" and value == math.inf)
            if not unbounded and not split_amount(value)[0] > 0:
                raise settings._refuse(name, "positive")


def _is_deviation(std: object) -> bool:
    if isinstance(std, xr.DataArray):
        if std.dtype.kind not in "fiu":
            return False
        return std.chunks is not None or not ((std < 0) | (std == math.inf)).any()
    return isinstance(std, Real) and not isinstance(std, bool) and 0 <= float(std) < math.inf
