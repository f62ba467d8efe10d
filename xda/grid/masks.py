"""Finding the mask that says where a variable is valid."""

import re
from collections.abc import Mapping
from functools import reduce
from operator import and_
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda.errors import StateError, suggest, warn
from xda.grid.conventions import conventions, has_role
from xda.grid.conventions.base import Convention
from xda.grid.conventions.layers import layer_numbers
from xda.grid.labels import attribute, member_dimension, placed_like, preferred
from xda.grid.mask_points import fits, grid_point, onto_faces, onto_levels, onto_point

Mask: TypeAlias = str | xr.DataArray | bool
MaskChoice: TypeAlias = Mask | Mapping[str, Mask] | None

# Names that many models share, for masks that are 1 on water.
_SEA_NAMES = r"mask(_?[tuvcws]|_ocean|_sea)?|wetmask|(sea|ocean)_?mask"
# Atmosphere models carry these too, and there the state is valid over land.
_LAND_NAMES = r"land_?mask|mask_land|lsm|land_?sea_?mask"
# What lies in the air or the soil, and is valid whatever a mask of the sea says.
_DRY_NAMES = r"t2m?|2t|d2m|q2|[uv]10m?|10[uv]|[uv]as|tas|huss|msl|psl|\w*soil\w*"
_SURFACE = "(land|sea|ocean|water)"


def is_mask(name: str, variable: xr.Variable, state: xr.Dataset | None = None) -> bool:
    return _polarity(name, variable, state) is not None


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
        found = [_own_mask(state, name), _above_floor(state, name), *_derived(state, name)]
        if any(has_role(dim, "on_land") for dim in variable.dims):
            found = [_land(state, variable)]
        masks = [mask for mask in found if mask is not None]
        return reduce(and_, masks) if masks else None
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
    if not set(mask.dims) <= set(state.dims) or (by_name and not fits(mask, variable)):
        raise StateError(
            f"The mask has dimensions {mask.dims}, which do not fit {name!r} {variable.dims}."
        )
    if fits(mask, variable):
        return _nonzero(mask)
    # One mask for all: a surface field is valid wherever any level of a 3-D mask is.
    extra = [dim for dim in mask.dims if dim not in variable.dims]
    if mask.ndim > 2 and len(extra) == 1 and extra[0] not in mask.dims[-2:]:
        return _nonzero(mask).any(extra)
    if variable.ndim > 2:
        warn(f"The mask does not fit {name!r}, which is on another grid. Give masks by variable.")
    return None


def _nonzero(mask: xr.Variable) -> xr.Variable:
    # Packing leaves a mask's zeros near 0 rather than on it.
    return abs(mask) > 1e-4 if mask.dtype.kind == "f" else mask != 0


def _land(state: xr.Dataset, variable: xr.Variable) -> xr.Variable | None:
    """The land, for a field of the soil. Over water it holds placeholders."""
    for key, mask in state.variables.items():
        if mask.ndim and fits(mask, variable) and _polarity(str(key), mask, state) == "land":
            return ~_valid(mask, "land")
    return None


def _derived(state: xr.Dataset, name: str) -> list[xr.Variable]:
    """The masks that a family derives, and those of drying. A point must be wet in every member."""
    if _is_airborne(name, state.variables[name]):
        return []
    groups = [each.masks(state) for each in conventions() if each.masks and each.recognises(state)]
    drying = [str(key) for key in state.variables if has_role(key, "wet_now") and key != name]
    groups.append({key: abs(state.variables[key]) > 0.5 for key in drying})
    if not any(groups):
        return []
    member = member_dimension(state)
    found: list[xr.Variable] = []
    for group in groups:
        shared = {key: m.all([member]) if member in m.dims else m for key, m in group.items()}
        found += _placed(state, name, shared).values()
    return found


def _above_floor(state: xr.Dataset, name: str) -> xr.Variable | None:
    """The points between ice shelf and sea floor, in models that number the wet layers."""
    variable = state.variables[name]
    for family in conventions():
        counts = [key for key in family.floor_counts if key in state.variables and key != name]
        if not counts or _is_airborne(name, variable):
            continue
        dim = next((dim for dim in family.floor_dims if dim in variable.dims), None)
        found = {key: _wet_layers(state, family, key, dim) for key in counts}
        if placed := _placed(state, name, found):
            return next(iter(placed.values()))
    return None


def _wet_layers(state: xr.Dataset, family: Convention, key: str, dim: str | None) -> xr.Variable:
    def shared(name: str) -> xr.Variable:
        variable = state.variables[name].to_base_variable()
        return variable.isel({d: 0 for d in variable.dims if d == member_dimension(state)})

    layers = shared(key) - family.floor_counts[key]
    if dim is None:
        return layers > 0
    # Levels may have been selected or reversed, and the counts are of the whole column.
    tops = () if family.floor_dims[dim] or dim.endswith("_bot") else family.floor_dims
    numbers = layer_numbers(state, dim, tops)
    if numbers is None:
        numbers = np.arange(state.sizes[dim])
        if dim in state.indexes and abs(state.indexes[dim][0]) > abs(state.indexes[dim][-1]):
            numbers = numbers[::-1]
    level = xr.Variable(dim, numbers)
    wet = (level < layers + family.floor_dims[dim]) & (layers > 0)
    first = family.first_layers.get(key, "")
    return wet & (level >= shared(first) - 1) if first in state.variables else wet


