"""CF variables as observations: each with its own coordinates, errors and flags."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ObservationError, SettingsError, UnitsError, suggest
from xda.grid.labels import attribute
from xda.grid.units import convertible
from xda.io.readers.decoding import durations, numbers, outside_valid_range, text, times
from xda.io.readers.flags import is_flag, tells_quality
from xda.io.readers.protocol import Source
from xda.io.readers.rows import Links, flatten, reachable
from xda.obs.table import VERTICAL_COLUMNS

#: The attributes by which a variable names its flags and errors.
LINKS = ("ancillary_variables", "quality_flag")
# A flag such as wind_qc names a variable, which a subset of the file may no longer have.
_FOR_ANOTHER = re.compile(r"(?!(data|obs|overall|value|profile)_)\w+_qc")
#: The attribute that holds a variable's group, in a file that has groups.
GROUP = "_group"

_NAMES = {
    "lon": ("lon", "longitude", "nav_lon"),
    "lat": ("lat", "latitude", "nav_lat"),
    "time": ("time", "valid_time"),
    "vertical": ("depth", "deph", "height", "altitude", "alt", "z"),
}
_UNITS = {"lon": r"degrees?_?e(ast)?", "lat": r"degrees?_?n(orth)?", "time": r"\w+ since .*"}
_IDENTIFIERS = {"timeseries_id": "platform", "trajectory_id": "platform", "profile_id": "profile"}
# Products that name their error in their own way: GHRSST L4 and OISST.
_ERRORS = {"analysed_sst": "analysis_error", "sst": "err"}
# These can be observed themselves, and also place other quantities.
_ALSO_VERTICAL = ("sea_water_pressure", "height_above_mean_sea_level", "depth_below_geoid")
_TIME_OFFSET = re.compile(r"(.*_)?(dtime|delta_time|time_offset|time_difference)")
_PLACE_FLAG = re.compile(r"(position|location|geolocation)_.*")
_RESERVED = ("quantity", "value", "error", "units", "status", "obs", "lon", "lat", "time")


def _own_name(variable: xr.DataArray) -> str:
    """In lower case, and without its group."""
    return str(variable.name).rpartition("/")[2].lower()


def _column_name(variable: xr.DataArray) -> str:
    name = str(variable.name).rpartition("/")[2]
    taken = name in (*_RESERVED, *VERTICAL_COLUMNS, "longitude", "latitude")
    return f"{name}_column" if taken else name


def _group(variable: xr.DataArray) -> str:
    return attribute(variable, GROUP).rstrip("/") + "/"


def _linked(variable: xr.DataArray) -> list[str]:
    names = " ".join(attribute(variable, key) for key in LINKS).replace(",", " ").split()
    return [*names, f"{variable.name}_qc", f"{variable.name}_QC"]


def has_role(variable: xr.DataArray, role: str) -> bool:
    """Whether a variable could be a lon, lat, time or vertical coordinate."""
    standard = attribute(variable, "standard_name")
    if is_flag(variable) or standard.startswith(("forecast_", "grid_")):
        return False
    if (
        role == "time"
        and variable.dtype.kind in "MOSU"
        and _own_name(variable).endswith("time_utc")
    ):
        return True
    if _own_name(variable) in _NAMES[role]:
        return role != "vertical" or not standard or standard in _NAMES[role] or _is_z(variable)
    if role == "vertical":
        return standard in _NAMES[role] or _is_z(variable)
    units = attribute(variable, "units").lower()
    return standard in _NAMES[role] or re.fullmatch(_UNITS[role], units) is not None


def _is_z(variable: xr.DataArray) -> bool:
    return attribute(variable, "axis") == "Z" or (
        variable.dims == (variable.name,) and _could_be_z(variable)
    )


def _could_be_z(variable: xr.DataArray) -> bool:
    units = attribute(variable, "units")
    return "positive" in variable.attrs or (
        variable.dtype.kind in "fiu" and bool(units) and convertible(units, "Pa")
    )


class Variables:
    """The observed variables of a CF dataset, on a grid or along features."""

    def __init__(self, source: Source, named: Mapping[str, str] | None, links: Links) -> None:
        self.source, self.links, self.label = source, links, str(source.path)
        self.all = {str(name): source.dataset[name] for name in source.dataset.variables}
        self.named = dict(named or {})
        for role, name in self.named.items():
            if role not in (roles := ("lon", "lat", "time", "error", *VERTICAL_COLUMNS)):
                raise SettingsError(f"columns has the key {role!r}. {suggest(role, roles)}")
            if name and name not in self.all:
                raise ObservationError(
                    f"{self.label} has no variable {name!r}. {suggest(name, self.all)}"
                )
        self.bounds = {attribute(one, "bounds") for one in self.all.values()}
        self.roles = {r: {n for n, one in self.all.items() if has_role(one, r)} for r in _NAMES}
        self.flags = {name: one for name, one in self.all.items() if is_flag(one)}
        self.linked = {name for one in self.all.values() for name in _linked(one)}
        self.loose = {name: self._subject(name) for name in self.flags if name not in self.linked}

    def tables(self) -> Iterator[xr.Dataset]:
        """A table for each wanted quantity."""
        if not (names := self.names()):
            raise ObservationError(
                f"{self.label} has no variable of numbers that lies along a longitude and a "
                'latitude. Name those, as in columns={"lon": "X", "lat": "Y"}.'
            )
        for name in self.source.choose(names):
            yield self._table(self.all[name])

    def names(self) -> list[str]:
        """The variables that are observed quantities."""
        others = self.bounds | set(self.named.values())
        for one in self.all.values():
            others.update(attribute(one, "coordinates").split())
            others.update(str(e.name) for e in self._errors(one))
        return [n for n, one in self.all.items() if n not in others and self._is_data(one)]

    def _is_data(self, one: xr.DataArray) -> bool:
        structural = {"cf_role", "sample_dimension", "instance_dimension", "grid_mapping_name"}
        described = one.dtype.kind == "f" or attribute(one, "units") or "scale_factor" in one.attrs
        return bool(
            one.ndim
            and one.dtype.kind in "fiu"
            and (described or attribute(one, "standard_name"))
            and one.name not in self.source.dataset.coords
            and not structural & one.attrs.keys()
            and not is_flag(one)
            and not any(one.name in names for names in self.roles.values())
            and not _TIME_OFFSET.fullmatch(_own_name(one))
            and all(self.named.get(r) or self._candidates(one, r) for r in ("lon", "lat"))
        )

    def _fits(self, other: xr.DataArray, data: xr.DataArray) -> bool:
        if other.dims == data.dims:
            return True
        dims = other.dims[:-1] if other.dtype == "S1" else other.dims
        known = reachable(data.dims, self.links)
        return all(dim in known or other.sizes[dim] == 1 for dim in dims)

    def _candidates(self, data: xr.DataArray, role: str) -> list[xr.DataArray]:
        listed = attribute(data, "coordinates").split()
        found = [self.all[name] for name in self.all if name in self.roles[role]]
        if role == "vertical":
            attached = {*listed, *data.coords}
            found += [
                one
                for name, one in self.all.items()
                if name not in self.roles[role] and name not in self.flags
                if attribute(one, "standard_name") in _ALSO_VERTICAL
                or (name in attached and _could_be_z(one))
            ]
        found = [one for one in found if one.name != data.name and one.name not in self.bounds]
        return [one for one in found if self._fits(one, data)]

    def _coordinates(self, data: xr.DataArray, role: str) -> list[xr.DataArray]:
        """The variables that could have a role, the likeliest first."""
        keys = VERTICAL_COLUMNS if role == "vertical" else (role,)
        if chosen := [self.named[key] for key in keys if key in self.named]:
            for name in filter(None, chosen):  # "" leaves a role unfilled
                if not self._fits(self.all[name], data):
                    raise ObservationError(
                        f"{self.label}: {name!r} does not lie along {data.name!r}."
                    )
            return [self.all[name] for name in chosen if name]
        listed, candidates = attribute(data, "coordinates").split(), self._candidates(data, role)

        def refines(one: xr.DataArray) -> bool:
            """Whether it is the time of each pixel, say, where another is that of the scene."""
            is_time = attribute(one, "standard_name") == "time"
            return (is_time or bool(_TIME_OFFSET.fullmatch(_own_name(one)))) and any(
                set(other.dims) < set(one.dims) or other.size == 1 < one.size
                for other in candidates
            )

        def rank(one: xr.DataArray) -> tuple[bool, ...]:
            return (
                role == "time" and " since " in attribute(one, "units") and refines(one),
                one.name in listed or one.name in data.dims,
                _group(data).startswith(_group(one)),
                "axis" in one.attrs,
                _own_name(one) in _NAMES[role],
            )

        found = sorted(candidates, key=rank, reverse=True)
        if len(found) > 1 and rank(found[0]) == rank(found[1]):
            kinds = {self._kind(one, data) for one in found[:2]} if role == "vertical" else {role}
            if len(kinds) == 1:
                raise ObservationError(
                    f"{self.label}: any of {[one.name for one in found]} could be the {role} of "
                    f'{data.name!r}. Choose, as in columns={{"{kinds.pop() or "depth"}": '
                    f'"{found[0].name}"}}.'
                )
        return found

    def _verticals(self, data: xr.DataArray, found: list[xr.DataArray]) -> dict[str, xr.Variable]:
        """A column for each kind of position. A rival's rides along under its own name."""
        columns: dict[str, xr.Variable] = {}
        for one in found:
            try:
                kind = self._kind(one, data)
            except UnitsError:
                if not columns:
                    raise
                kind = None
            # Beside another length, an altitude is as likely that of the station as of the sensor.
            lengths = columns.keys() & set(VERTICAL_COLUMNS) - {"pressure"}
            rival = kind in columns or (kind != "pressure" and lengths)
            if kind is None or (rival and self.named.get(kind) != one.name):
                kind = _column_name(one)
            columns.setdefault(kind, numbers(one, self.label))
        depth = np.asarray(data.attrs.get("sensor_depth", ""))
        if not found and not self.named.keys() & set(VERTICAL_COLUMNS):
            if depth.dtype.kind in "fiu" and depth.size == 1:
                columns["depth"] = xr.Variable((), float(depth.item()), {"units": "m"})
        return columns

    def _time(self, data: xr.DataArray, clock: xr.DataArray) -> xr.Variable:
        """The time, with any offset that each pixel or sample has from it."""
        time = times(clock, self.label)
        offsets = [
            one
            for name, one in self.all.items()
            if _TIME_OFFSET.fullmatch(_own_name(one)) and self._fits(one, data)
            if name not in self.roles["time"] and name != clock.name
            if one.dtype.kind == "m" or convertible(attribute(one, "units") or "m", "s")
        ]
        offsets.sort(key=lambda one: not _own_name(one).startswith(_own_name(data)))
        if not offsets or time.dtype.kind != "M" or "time" in self.named:
            return time
        return time + durations(offsets[0])

    def _kind(self, one: xr.DataArray, data: xr.DataArray) -> str | None:
        """The column of the table that a vertical coordinate belongs in, if any."""
        units = attribute(one, "units")
        words = f"{one.name} {attribute(one, 'standard_name')}".lower()
        positive = attribute(one, "positive").lower()
        kind = next((key for key in VERTICAL_COLUMNS if self.named.get(key) == one.name), None)
        if kind is None and units and convertible(units, "Pa"):
            kind = "pressure"
        elif kind is None and (
            convertible(units, "m") if units else "formula_terms" not in one.attrs
        ):
            if positive == "down" or (not positive and re.search("dept?h", words)):
                kind = "depth"
            elif positive == "up" or re.search("height|alt", words):
                kind = "height_above_ground" if _is_above_ground(one, data) else "height"
        elif kind is None and re.search("depth|height|altitude|pres", words):
            raise UnitsError(
                f"{self.label}: the vertical coordinate {one.name!r} is in {units!r}, which is "
                "neither a length nor a pressure. Correct its units attribute."
            )
        return kind

    def _ancillaries(self, data: xr.DataArray) -> list[xr.DataArray]:
        return self._along(data, _linked(data))

    def _along(self, data: xr.DataArray, names: list[str]) -> list[xr.DataArray]:
        """Those of the named variables that the file has, and that fit `data`."""
        found = (self.all[name] for name in dict.fromkeys(names) if name in self.all)
        return [one for one in found if self._fits(one, data)]

    def _errors(self, data: xr.DataArray) -> list[xr.DataArray]:
        name = str(data.name)
        if "error" in self.named:
            return self._along(data, [self.named["error"]])
        declared = [
            one
            for one in self._ancillaries(data)
            if attribute(one, "standard_name").endswith("standard_error")
        ]
        usual = [f"{name}_error", f"{name}_err", f"err_{name}", f"{name}_uncertainty"]
        return declared + self._along(data, [*usual, _ERRORS.get(name, "")])

    def _table(self, data: xr.DataArray) -> xr.Dataset:
        columns: dict[str, Any] = {
            "quantity": str(data.name),
            "value": numbers(data, self.label),
            "standard_name": attribute(data, "standard_name"),
        }
        if errors := self._errors(data):
            columns["error"] = numbers(errors[0], self.label)
        placing = []
        for role in _NAMES:
            if not (found := self._coordinates(data, role)):
                continue
            placing.append(found[0])
            if role == "vertical":
                columns.update(self._verticals(data, found))
            else:
                one = found[0]
                columns[role] = (
                    self._time(data, one) if role == "time" else numbers(one, self.label)
                )
        used = {one.name for one in placing} | {dim for one in placing[:3] for dim in one.dims}
        for name, one in self.all.items():
            if (key := _IDENTIFIERS.get(attribute(one, "cf_role"))) and self._fits(one, data):
                columns[key] = text(one, data.dims)
            elif name in data.dims and name not in used and one.dtype.kind in "fiu":
                columns.setdefault(_column_name(one), numbers(one))  # a level or a channel
        flags = [outside_valid_range(data)]
        for flag, how in self._flags(data, placing):
            bad, codes = self.source.flags.judge(flag, keep=data.dims, **how)
            flags.append(bad)
            if codes is not None:
                columns[_column_name(flag)] = codes
        return flatten(columns, flags, links=self.links)

    def _subject(self, flag: str) -> str | None:
        """The variable that a flag is named after, as in `qartod_temp_flag`."""
        words = f"_{_own_name(self.all[flag])}_"
        named = [
            name
            for name, one in self.all.items()
            if name not in self.flags and _group(one) == _group(self.all[flag])
            if f"_{_own_name(one)}_" in words
        ]
        return max(named, key=len, default=None)

    def _flags(
        self, data: xr.DataArray, placing: list[xr.DataArray]
    ) -> Iterator[tuple[xr.DataArray, dict[str, Any]]]:
        """The flags of a variable and of its coordinates, each with how to judge it."""
        own, of_place = _linked(data), [name for one in placing for name in _linked(one)]
        # Where a file links flags to its variables, one that is linked to none is not for all.
        unlinked = not self.linked & self.flags.keys() - set(of_place)
        for name, flag in self.flags.items():
            if not self._fits(flag, data):
                continue
            subject = self.loose.get(name, "")
            if name in own:
                yield flag, {}
            elif subject == data.name:
                yield flag, {"quiet": not tells_quality(flag)}
            elif (
                name in of_place
                or subject in [one.name for one in placing]
                or _PLACE_FLAG.fullmatch(_own_name(flag))
            ):
                values = flag.values
                yield flag, {"quiet": bool(values.size and (values == values.flat[0]).all())}
            elif name in self.source.flags.accepted and subject is None:
                yield flag, {}
            elif subject is None and self._is_near(flag, data) and self._is_for(flag, data):
                quality = tells_quality(flag)
                for_all = unlinked and not _FOR_ANOTHER.fullmatch(_own_name(flag))
                yield flag, {"apply": quality and for_all, "quiet": not quality}

    def _is_near(self, flag: xr.DataArray, data: xr.DataArray) -> bool:
        return _group(data).startswith(_group(flag))

    def _is_for(self, flag: xr.DataArray, data: xr.DataArray) -> bool:
        """False if a flag's name shows that it is for a variant or another quantity."""
        first = _own_name(data).partition("_")[0] + "_"
        akin = [name for name in self.loose if name.rpartition("/")[2].lower().startswith(first)]
        if flag.name not in akin and any(
            self.loose[n] is None and tells_quality(self.all[n]) for n in akin
        ):
            return False  # tb_h has tb_qual_flag_h, so retrieval_qual_flag is not for it
        stem, _, variant = _own_name(flag).partition("_flag_")
        if variant:  # retrieval_qual_flag_option2 is for soil_moisture_option2
            return _own_name(data).endswith(f"_{variant}") or f"_{variant}_" in _own_name(data)
        variants = [_own_name(one).partition(f"{stem}_")[2] for one in self.flags.values()]
        return not any(_own_name(data).endswith(f"_{one}") for one in variants if one)


def _is_above_ground(one: xr.DataArray, data: xr.DataArray) -> bool:
    """CF's `height` is above the surface, which for what is in the sea is sea level."""
    said = f"{one.name} {attribute(one, 'long_name')}".lower().replace("_", " ")
    standard = attribute(one, "standard_name")
    stated = standard == "height" or (not standard and re.search(r"above ground|\bagl\b", said))
    in_sea = "sea_water" in attribute(data, "standard_name")
    return bool(stated) and not in_sea and not (numbers(one).fillna(-1) < 0).all()
