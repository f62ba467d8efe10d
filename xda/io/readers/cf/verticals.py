"""Which variables give an observed variable its depth, height or pressure."""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xda.errors import UnitsError
from xda.grid.labels import attribute
from xda.grid.units import conversion, convertible
from xda.io.readers.cf.datums import datum, in_metres, is_range, lift_into_air, upwards
from xda.io.readers.cf.variables import (
    Variables,
    column_name,
    could_be_z,
    description,
    has_units_of,
    is_attached,
    likelihood,
    name_words,
    own_name,
)
from xda.io.readers.decoding import numbers
from xda.io.readers.rows import MOST_STRAY, Gather
from xda.obs.table import LENGTH_COLUMNS, VERTICAL_COLUMNS

# Standard names of what can be observed itself, and also places other quantities.
_PLACING = re.compile(
    r"sea_water_pressure(_due_to_sea_water)?|sensor_(depth|height)"
    r"|(depth_below|height_above)_(mean_)?(sea(_level|_surface)?|surface|ground|geoid)"
)
# These do too, but not on a map, where they are fields like any other.
_PLACING_ALOFT = ("geopotential_height", "barometric_altitude", "air_pressure")
_LENGTHS = {"depth", "deph", "height", "hgt", "altitude", "alt"}
_PRESSURES = {"pres", "press", "pressure"}
_UNIT_WORDS = {"m": "m", "cm": "cm", "km": "km", "ft": "ft", "dbar": "dbar", "hpa": "hPa"}
_OF_SENSOR = {"sensor", "instrument", "measurement"}
_VARIANTS = {"adjusted", "corrected"}
# The words that leave a depth a position, unlike those of `snow_depth` or `bottom_depth`.
_QUALIFIERS = {
    *_UNIT_WORDS, *_OF_SENSOR, *_VARIANTS, "meters", "metres", "obs", "observation", "sample",
    "sampling", "nominal", "geopotential", "geometric", "gps", "of", "the", "in", "each", "above",
    "below", "ground", "agl", "asl", "msl", "amsl",
}  # fmt: skip
_GROUND = re.compile(r"(station_?)?elev(ation)?|surface_altitude|station_?(altitude|height)")
_PARAMETRIC = re.compile(r"(atmosphere|ocean)_\w+_coordinate")
_NO_POSITION = {"bottom", "floor", "bathymetry", "water", "surface", "satellite", "sensor"}


def _beyond_vertical(name: str) -> frozenset[str] | None:
    """The words of a name beside those for a vertical position; None if it has none of those."""
    words = name_words(name)
    of_satellite = words & _OF_SENSOR and words & {"altitude", "alt"}
    if not words & (_LENGTHS | _PRESSURES) or of_satellite:
        return None
    return words - _LENGTHS - _PRESSURES - _QUALIFIERS


def names_a_level(name: str) -> bool:
    """Whether a name is that of a vertical position and no more, unlike `snow_depth`."""
    return _beyond_vertical(name) == frozenset()


def _units(one: xr.DataArray) -> str:
    """Its units attribute, or the unit in a name such as `depth_cm`."""
    units = attribute(one, "units")
    if units.lower() in ("gpm", "geopotential meters", "geopotential metres"):
        return "m"
    in_name = name_words(str(one.name)) & _UNIT_WORDS.keys()
    return units or next((_UNIT_WORDS[word] for word in in_name), "")


def _is_titled(one: xr.DataArray) -> bool:
    """Whether its long name makes it a position. A bare "depth" may be that of the sea floor."""
    title = attribute(one, "long_name")
    sure = "positive" in one.attrs or name_words(title) & _QUALIFIERS
    floor = name_words(str(one.name)) & {"h", "bottom", "floor", "bathy", "bathymetry", "topo"}
    return bool(_beyond_vertical(title) == frozenset() and sure and not floor)


def _is_named(one: xr.DataArray) -> bool:
    return names_a_level(str(one.name)) or _is_titled(one)


