"""Which variables of a member's file describe the grid, and which are the member's own."""

import re
from collections.abc import Hashable
from enum import Enum, auto

import xarray as xr

from xda.grid.conventions import has_role
from xda.grid.labels import attribute
from xda.grid.masks import is_mask


class Role(Enum):
    """How a variable is combined across members."""

    FIELD = auto()  # each member's own, and lazy
    GRID = auto()  # must agree
    TIME = auto()  # must agree exactly
    STATIC = auto()  # looks like grid description: shared if it agrees, else a field
    LABEL = auto()  # a coordinate that may differ, such as the start of a lagged forecast
    NOTE = auto()  # text and containers of attributes: always shared


# Not `labels.named_as`, which picks positions among candidates and may be generous. A name here
# makes members that differ in it an error, so a field such as `lat_hf` must not match.
_HORIZONTAL_NAME = re.compile(
    r"(nav_|grid_?|geo|[xtuv])?(lon|lat|long|longitude|latitude)"
    r"(_?(rho|psi|[tuvwfcmhq]|cell|edge|vertex|b|bnds|bounds|2d))?"
    r"|[xy]_(rho|psi|u|v)|[xyz](cell|edge|vertex)"
)
_HORIZONTAL_UNITS = re.compile(r"degrees?_?(north|east|n|e)")
_HORIZONTAL_STANDARD_NAME = re.compile(r"(grid_)?(longitude|latitude)|projection_[xy]_coordinate")
_VERTICAL_NAME = re.compile(
    r"(nav_|g|p|i|model_|mid)?(z|nz1?|depth|dept|depw|lev|level|levels|height|altitude|layer)"
    r"(_?[tuvwlih0-9]|_rho|_1d)?|sigma|pressure|isobaric.*|bottom_top.*|nvertlevels.*"
)
_STATIC_NAME = re.compile(
    r"h|hc|hgt|orog|topo|bathy.*|angle|(cos|sin)alpha|pm|pn|cs_[rw]|theta_[sb]|tcline"
    r"|vtransform|vstretching|hy[ab][mi]|p0|p_top|zn[uw]|(cell_?)?area(cell[ao]?)?"
    r"|(face|edge|elem(ent)?)_(nodes|edges|faces)|elem(ents)?|nv|triangles|.*connectivity"
    r"|(cells|edges|vertices)on(cell|edge|vertex)|.*_(bnds|bounds)|.*mask.*"
)
_STATIC_STANDARD_NAME = re.compile(
    r"depth|height|altitude|surface_altitude|cell_area|sea_floor_depth.*|land_area_fraction"
    r"|model_level_number|.*_coordinate|.*_binary_mask"
)
_TIME_NAME = re.compile(r"(valid_|ocean_|x)?times?(_counter|_centered|_instant)?")
_LABEL_STANDARD_NAMES = ("realization", "forecast_reference_time", "forecast_period")
# Formula terms that evolve with the model: surface pressure and sea level.
_EVOLVING_TERMS = ("ps", "eta")


def formula_terms(variable: xr.Variable) -> dict[str, str]:
    """The variable that stands for each term of a parametric vertical coordinate."""
    return dict(re.findall(r"(\w+)\s*:\s*(\S+)", attribute(variable, "formula_terms")))


def is_horizontal(name: Hashable, variable: xr.Variable) -> bool:
    return bool(
        _HORIZONTAL_NAME.fullmatch(str(name).lower())
        or any(has_role(name, role) for role in ("longitude", "latitude", "X", "Y"))
        or _HORIZONTAL_UNITS.fullmatch(attribute(variable, "units").lower())
        or _HORIZONTAL_STANDARD_NAME.fullmatch(attribute(variable, "standard_name"))
        or attribute(variable, "axis") in ("X", "Y")
    )


def is_vertical(name: Hashable, variable: xr.Variable) -> bool:
    return bool(
        _VERTICAL_NAME.fullmatch(str(name).lower())
        or any(has_role(name, role) for role in ("depth", "height", "pressure", "level"))
        or attribute(variable, "axis") == "Z"
        or (attribute(variable, "positive") and variable.ndim <= 1)
        or formula_terms(variable)
    )


def holds_valid_time(name: Hashable, variable: xr.Variable) -> bool:
    standard_name = attribute(variable, "standard_name")
    return standard_name not in _LABEL_STANDARD_NAMES and bool(
        standard_name == "time"
        or attribute(variable, "axis") == "T"
        or _TIME_NAME.fullmatch(str(name).lower())
        or has_role(name, "time")
    )


def counts_records(variable: xr.Variable) -> bool:
    """Whether this is the `Time` of a restart that FMS wrote for FV3 or MOM: 1 at any date."""
    return attribute(variable, "units") == "time level"


def assign_roles(dataset: xr.Dataset) -> dict[Hashable, Role]:
    """The role of every variable of one member, from metadata alone."""
    roles = {
        name: _own_role(name, variable, name in dataset.coords)
        for name, variable in dataset.variables.items()
    }
    for name, variable in dataset.variables.items():
        bounds = roles[name] if roles[name] is not Role.FIELD else Role.STATIC
        links = {"bounds": bounds, "climatology": bounds}
        links |= {"grid_mapping": Role.NOTE, "mesh": Role.NOTE, "cell_measures": Role.STATIC}
        links |= {k: Role.GRID for k in variable.attrs if re.search("_(connectivity|coordi)", k)}
        linked = {
            other: role
            for key, role in links.items()
            for other in attribute(variable, key).replace(":", " ").split()
        }
        for other, role in linked.items():
            if other in roles and (role is not Role.NOTE or dataset[other].ndim == 0):
                roles[other] = role
        for term, other in formula_terms(variable).items():
            if term in _EVOLVING_TERMS and other in roles and other not in dataset.dims:
                roles[other] = Role.FIELD
            elif roles.get(other) is Role.FIELD:
                roles[other] = Role.STATIC if dataset[other].ndim > 1 else Role.GRID
    return roles


def _own_role(name: Hashable, variable: xr.Variable, is_coordinate: bool) -> Role:
    lower, standard_name = str(name).lower(), attribute(variable, "standard_name")
    cf_role = attribute(variable, "cf_role")
    is_date = variable.dtype.kind == "M" or " since " in attribute(variable, "units")
    if standard_name in _LABEL_STANDARD_NAMES:
        return Role.LABEL
    if holds_valid_time(name, variable) or (is_date and name in variable.dims):
        return Role.TIME
    if "grid_mapping_name" in variable.attrs or cf_role.endswith("_topology"):
        return Role.NOTE
    if is_horizontal(name, variable) or cf_role.endswith("_connectivity"):
        return Role.GRID
    if is_coordinate:
        return Role.GRID if variable.ndim or is_vertical(name, variable) else Role.LABEL
    if variable.dtype.kind in "OSUT" and not is_date:
        return Role.NOTE
    if is_mask(str(name), variable):
        return Role.GRID
    if is_date or _STATIC_STANDARD_NAME.fullmatch(standard_name):
        return Role.STATIC
    # Names such as h and z are fields in some models, which their standard name may reveal.
    by_name = _STATIC_NAME.fullmatch(lower) or is_vertical(name, variable)
    return Role.STATIC if by_name and not standard_name else Role.FIELD
