"""A CF file's variables: the role that each could have, and which lie along which."""

import re
from collections.abc import Iterable, Mapping
from functools import cache

import xarray as xr

from xda.errors import ObservationError, SettingsError, suggest
from xda.grid.labels import attribute
from xda.grid.units import convertible
from xda.io.readers.flags import is_flag
from xda.io.readers.legends import has_entries, shared_legend
from xda.io.readers.protocol import Source, match_name
from xda.io.readers.rows import Links, reachable
from xda.obs.table import VERTICAL_COLUMNS

#: The attributes by which a variable names its flags and errors.
LINKS = ("ancillary_variables", "quality_flag")
#: The attribute that holds a variable's group, in a file that has groups.
GROUP = "_group"
#: The usual names of each role.
NAMES = {
    "lon": ("lon", "longitude", "nav_lon"),
    "lat": ("lat", "latitude", "nav_lat"),
    "time": ("time", "valid_time", "juld", "timeobs", "observationtime", "obs_time"),
    "vertical": ("depth", "deph", "height", "altitude", "alt", "z"),
}
_UNITS = {"lon": r"degrees?_?e(ast)?", "lat": r"degrees?_?n(orth)?", "time": r"\w+ since .*"}
_NOMINAL = {"nominal", "planned", "target", "intended"}
_RESERVED = ("quantity", "value", "error", "units", "status", "obs", "lon", "lat", "time")


def own_name(variable: xr.DataArray) -> str:
    """In lower case, and without its group."""
    return str(variable.name).rpartition("/")[2].lower()


@cache
def name_words(name: str) -> frozenset[str]:
    """The words of a name such as `sensor_depth` or `sensorDepth`, without its group."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name.rpartition("/")[2])
    return frozenset(re.findall(r"[a-z]+|\d+", parted.lower()))


def description(one: xr.DataArray) -> frozenset[str]:
    """The words of all its names."""
    titles = f"{attribute(one, 'long_name')} {attribute(one, 'standard_name')}"
    return name_words(str(one.name)) | name_words(titles.replace("/", " "))


def column_name(variable: xr.DataArray) -> str:
    name = str(variable.name).rpartition("/")[2]
    taken = name in (*_RESERVED, *VERTICAL_COLUMNS, "longitude", "latitude")
    return f"{name}_column" if taken else name


def group(variable: xr.DataArray) -> str:
    return attribute(variable, GROUP).rstrip("/") + "/"


def linked(variable: xr.DataArray) -> list[str]:
    """The names that a variable's flags and errors have, if it has any."""
    names = " ".join(attribute(variable, key) for key in LINKS).replace(",", " ").split()
    return [*names, f"{variable.name}_qc", f"{variable.name}_QC", f"qc_{variable.name}"]


def is_attached(one: xr.DataArray, data: xr.DataArray) -> bool:
    """Whether the file gives `one` as a coordinate of `data`."""
    return one.name in data.coords or one.name in attribute(data, "coordinates").split()


def has_role(variable: xr.DataArray, role: str) -> bool:
    """Whether a variable could be a lon, lat, time or vertical coordinate."""
    standard, name = attribute(variable, "standard_name"), own_name(variable)
    if is_flag(variable) or standard.startswith(("forecast_", "grid_")):
        return False
    if role == "time" and variable.dtype.kind in "MOSU" and name.endswith("time_utc"):
        return True
    if role == "vertical":
        return standard in NAMES[role] or _is_z(variable) or (name in NAMES[role] and not standard)
    units = attribute(variable, "units").lower()
    return name in NAMES[role] or standard in NAMES[role] or bool(re.fullmatch(_UNITS[role], units))


def _is_z(variable: xr.DataArray) -> bool:
    return attribute(variable, "axis") == "Z" or (
        variable.dims == (variable.name,) and could_be_z(variable)
    )


def could_be_z(variable: xr.DataArray) -> bool:
    return "positive" in variable.attrs or has_units_of(variable, "Pa")


def has_units_of(variable: xr.DataArray, kind: str) -> bool:
    units = attribute(variable, "units")
    return variable.dtype.kind in "fiu" and bool(units) and convertible(units, kind)