def _is_its_own(one: xr.DataArray, data: xr.DataArray) -> bool:
    """Whether it is named after the data, as `wind_sensor_height` is after `wind_speed`."""
    rest, words = _beyond_vertical(str(one.name)), name_words(str(data.name))
    # Beside snow_density, snow_depth is a quantity.
    certain = name_words(str(one.name)) & _OF_SENSOR or is_attached(one, data)
    return bool(rest and rest <= words and certain)


def _is_cells(one: xr.DataArray) -> bool:
    """Whether it is an axis of distances from a profiler."""
    is_placed = description(one) & _LENGTHS
    return one.dims == (one.name,) and has_units_of(one, "m") and is_range(one) and not is_placed


def _may_measure(one: xr.DataArray, other: xr.DataArray) -> bool:
    standard = attribute(one, "standard_name")
    return other.size == 1 < one.size and standard == attribute(other, "standard_name") != ""


class Verticals:
    """The vertical positions in one file."""

    def __init__(self, file: Variables) -> None:
        self.file = file
        self.numeric = {
            name: one
            for name, one in file.all.items()
            if one.dtype.kind in "fiu" and name not in file.flags
        }
        self.hinted = [
            name
            for name, one in self.numeric.items()
            if _PLACING.fullmatch(standard := attribute(one, "standard_name"))
            or standard in _PLACING_ALOFT
            or _beyond_vertical(name) is not None
            or _is_titled(one)
        ]
        #: Those that are positions and nothing else, unlike a pressure.
        self.mere = {
            name
            for name, one in self.numeric.items()
            if _is_named(one) and not attribute(one, "standard_name")
            if description(one) & {"depth", "deph", *_OF_SENSOR}
        }
        self.parametric = [
            name
            for name, one in self.numeric.items()
            if "formula_terms" in one.attrs or _PARAMETRIC.match(attribute(one, "standard_name"))
        ]
        self.floors = [
            name
            for name, one in self.numeric.items()
            if attribute(one, "standard_name").startswith("sea_floor_depth")
        ]
        self.grounds = [
            name
            for name, one in self.numeric.items()
            if _GROUND.fullmatch(own_name(one)) and has_units_of(one, "m")
        ]

    def columns(
        self, data: xr.DataArray, horizontal: set[Hashable], gather: Gather
    ) -> tuple[dict[str, xr.Variable], list[xr.DataArray]]:
        """A column of rows for each kind of position, and the variables behind those.

        Rivals, and coordinates that xda cannot tell, ride along under their own names.
        """
        file, sources, on_map = self.file, {}, len(horizontal) > 1
        columns: dict[str, xr.Variable] = {}
        chosen = file.chosen(data, VERTICAL_COLUMNS)
        for one in self._ranked(data, on_map) if chosen is None else chosen:
            try:
                kind = self._kind(one, data)
            except UnitsError:
                if not columns:
                    raise
                kind = None
            # Beside another length, an altitude is as likely that of the station as of the sensor.
            rival = kind in columns or (kind != "pressure" and columns.keys() & set(LENGTH_COLUMNS))
            if kind is None or (rival and file.named.get(kind) != one.name):
                kind = column_name(one)
            if kind not in columns:
                columns[kind], sources[kind] = self._rows(one, gather), one
        first = next(iter(sources), None)
        levels = [one for key, one in sources.items() if key in (first, *VERTICAL_COLUMNS)]
        if chosen is None:
            levels += self._prefer_measured(columns, sources)
            found = list(sources.values())
            for one in self._relative(data, horizontal):
                if self._is_needed(one, data, levels):
                    self._add_datum(one, data, columns, sources, gather)
                    levels.append(one)
                columns[column_name(one)] = self._rows(one, gather)
                found.append(one)
            columns = {key: gather(one) for key, one in self._others(data, found, on_map)} | columns
            if not columns.keys() & VERTICAL_COLUMNS:
                for one in file.along(data, self.parametric)[:1]:
                    file.source.remark(
                        f"{one.name!r} is a parametric vertical coordinate and no position in "
                        "itself, so the rows have none. Work out their height, depth or pressure "
                        'from its formula and name that, as in columns={"height": NAME}.'
                    )
        lift_into_air(columns, data)
        return columns, levels

    def in_use(self, levels: list[xr.DataArray], gather: Gather) -> dict[str, np.ndarray]:
        """The rows on which the flags of each level count: where it is used, or none is known."""
        known = {str(one.name): gather(numbers(one).notnull()).values for one in levels}
        unplaced, rows = ~np.any(list(known.values()), axis=0), {}
        for one in levels:
            better = [known[str(other.name)] for other in levels if self._supersedes(other, one)]
            rows[str(one.name)] = known[str(one.name)] & ~np.any(better, axis=0) | unplaced
        return rows

    def _terms(self, data: xr.DataArray) -> set[str]:
        """The parametric coordinates of `data` and their terms, none of which is a position."""
        found = self.file.along(data, self.parametric)
        formulas = " ".join(attribute(one, "formula_terms") for one in found)
        return {*(str(one.name) for one in found), *re.findall(r":\s*(\S+)", formulas)}

    def _rows(self, one: xr.DataArray, gather: Gather) -> xr.Variable:
        column = gather(numbers(one, self.file.label))
        column.attrs = {"units": units} if (units := _units(one)) else {}
        return column

    def _supersedes(self, one: xr.DataArray, other: xr.DataArray) -> bool:
        """Whether `one` is the measurement of the nominal position `other`."""
        if not self.file.supersedes(one, other) or has_units_of(other, "Pa"):
            return False
        is_depth = [bool(description(each) & {"depth", "deph"}) for each in (one, other)]
        if not has_units_of(one, "Pa"):
            return is_depth[0] == is_depth[1]
        standard = attribute(one, "standard_name")
        if "IMOS" in str(self.file.source.dataset.attrs.get("Conventions")):
            return is_depth[1] and "due_to_sea_water" in standard  # The other includes the air's.
        return is_depth[1] and standard.startswith("sea_water_pressure")

    def _prefer_measured(
        self, columns: dict[str, xr.Variable], sources: dict[str, xr.DataArray]
    ) -> list[xr.DataArray]:
        """Let nominal positions fill the gaps of measured ones and no more. Returns those."""
        nominal = []
        for kind in (kind for kind in VERTICAL_COLUMNS if kind in sources):
            for key, one in sources.items():
                if self._supersedes(sources[kind], one):
                    gaps = columns[kind].isnull()
                    if kind == "pressure" and key == "depth":
                        columns[column_name(one)] = columns[key]
                        columns[key] = columns[key].copy(data=columns[key].where(gaps).values)
                    elif kind != "pressure" and gaps.any():
                        filled = in_metres(columns[kind]).where(~gaps, in_metres(columns[key]))
                        columns[kind] = xr.Variable("obs", filled.values, {"units": "m"})
                        nominal.append(one)
                elif key != kind and _may_measure(one, sources[kind]):
                    self.file.source.remark(
                        f"the one value of {sources[kind].name!r} is every row's {kind}, though "
                        f'{one.name!r} varies. Choose, as in columns={{"{kind}": "{one.name}"}}.'
                    )
        return nominal

    def _relative(self, data: xr.DataArray, horizontal: set[Hashable]) -> list[xr.DataArray]:
        """The lengths that place `data` from a sensor or the sea floor."""
        declared = [*self.file.roles["vertical"], *self._attached(data)]
        return [
            one
            for one in self.file.along(data, [*declared, *filter(names_a_level, self.hinted)])
            if one.dtype.kind in "fiu" and convertible(_units(one) or "m", "m")
            if datum(one) or (_is_cells(one) and not horizontal & set(one.dims))
        ]

    def _is_needed(self, one: xr.DataArray, data: xr.DataArray, levels: list[xr.DataArray]) -> bool:
        """Whether the `levels` are at best the instrument's, so that a relative position counts."""
        covering = [level for level in levels if self.file.fits(one, level)]
        if datum(one) not in ("sensor", None):
            return not covering and (is_attached(one, data) or not levels)
        if one.size == 1:
            return is_attached(one, data) or not levels
        if covering and covering[0].dims == one.dims == data.dims and data.dims != (one.name,):
            self.file.source.remark(
                f"{covering[0].name!r} is taken as the data's position. If it is the sensor's, "
                f"correct it by the column {one.name!r}."
            )
        return not covering

    def _add_datum(
        self,
        one: xr.DataArray,
        data: xr.DataArray,
        columns: dict[str, xr.Variable],
        sources: dict[str, xr.DataArray],
        gather: Gather,
    ) -> None:
        """Place the rows by a relative position. The other positions are the instrument's."""
        origin, up = datum(one) or "sensor", upwards(one)
        own = {kind: columns.pop(kind) for kind in VERTICAL_COLUMNS if kind in columns}
        for kind in own.keys() & sources.keys():
            columns.setdefault(column_name(sources[kind]), own[kind])
        bases = {}
        if origin == "sensor":
            bases = {k: v for k, v in own.items() if k != "pressure" and v.notnull().any()}
        elif origin == "sea floor":
            floors = self.file.along(data, self.floors)
            bases = {"depth": self._rows(floors[0], gather)} if floors else {}
        if up and bases:
            rise = up * in_metres(self._rows(one, gather)).values
            for kind, base in bases.items():
                position = in_metres(base).values + (-rise if kind == "depth" else rise)
                columns[kind] = xr.Variable("obs", position, {"units": "m"})
        else:
            self.file.source.remark(
                f"{one.name!r} counts from the {origin}, and the file does not say "
                f"{'where that is' if up else 'in which direction'}. It is kept as a column, and "
                "the rows have no vertical position. Work out their depth or height and assign it."
            )

    def _ranked(self, data: xr.DataArray, on_map: bool) -> list[xr.DataArray]:
        """The variables that place `data` by themselves, the likeliest first."""
        file, declared = self.file, self.file.roles["vertical"]
        found = [
            one
            for one in file.along(data, [*declared, *self.hinted, *self._attached(data)])
            if one.name in declared or self._places(one, data, on_map)
            if has_units_of(one, "Pa") or not (datum(one) or _is_cells(one))
        ]
        nominal = {one.name for one in found if any(self._supersedes(o, one) for o in found)}
        variant = name_words(str(data.name)) & _VARIANTS

        def rank(one: xr.DataArray) -> tuple[bool, ...]:
            alike = name_words(str(one.name)) & _VARIANTS == variant
            return (
                _is_its_own(one, data),
                bool(variant) and alike,  # PRES_ADJUSTED is for TEMP_ADJUSTED
                one.name not in nominal,
                *likelihood(one, data, "vertical"),
                one.name in declared,
                alike,
                bool(attribute(one, "standard_name")),
            )

        found.sort(key=rank, reverse=True)
        rivals = [one for one in found if one.name not in self._terms(data)]
        if len(rivals) > 1 and rank(rivals[0]) == rank(rivals[1]):
            if len(kinds := {self._kind(one, data) for one in rivals[:2]}) == 1:
                raise file.ambiguous(data, kinds.pop() or "depth", rivals)
        return found

    def _attached(self, data: xr.DataArray) -> list[str]:
        names = [*attribute(data, "coordinates").split(), *map(str, data.coords)]
        return [name for name in names if name in self.numeric]

    def _places(self, one: xr.DataArray, data: xr.DataArray, on_map: bool) -> bool:
        """Whether a variable that is not declared as a vertical coordinate serves as one."""
        standard, attached = attribute(one, "standard_name"), is_attached(one, data)
        if _PLACING.fullmatch(standard) or (attached and could_be_z(one)):
            return True
        by_name = _is_named(one) or _is_its_own(one, data)
        if not (standard in _PLACING_ALOFT if standard else by_name):
            return False
        units, words = _units(one), description(one)
        if units and convertible(units, "Pa"):
            if attached or np.isclose(conversion(units, "dbar")[0], 1):
                return True
            # No barometer on the ground reads less than 500 hPa, but by a fault.
            hpa = numbers(one).values * conversion(units, "hPa")[0]
            aloft = ((hpa > 0) & (hpa < 500)).sum() > MOST_STRAY * (hpa > 0).sum()
            return bool(aloft) and not on_map and "sea_" not in attribute(data, "standard_name")
        if not (convertible(units, "m") if units else words & _LENGTHS):
            return False
        return attached or not on_map or bool(words & {"depth", "deph", *_OF_SENSOR})

    def _others(
        self, data: xr.DataArray, found: list[xr.DataArray], on_map: bool
    ) -> Iterator[tuple[str, xr.Variable]]:
        """The ground's elevation, positions in attributes, and lengths that might be positions."""
        file, used = self.file, [one.name for one in found]
        for one in [] if on_map else file.along(data, self.grounds)[:1]:
            if one.name not in used:
                used.append(one.name)
                yield "elevation", numbers(one)
        stated = {"sensor_depth": "depth", "sensor_height": "height_above_ground"}
        for key, kind in {} if found else stated.items():
            amount = np.asarray(data.attrs.get(key, ""))
            if amount.dtype.kind in "fiu" and amount.size == 1:
                found = [data]
                yield kind, xr.Variable((), float(amount.item()), {"units": "m"})
        for one in file.along(data, self._attached(data)):
            words = description(one)
            vertical = words & {*_LENGTHS, "z", "level", "elevation", "vertical"}
            if one.name in used or not vertical or not has_units_of(one, "m"):
                continue
            yield column_name(one), numbers(one)
            if not found and not words & _NO_POSITION:
                file.source.remark(
                    f"xda cannot tell whether the coordinate {one.name!r} is the position of the "
                    f'data. It is kept as a column. Say so, as in columns={{"depth": '
                    f'"{one.name}"}} or "height", or give a name of "".'
                )

    def _kind(self, one: xr.DataArray, data: xr.DataArray) -> str | None:
        """The column of the table that a vertical coordinate belongs in, if any."""
        units, positive = _units(one), attribute(one, "positive").lower()
        if named := [key for key in VERTICAL_COLUMNS if self.file.named.get(key) == one.name]:
            return named[0]
        if one.name in self._terms(data):
            return None
        if units and convertible(units, "Pa"):
            return "pressure"
        words = f"{one.name} {attribute(one, 'standard_name')}".lower()
        if not units or convertible(units, "m"):
            if not re.search("dept?h|height|hgt|alt", words):
                words = attribute(one, "long_name").lower() if units else ""
            if positive == "down" or (not positive and re.search("dept?h", words)):
                return "depth"
            if positive == "up" and "depth" in words and numbers(one).mean() > 0:
                self.file.source.remark(
                    f"{one.name!r} is a depth with positive values, yet says that it counts "
                    f'upwards. It is read as a depth. If it is not, give columns={{"height": '
                    f'"{one.name}"}}.'
                )
                return "depth"
            if positive == "up" or re.search("height|hgt|alt", words):
                if "ellipsoid" in description(one):
                    self.file.source.remark(
                        f"{one.name!r} counts from the ellipsoid, but is read as a height above "
                        "sea level. The two differ by up to 100 m: subtract the geoid's height."
                    )
                return "height_above_ground" if _is_above_ground(one, data) else "height"
            if units:
                self.file.source.remark(
                    f"the vertical coordinate {one.name!r} does not say whether it counts up or "
                    f'down. It is kept as a column. Choose, as in columns={{"depth": '
                    f'"{one.name}"}} or "height".'
                )
        elif re.search("depth|height|altitude|pres", words):
            raise UnitsError(
                f"{self.file.label}: the vertical coordinate {one.name!r} is in {units!r}, which "
                "is neither a length nor a pressure. Correct its units attribute."
            )
        return None


def _is_above_ground(one: xr.DataArray, data: xr.DataArray) -> bool:
    """CF's `height` is above the surface, which for what is in the sea is sea level."""
    words = description(one)
    standard = attribute(one, "standard_name")
    implied = words & {"agl", *_OF_SENSOR} and not words & {"sea", "asl", "msl", "amsl", "altitude"}
    stated = (
        standard in ("height", "height_above_surface") or implied or {"above", "ground"} <= words
    )
    in_sea = "sea_water" in attribute(data, "standard_name")
    return bool(stated) and not in_sea and not (numbers(one).fillna(-1) < 0).all()