def _polarity(name: str, variable: xr.Variable, state: xr.Dataset | None = None) -> str | None:
    """What 1 means in a mask variable: "sea" or "land"; None if it is no mask."""
    standard = attribute(variable, "standard_name")
    if standard in ("sea_binary_mask", "land_binary_mask"):
        # CROCO calls its masks land_binary_mask, although they are 1 on water.
        usual = "sea" if has_role(name, "sea_mask", state) else standard.split("_")[0]
        return _stated_polarity(variable) or usual
    if variable.dtype.kind not in "biuf":
        return None
    if has_role(name, "land_mask", state):
        return "land"
    if not has_role(name, "sea_mask", state):
        if re.fullmatch(_LAND_NAMES, name, re.IGNORECASE):
            return "land"
        if not re.fullmatch(_SEA_NAMES, name, re.IGNORECASE):
            return None
    return _stated_polarity(variable) or "sea"


def _stated_polarity(variable: xr.Variable) -> str | None:
    """What a mask's attributes say that 1 means, as in "0 = land, 1 = ocean" or "land: 1"."""
    if option := re.fullmatch(_SURFACE, attribute(variable, "option_1").lower()):
        return "land" if option[0] == "land" else "sea"
    keys = ("long_name", "comment", "description")
    words = " ".join(attribute(variable, key) for key in keys).lower()
    number_first = re.findall(rf"\b([01])\W{{0,3}}(?:for |is |over |on |if )?{_SURFACE}", words)
    number_last = [
        pair[::-1] for pair in re.findall(rf"{_SURFACE}\W{{0,3}}(?:is )?([01])\b", words)
    ]
    # Read in the wrong order, a list pairs each word with the next entry's number, and is shorter.
    for number, surface in max(number_first, number_last, key=len):
        return "land" if (number == "1") == (surface == "land") else "sea"
    return None


def _is_airborne(name: str, variable: xr.Variable) -> bool:
    standard = attribute(variable, "standard_name")
    if not standard:
        return bool(re.fullmatch(_DRY_NAMES, name, re.IGNORECASE))
    return bool(re.search(r"(^|_)(air|wind|atmosphere)(_|$)", standard))


def _own_mask(state: xr.Dataset, name: str) -> xr.Variable | None:
    variable = state.variables[name]
    standard = attribute(variable, "standard_name")
    listed = attribute(variable, "ancillary_variables").split()
    marine = bool(re.match(r"(\w+ward_)?(sea_(water|surface|ice)|ocean_)", standard))
    marine = marine or bool(re.fullmatch(r"sst|sss|ssh|tos|sos|zos|thetao|so|salt", name, re.I))
    found = {}
    for key, mask in state.variables.items():
        is_fraction = has_role(key, "wet_fraction")
        polarity = "sea" if is_fraction else _polarity(str(key), mask, state)
        if polarity is None or key == name or mask.ndim == 0:
            continue
        if key in listed or marine or (polarity == "sea" and not _is_airborne(name, variable)):
            found[str(key)] = mask > 0 if is_fraction else _valid(mask, polarity)
    stated = {key: found[key] for key in listed if key in found and fits(found[key], variable)}
    placed = _placed(state, name, stated or found)
    names = preferred(list(placed), lambda key: not has_role(key, "wet_fraction"))
    if len(names) > 1 and any(fits(found[key], variable) for key in names):
        raise StateError(
            f"Any of {', '.join(names)} could be the mask of {name!r}. "
            f"Choose with mask={{{name!r}: {names[0]!r}}}, or use none with mask=False."
        )
    # Of several that are all derived, a point must be wet in each.
    return reduce(and_, (placed[key] for key in names)) if names else None


def _placed(
    state: xr.Dataset, name: str, masks: Mapping[str, xr.Variable]
) -> dict[str, xr.Variable]:
    """The masks that suit a variable best, on its own points."""
    if not masks:
        return {}
    variable, point = state.variables[name], grid_point(name, state)
    points = {key: grid_point(key, state) for key in masks}
    levelled = {key: onto_levels(state, mask, variable) for key, mask in masks.items()}
    in_place = {key for key in masks if fits(levelled[key], variable)}
    # Where points share their dimensions, only names tell whose mask is whose.
    shared = any(points[key] in (point, "t") for key in in_place)
    ranked = {}
    for key, own in points.items():
        wet: xr.Variable | None = levelled[key]
        if key not in in_place:
            wet = onto_faces(state, levelled[key], variable) if own == "t" else None
        elif own == "t" and point != "t" and _is_the_models(key, state):
            wet = onto_point(state, levelled[key], point)
        if wet is not None:
            suits, spanned = own in (point, "t") or not shared, sum(n > 1 for n in wet.shape)
            rank = suits, spanned, key in in_place, own == point, fits(masks[key], variable)
            ranked[key] = rank, wet
    best = max((rank for rank, _ in ranked.values()), default=None)
    return {key: wet for key, (rank, wet) in ranked.items() if rank == best}


def _is_the_models(name: str, state: xr.Dataset) -> bool:
    """Whether a model named this mask. Beside any other, velocities may have been centred."""
    counts = any(name in each.floor_counts for each in conventions())
    return counts or has_role(name, "sea_mask", state)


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
