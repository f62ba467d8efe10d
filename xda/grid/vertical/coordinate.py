"""Vertical coordinates, reduced to one measure per kind.

| kind | measure |
|---|---|
| depth | metres, downward |
| height | metres, upward |
| pressure | the natural logarithm of pascals |
| level | the coordinate's own numbers |
"""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import SettingsError, UnitsError
from xda.grid.conventions import has_role
from xda.grid.earth import GRAVITY
from xda.grid.labels import attribute, marked_as
from xda.grid.stencil import Stencil, axis_stencil
from xda.grid.units import conversion, convertible, split_amount
from xda.grid.vertical.stagger import Shift

_VACUUM = 1e-12  # Pa; a model top at zero pressure still needs a logarithm
_SEA_LEVEL = 101325.0  # Pa

USUAL_VERTICAL_NAMES = {
    "depth": r"(\w+_)?depths?(_?[a-z])?|z_[tw]",
    "height": r"(\w+_)?(height|altitude)s?(_?[a-z])?|alt",
    "pressure": r"(\w+_)?(pressure|pres|plev)(_?levels?|\d+)?|isobaric\w*|pfull|phalf",
    "level": r"z(_?[a-z])?|((half|full|model)_?)?(lev|level)s?|layers?|ilev|sigma",
}


@dataclass(frozen=True, eq=False)
class Vertical:
    """The levels of a variable along `dim`.

    Levels that are the same in every column are `levels`, and `surface` is where the medium ends
    (NaN if unknown). Otherwise `compute` gives both from a state, lazily, as they may move.
    """

    dim: str
    name: str
    kind: str
    units: str = ""  # of the coordinate as the user has it
    levels: np.ndarray | None = None
    surface: float = np.nan
    compute: Callable[[xr.Dataset], tuple[xr.Variable, xr.Variable]] | None = None
    is_sea_pressure: bool = False
    measure: Callable[[Any], Any] = np.asarray  # from the coordinate's own values
    others: tuple["Vertical", ...] = ()  # the same levels, for observations that lack this kind
    above_ground: bool = False  # whether heights are measured from the ground, not from sea level
    in_soil: bool = False  # whether they lie below the ground; as heights, they are negative
    # The ground's altitude in each column of a state, if it is known.
    ground: Callable[[xr.Dataset], xr.Variable] | None = None
    # The variables that `compute` reads, each with the shifts that bring it to the levels' points.
    reads: Mapping[str, Sequence[Shift]] = field(default_factory=dict)
    # Those of them that a level reads down its whole column, each with its vertical dimension.
    summed: Mapping[str, str] = field(default_factory=dict)

    @property
    def is_below_surface(self) -> bool:
        """Whether the levels lie in water, so that a pressure means sea pressure."""
        sunk = self.kind == "height" and self.levels is not None and np.nanmax(self.levels) <= 0
        return self.kind == "depth" or (bool(sunk) and not self.in_soil)

    @property
    def interface(self) -> float:
        """Where it meets another component: at 0 m, or at the highest pressure."""
        if self.kind == "level":
            raise SettingsError(
                f"{self.name!r} is no depth, height or pressure, so it is unknown which end meets "
                "the other components. Give it such units, or use no Localization.vertical."
            )
        if self.kind != "pressure":
            return 0.0
        return float(np.log(_SEA_LEVEL) if self.levels is None else np.nanmax(self.levels))

    def locate(self, targets: np.ndarray) -> Stencil:
        """Stencils on fixed levels. Between the surface and the nearest level, that level."""
        assert self.levels is not None
        if np.isfinite(self.surface):
            edge = self.levels[np.nanargmin(np.abs(self.levels - self.surface))]
            between = (targets - self.surface) * (edge - targets) >= 0
            targets = np.where(between, edge, targets)
        return axis_stencil(self.levels, targets, snap=True)

    def length(self, amount: float | str) -> float:
        """A vertical distance that a user gave, in this coordinate's measure."""
        number, unit = split_amount(amount)
        if self.kind in ("depth", "height") and unit:
            return number * conversion(unit, "m")[0]
        if self.kind in ("pressure", "level") and not unit:
            return number
        wanted = {
            "pressure": "a plain number, the distance in the logarithm of pressure, such as 0.5",
            "level": "a plain number, as the coordinate has no physical unit",
        }.get(self.kind, "a length with its unit, such as '200 m'")
        raise SettingsError(f"Along {self.name!r} the distance {amount!r} must be {wanted}.")


def is_vertical(state: xr.Dataset, dim: Hashable) -> bool:
    if _named_kind(dim):
        return True
    axis = state.variables.get(dim)
    if axis is None:
        return False
    directed = axis.dims == (dim,) and attribute(axis, "positive").lower() in ("up", "down")
    return directed or marked_as(axis, "Z") or _declared_kind(axis) is not None


