"""Finding the mask that says where a variable is valid."""

import itertools
import re
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda.errors import StateError, suggest, warn
from xda.grid.conventions import conventions, has_role
from xda.grid.labels import attribute, placed_like, preferred

Mask: TypeAlias = str | xr.DataArray | bool
MaskChoice: TypeAlias = Mask | Mapping[str, Mask] | None

# Names that many models share, for masks that are 1 on water.
_SEA_NAMES = r"mask(_?[tuvcws]|_ocean|_sea)?|wetmask|(sea|ocean)_?mask"
# Atmosphere models carry these too, and there the state is valid over land.
_LAND_NAMES = r"land_?mask|mask_land|lsm|land_?sea_?mask"


def is_mask(name: str, variable: xr.Variable) -> bool:
    return _polarity(name, variable) is not None


def find_mask(state: xr.Dataset, name: str, choice: MaskChoice) -> xr.Variable | None:
    """Where a variable is valid, as booleans on some of its dimensions; None if everywhere.

    `choice` is the user's: a mask or its name (nonzero is valid), False for none, or a mapping of
    these by variable. Without one, the state's own mask is used if its meaning is plain.
    """
    by_name = isinstance(choice, Mapping)
    if not (isinstance(choice, Mapping) and name in choice):
        name = placed_like(state, name)
    variable = state.variables[name]
    chosen = choice.get(name) if isinstance(choice, Mapping) else choice
    if chosen is False:
        return None
    if chosen is None or chosen is True:
        own, floor = _own_mask(state, name), _above_floor(state, variable)
        if own is None or floor is None:
            return floor if own is None else own
        return own & floor
    if isinstance(chosen, str):
        if chosen not in state.variables:
            raise StateError(
                f"The mask {chosen!r} is not in the state. {suggest(chosen, state.variables)}"
            )
        mask = state.variables[chosen]
    else:
        try:
            mask = xr.align(chosen, state, join="exact", copy=False)[0].variable
        except ValueError as error:
            raise StateError(f"The mask is not on the state's grid: {error}") from None
    if not set(mask.dims) <= set(state.dims) or (by_name and not _fits(mask, variable)):
        raise StateError(
            f"The mask has dimensions {mask.dims}, which do not fit {name!r} {variable.dims}."
        )
    if _fits(mask, variable):
        return _nonzero(mask)
    # One mask for all: a surface field is valid wherever any level of a 3-D mask is.
    extra = [dim for dim in mask.dims if dim not in variable.dims]
    if mask.ndim > 2 and len(extra) == 1 and extra[0] not in mask.dims[-2:]:
        return _nonzero(mask).any(extra)
    if variable.ndim > 2:
        warn(f"The mask does not fit {name!r}, which is on another grid. Give masks by variable.")
    return None


def _fits(mask: xr.Variable, variable: xr.Variable) -> bool:
    return {dim for dim in mask.dims if mask.sizes[dim] > 1} <= set(variable.dims)


def _nonzero(mask: xr.Variable) -> xr.Variable:
    # Packing leaves a mask's zeros near 0 rather than on it.
    return abs(mask) > 1e-4 if mask.dtype.kind == "f" else mask != 0


def _above_floor(state: xr.Dataset, variable: xr.Variable) -> xr.Variable | None:
    """The levels above the sea floor, in models that count them and store 0 below."""
    counts = [item for each in conventions() for item in each.floor_counts.items()]
    dims = [item for each in conventions() for item in each.floor_dims.items()]
    for (dim, interfaces), (name, excess) in itertools.product(dims, counts):
        if dim in variable.dims and name in state.variables:
            if _fits(state.variables[name], variable):
                level = xr.Variable(dim, np.arange(variable.sizes[dim]))
                return level < state.variables[name] - excess + interfaces
    return None


def _polarity(name: str, variable: xr.Variable) -> str | None:
    """What 1 means in a mask variable: "sea" or "land"; None if it is no mask."""
    standard = attribute(variable, "standard_name")
    if standard in ("sea_binary_mask", "land_binary_mask"):
        return standard.split("_")[0]
    if variable.dtype.kind not in "biuf":
        return None
    if has_role(name, "land_mask"):
        return "land"
    if not has_role(name, "sea_mask"):
        if re.fullmatch(_LAND_NAMES, name, re.IGNORECASE):
            return "land"
        if not re.fullmatch(_SEA_NAMES, name, re.IGNORECASE):
            return None
    words = " ".join(attribute(variable, key) for key in ("long_name", "comment", "description"))
    says_land = re.search(r"1\W{0,3}(for |is |over |on )?land|land\W{0,3}(is )?1", words, re.I)
    return "land" if says_land or attribute(variable, "option_1") == "land" else "sea"


def _own_mask(state: xr.Dataset, name: str) -> xr.Variable | None:
    variable = state.variables[name]
    standard = attribute(variable, "standard_name")
    listed = attribute(variable, "ancillary_variables").split()
    marine = bool(re.match(r"(\w+ward_)?(sea_(water|surface|ice)|ocean_)", standard))
    marine = marine or bool(re.fullmatch(r"sst|sss|ssh|tos|sos|zos|thetao|so|salt", name, re.I))
    airborne = bool(re.search(r"(^|_)(air|wind|atmosphere)(_|$)", standard))
    found = {}
    for key, mask in state.variables.items():
        polarity = _polarity(str(key), mask)
        if polarity is None or key == name or mask.ndim == 0 or not _fits(mask, variable):
            continue
        if key in listed or marine or (polarity == "sea" and not airborne):
            found[str(key)] = _valid(mask, polarity)
    names = preferred(
        list(found), lambda key: key in listed, lambda key: grid_point(key) == grid_point(name)
    )
    most = max((found[key].ndim for key in names), default=0)
    names = [key for key in names if found[key].ndim == most]
    if len(names) > 1:
        raise StateError(
            f"Any of {', '.join(names)} could be the mask of {name!r}. "
            f"Choose with mask={{{name!r}: {names[0]!r}}}, or use none with mask=False."
        )
    return found[names[0]] if names else None


def _valid(mask: xr.Variable, polarity: str) -> xr.Variable:
    """Where the water is, by the mask's flag meanings if it has them."""
    meanings = attribute(mask, "flag_meanings").lower().split()
    codes = mask.attrs.get("flag_values", mask.attrs.get("flag_masks"))
    if "land" in meanings and codes is not None:
        land = int(np.ravel(codes)[meanings.index("land")])
        if "flag_values" in mask.attrs:
            return mask.notnull() & (abs(mask - land) > 0.5)
        return (mask.fillna(land).astype(int) & land) == 0
    # Rounded, since packing leaves a mask near 0 and 1 rather than on them.
    return mask > 0.5 if polarity == "sea" else mask < 0.5


def grid_point(name: str) -> str:
    """The C-grid point that a name suggests: "u", "v", "t" for the centre, or "other"."""
    for point in ("u", "v"):
        usual = rf"{point}(bar|os?|vel|_\w+)?|(mask|wet)_?{point}"
        if has_role(name, point) or re.fullmatch(usual, name, re.IGNORECASE):
            return point
    other = has_role(name, "other_point") or re.fullmatch(r"(mask|wet)_?(psi|w|c)", name, re.I)
    return "other" if other else "t"