class Variables:
    """The variables of a CF dataset, and the roles that the user gave to some."""

    def __init__(self, source: Source, named: Mapping[str, str] | None, links: Links) -> None:
        self.source, self.links, self.label = source, links, str(source.path)
        self.all = {str(name): source.dataset[name] for name in source.dataset.variables}
        for name, one in self.all.items():
            if (entries := shared_legend(name, source.dataset.attrs)) and not has_entries(one):
                self.all[name] = one.assign_attrs(entries)
        self.named = dict(named or {})
        for role, name in self.named.items():
            if role not in (roles := ("lon", "lat", "time", "error", *VERTICAL_COLUMNS)):
                raise SettingsError(f"columns has the key {role!r}. {suggest(role, roles)}")
            if name and name not in self.all:
                raise ObservationError(
                    f"{self.label} has no variable {name!r}. {suggest(name, self.all)}"
                )
        self.bounds = {attribute(one, "bounds") for one in self.all.values()}
        self.roles = {r: [n for n, one in self.all.items() if has_role(one, r)] for r in NAMES}
        self.flags = {name: one for name, one in self.all.items() if is_flag(one)}
        for name in list(filter(self.is_wanted, self.flags)):
            del self.flags[name]
            if any(name in linked(one) for one in self.all.values()):
                source.remark(
                    f"{name!r} is read as a quantity, so it is not applied as a flag. To have it "
                    "applied, leave it out of quantities."
                )

    def is_wanted(self, name: str) -> bool:
        """Whether the user named it as a quantity."""
        wanted = self.source.wanted or ()
        return match_name(name, wanted) is not None and any(
            match_name(one, self.all) == name for one in wanted
        )

    def fits(self, other: xr.DataArray, data: xr.DataArray) -> bool:
        """Whether `other` has one value for each element of `data`."""
        if other.dims == data.dims:
            return True
        dims = other.dims[:-1] if other.dtype == "S1" else other.dims
        known = reachable(data.dims, self.links)
        return all(dim in known or other.sizes[dim] == 1 for dim in dims)

    def along(self, data: xr.DataArray, names: Iterable[str]) -> list[xr.DataArray]:
        """Those of the named variables that the file has, and that fit `data`."""
        found = (self.all[name] for name in dict.fromkeys(names) if name in self.all)
        others = (one for one in found if one.name != data.name and one.name not in self.bounds)
        return [one for one in others if self.fits(one, data)]

    def supersedes(self, one: xr.DataArray, other: xr.DataArray) -> bool:
        """Whether `one` is the measured position or time, and `other` only the nominal one."""
        if description(one) & _NOMINAL or not self.fits(other, one):
            return False
        if description(other) & _NOMINAL or own_name(one).startswith("precise_"):
            return one.name != other.name
        return "nominal" in attribute(other, "comment").lower() and not self.fits(one, other)

    def chosen(self, data: xr.DataArray, roles: Iterable[str]) -> list[xr.DataArray] | None:
        """What the user named for these roles, if anything. A name of "" leaves a role unfilled."""
        names = [self.named[role] for role in roles if role in self.named]
        for name in filter(None, names):
            if not self.fits(self.all[name], data):
                raise ObservationError(f"{self.label}: {name!r} does not lie along {data.name!r}.")
        return [self.all[name] for name in names if name] if names else None

    def ambiguous(self, data: xr.DataArray, role: str, rivals: list[xr.DataArray]) -> Exception:
        return ObservationError(
            f"{self.label}: any of {[one.name for one in rivals]} could be the {role} of "
            f'{data.name!r}. Choose, as in columns={{"{role}": "{rivals[0].name}"}}.'
        )


def likelihood(one: xr.DataArray, data: xr.DataArray, role: str) -> tuple[bool, ...]:
    """Ranks the candidates for a role."""
    return (
        one.name in attribute(data, "coordinates").split() or one.name in data.dims,
        group(data).startswith(group(one)),
        "axis" in one.attrs,
        own_name(one) in NAMES[role][:2],
        own_name(one) in NAMES[role],
    )