def fixed_vertical(name: str, coordinate: xr.Variable) -> Vertical:
    """The vertical that a one-dimensional coordinate describes."""
    vertical = classify(name, coordinate)
    levels = vertical.measure(coordinate.values.astype(float))
    surface = 0.0 if vertical.kind in ("depth", "height") else np.nan
    return replace(vertical, dim=str(coordinate.dims[0]), levels=levels, surface=surface)


def numbered_vertical(state: xr.Dataset, dim: str) -> Vertical:
    """That of a dimension without a coordinate, whose levels are counted from 0."""
    return Vertical(dim, dim, "level", levels=np.arange(state.sizes[dim], dtype=float))


def classify(name: str, coordinate: xr.Variable, by_values: bool = True) -> Vertical:
    """The kind and measure that a coordinate's labels imply. The caller adds `dim` and levels.

    With `by_values`, the values of a one-dimensional depth decide which way is down.
    """
    units, positive = attribute(coordinate, "units"), attribute(coordinate, "positive").lower()
    labelled = partial(Vertical, name, name, units=units)
    if attribute(coordinate, "standard_name") == "geopotential":
        return labelled("height", measure=lambda phi: phi / GRAVITY)
    kind = _declared_kind(coordinate) or _named_kind(name) or "level"
    if kind == "pressure" and units:
        scale = unit_scale(name, units, "Pa")
        if "sea_water" in attribute(coordinate, "standard_name") or np.isclose(scale, 1e4):
            return labelled(
                "depth", measure=lambda p: sea_depth(p * (scale / 1e4), 45.0), is_sea_pressure=True
            )
        return labelled(kind, measure=lambda p: log_pressure(p * scale))
    if kind in ("depth", "height"):
        scale = 1.0 if units in ("", "gpm") else unit_scale(name, units, "m")
        if attribute(coordinate, "long_name") == "depth_below_land":  # ICON's and CDO's soil
            return labelled(
                "height", measure=lambda z: -abs(z) * scale, above_ground=True, in_soil=True
            )
        reversed_ = positive == ("up" if kind == "depth" else "down")
        if by_values and coordinate.ndim == 1 and kind == "depth":
            # Files disagree with their own `positive` often enough that the values decide.
            reversed_ = bool(coordinate.max() <= 0 and coordinate.min() < 0)
        named, words = (attribute(coordinate, key) for key in ("standard_name", "long_name"))
        said = re.search(r"above[ _](the[ _])?ground|\bagl\b", words, re.IGNORECASE)
        above_ground = named == "height" or (kind == "height" and not named and bool(said))
        return labelled(
            kind, measure=lambda z: z * (-scale if reversed_ else scale), above_ground=above_ground
        )
    return labelled("level", measure=lambda z: z)


def log_pressure(pascals: Any) -> Any:
    return np.log(np.maximum(pascals, _VACUUM))


def sea_depth(decibars: Any, latitude: np.ndarray | float) -> Any:
    """Metres of depth at a sea pressure (Fofonoff and Millard 1983, UNESCO Technical Paper 44)."""
    p, x = decibars, np.sin(np.radians(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * p
    return (((-1.82e-15 * p + 2.279e-10) * p - 2.2512e-5) * p + 9.72659) * p / gravity


def unit_scale(name: str, units: str, target: str) -> float:
    try:
        return conversion(units, target)[0]
    except UnitsError as error:
        raise UnitsError(f"The vertical coordinate {name!r}: {error}") from None


def term_scale(name: str, variable: xr.Variable, target: str) -> float:
    """The factor to metres or pascals of a variable that is known to be a length or a pressure."""
    units = attribute(variable, "units")
    if units in ("", "none"):  # FMS labels everything in a restart "none"
        return 1.0
    return unit_scale(name, "m" if units in ("gpm", "m MSL") else units, target)


def _named_kind(name: Hashable) -> str | None:
    kinds = [kind for kind in USUAL_VERTICAL_NAMES if has_role(name, kind)]
    kinds += [k for k, form in USUAL_VERTICAL_NAMES.items() if re.fullmatch(form, str(name), re.I)]
    return kinds[0] if kinds else None


def _declared_kind(coordinate: xr.Variable) -> str | None:
    """The kind that units, `positive` and the standard name imply, by CF's rules."""
    units, standard = attribute(coordinate, "units"), attribute(coordinate, "standard_name")
    positive = attribute(coordinate, "positive").lower()
    if "formula_terms" in {**coordinate.attrs, **coordinate.encoding}:
        return "level"
    if attribute(coordinate, "long_name").replace("_", " ") == "generalized height":
        return "level"  # ICON numbers its levels, and gives the numbers the standard name height
    if units and not units.startswith("deg") and convertible(units, "Pa"):
        return "pressure"
    placed = re.fullmatch(
        r"depth(_below_\w+)?|height(_above_\w+)?|altitude|geopotential_height", standard
    )
    if not (positive or placed or marked_as(coordinate, "vertical")):
        return None
    if units not in ("", "gpm") and not convertible(units, "m"):
        return "level"
    if "depth" in standard or "height" in standard or "altitude" in standard:
        return "depth" if "depth" in standard else "height"
    return {"down": "depth", "up": "height"}.get(positive) if units else None
