"""CF variables as observations: each with its own coordinates, errors and flags."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ObservationError, SettingsError, UnitsError, suggest, warn
from xda.grid.labels import attribute
from xda.grid.units import convertible
from xda.io.readers.decoding import numbers, outside_valid_range, text, times
from xda.io.readers.protocol import Source
from xda.io.readers.rows import Links, flatten, reachable
from xda.obs.table import VERTICAL_COLUMNS

_NAMES = {
    "lon": ("lon", "longitude", "nav_lon"),
    "lat": ("lat", "latitude", "nav_lat"),
    "time": ("time", "valid_time"),
    "vertical": ("depth", "height", "altitude", "alt", "z"),
}
_UNITS = {"lon": r"degrees?_?e(ast)?", "lat": r"degrees?_?n(orth)?", "time": r"\w+ since .*"}
_IDENTIFIERS = {"timeseries_id": "platform", "trajectory_id": "platform", "profile_id": "profile"}
# Products that name their error in their own way: GHRSST L4 and OISST.
_ERRORS = {"analysed_sst": "analysis_error", "sst": "err"}
_BAD = re.compile(
    r"(?<![a-z])(?<!not_)(?<!no_)"
    r"(bad|fail|suspect|missing|questionable|doubtful|invalid|reject|erroneous|poor|not_good"
    r"|out_of_range|outside_valid_range|non_?functional)"
)
_QARTOD_BAD = (3, 4, 9)


def has_role(variable: xr.DataArray, role: str) -> bool:
    """Whether a variable could be a lon, lat, time or vertical coordinate."""
    standard = attribute(variable, "standard_name")
    if _is_flag(variable) or standard.startswith(("forecast_", "grid_")):
        return False
    if str(variable.name).lower() in _NAMES[role]:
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

    def tables(self) -> Iterator[xr.Dataset]:
        """A table for each wanted quantity."""
        others = self.bounds | set(self.named.values())
        for one in self.all.values():
            others.update(attribute(one, "coordinates").split())
            others.update(str(e.name) for e in self._errors(one))
        names = [
            name for name, one in self.all.items() if name not in others and self._is_data(one)
        ]
        for name in self.source.choose(names):
            yield self._table(self.all[name])

    def _is_data(self, one: xr.DataArray) -> bool:
        structural = {"cf_role", "sample_dimension", "instance_dimension", "grid_mapping_name"}
        described = one.dtype.kind == "f" or attribute(one, "units") or "scale_factor" in one.attrs
        return bool(
            one.ndim
            and one.dtype.kind in "fiu"
            and (described or attribute(one, "standard_name"))
            and one.name not in self.source.dataset.coords
            and not structural & one.attrs.keys()
            and not _is_flag(one)
            and not any(has_role(one, role) for role in _NAMES)
            and all(self.named.get(r) or self._candidates(one, r) for r in ("lon", "lat"))
        )

    def _fits(self, other: xr.DataArray, data: xr.DataArray) -> bool:
        dims = other.dims[:-1] if other.dtype == "S1" else other.dims
        known = reachable(data.dims, self.links)
        return all(dim in known or other.sizes[dim] == 1 for dim in dims)

    def _candidates(self, data: xr.DataArray, role: str) -> list[xr.DataArray]:
        listed = attribute(data, "coordinates").split()
        return [
            one
            for name, one in self.all.items()
            if name != data.name and name not in self.bounds and self._fits(one, data)
            if has_role(one, role)
            or (role == "vertical" and (name in listed or name in data.coords) and _could_be_z(one))
            or (role == "vertical" and attribute(one, "standard_name") == "sea_water_pressure")
        ]

    def _coordinate(self, data: xr.DataArray, role: str) -> xr.DataArray | None:
        keys = VERTICAL_COLUMNS if role == "vertical" else (role,)
        if chosen := [self.named[key] for key in keys if key in self.named]:
            name = max(chosen, key=bool)  # "" leaves a role unfilled
            if name and not self._fits(self.all[name], data):
                raise ObservationError(f"{self.label}: {name!r} does not lie along {data.name!r}.")
            return self.all.get(name)
        listed = attribute(data, "coordinates").split()

        def rank(one: xr.DataArray) -> tuple[bool, ...]:
            usual = str(one.name).lower() in _NAMES[role]
            return one.name in listed or one.name in data.dims, "axis" in one.attrs, usual

        found = sorted(self._candidates(data, role), key=rank, reverse=True)
        if len(found) > 1 and rank(found[0]) == rank(found[1]):
            key = "depth" if role == "vertical" else role
            raise ObservationError(
                f"{self.label}: any of {[one.name for one in found]} could be the {role} "
                f'of {data.name!r}. Choose, as in columns={{"{key}": "{found[0].name}"}}.'
            )
        return found[0] if found else None

    def _vertical(self, one: xr.DataArray) -> dict[str, xr.Variable]:
        values, units = numbers(one, self.label), attribute(one, "units")
        words = f"{one.name} {attribute(one, 'standard_name')}".lower()
        positive = attribute(one, "positive").lower()
        kind = next((key for key in VERTICAL_COLUMNS if self.named.get(key) == one.name), None)
        if kind is None and units and convertible(units, "Pa"):
            kind = "pressure"
        elif kind is None and (
            convertible(units, "m") if units else "formula_terms" not in one.attrs
        ):
            if positive == "down" or (not positive and "depth" in words):
                kind = "depth"
            elif positive == "up" or re.search("height|alt", words):
                kind = "height"
        elif kind is None and re.search("depth|height|altitude|pres", words):
            raise UnitsError(
                f"{self.label}: the vertical coordinate {one.name!r} is in {units!r}, which is "
                "neither a length nor a pressure. Correct its units attribute."
            )
        return {kind or str(one.name): values}

    def _ancillaries(self, data: xr.DataArray) -> list[xr.DataArray]:
        names = attribute(data, "ancillary_variables").replace(",", " ").split()
        return self._along(data, [*names, f"{data.name}_qc", f"{data.name}_QC"])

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
        checked = [data]
        for role in _NAMES:
            if (one := self._coordinate(data, role)) is None:
                continue
            checked.append(one)
            if role == "vertical":
                columns.update(self._vertical(one))
            else:
                columns[role] = (times if role == "time" else numbers)(one, self.label)
        for one in self.all.values():
            if (key := _IDENTIFIERS.get(attribute(one, "cf_role"))) and self._fits(one, data):
                columns[key] = text(one, data.dims)
        flags = [outside_valid_range(data)]
        for one in checked:
            found = filter(_is_flag, self._ancillaries(one))
            flags += [_rejected(flag, one, self.label) for flag in found if self._fits(flag, data)]
        return flatten(columns, flags, links=self.links)


def _is_flag(variable: xr.DataArray) -> bool:
    return bool(
        {"flag_values", "flag_masks", "flag_meanings"} & variable.attrs.keys()
        or attribute(variable, "standard_name").endswith(("status_flag", "quality_flag"))
        or str(variable.name).lower().endswith("_qc")
    )


def _codes(variable: xr.DataArray, name: str) -> list[int]:
    listed = variable.attrs.get(name, ())
    if isinstance(listed, str):
        return [int(code) for code in re.findall(r"-?\d+", listed)]
    return [int(code) for code in np.atleast_1d(listed)]


def _rejected(flag: xr.DataArray, data: xr.DataArray, label: str) -> xr.Variable:
    """Where a flag's meaning is that the data are bad. Data that were not checked pass."""
    if flag.dtype.kind in "fiub":
        codes = numbers(flag)
    else:
        words = text(flag, data.dims)
        digits = np.where(np.char.isdigit(words.values), words.values, "nan")
        codes = xr.Variable(words.dims, digits.astype(float))
    meanings = attribute(flag, "flag_meanings").lower().replace(",", " ").split()
    values, masks = _codes(flag, "flag_values"), _codes(flag, "flag_masks")
    bad = np.zeros(codes.shape, bool)
    if meanings and len(meanings) == len(masks or values):
        bits = np.nan_to_num(codes.values).astype(np.int64)
        for place, meaning in enumerate(meanings):
            if not _BAD.search(meaning):
                continue
            if not masks:
                bad |= codes.values == values[place]
            elif len(values) == len(masks):
                bad |= (bits & masks[place]) == values[place]
            else:
                bad |= (bits & masks[place]) != 0
    elif re.search(
        r"aggregate_quality_flag|_test_quality_flag|qartod|oceansites|argo",
        f"{flag.name} {attribute(flag, 'standard_name')} {attribute(flag, 'conventions')}".lower(),
    ):
        bad = np.isin(codes.values, _QARTOD_BAD)
    elif np.nan_to_num(codes.values).any():
        warn(
            f"{label}: the flag {flag.name!r} is not applied, since its flag_values and "
            "flag_meanings do not say which values are bad."
        )
    return xr.Variable(codes.dims, bad)
