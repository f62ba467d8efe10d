"""The habits of each model family, as rules that the rest of `grid` consults."""

import re
from collections.abc import Hashable, Mapping
from functools import cache, lru_cache
from typing import Any

import xarray as xr

from xda.errors import SettingsError
from xda.grid.conventions import land
from xda.grid.conventions.atmosphere import (
    cam,
    ecmwf,
    fv3,
    geos,
    icon as icon_atmosphere,
    mpas as mpas_atmosphere,
    wrf,
)
from xda.grid.conventions.base import Convention
from xda.grid.conventions.ocean import (
    cice,
    fesom,
    fvcom,
    hycom,
    icon,
    mitgcm,
    mom,
    mpas,
    nemo,
    pop,
    roms,
)

_BUILT_IN = [module.CONVENTION for module in (roms, wrf, nemo, mom, mpas, icon, fesom, fvcom)]
_BUILT_IN += [module.CONVENTION for module in (mitgcm, pop, hycom, cice)] + [land.CLM, land.JULES]
_BUILT_IN += [m.CONVENTION for m in (cam, ecmwf, fv3, geos, icon_atmosphere, mpas_atmosphere)]
_registered: list[Convention] = []


def register_convention(convention: Convention) -> None:
    """Apply a model family's rules to every state that this process reads from now on.

    They are tried before those of the families that are known already, and replace a family of the
    same name. A lazy result needs no registration on dask's workers.
    """
    if not isinstance(convention, Convention):
        raise SettingsError(f"register_convention takes a Convention, not {convention!r}.")
    _set_registered([convention, *(each for each in _registered if each.name != convention.name)])


def unregister_convention(name: str) -> None:
    """Undo `register_convention` for the family of this name, if there was one."""
    _set_registered([each for each in _registered if each.name != name])


def _set_registered(families: list[Convention]) -> None:
    _registered[:] = families
    conventions.cache_clear()
    _claims.cache_clear()


@cache
def conventions() -> tuple[Convention, ...]:
    """Every family, in the order in which their rules are tried."""
    replaced = {each.name for each in _registered}
    return (*_registered, *(each for each in _BUILT_IN if each.name not in replaced))


def recognised(state: xr.Dataset) -> list[Convention]:
    """The families whose signs a state bears."""
    return [each for each in conventions() if each.recognises(state)]


def has_role(name: Hashable, role: str, state: xr.Dataset | None = None) -> bool:
    """Whether a family gives this role to a variable or dimension of this name.

    Generic names count only if `state` is given, and their family is recognised in it.
    """
    always, if_recognised = _claims(name, role)
    return always or (state is not None and any(each.recognises(state) for each in if_recognised))


def is_constant(state: xr.Dataset, name: Hashable) -> bool:
    """Whether the state's own family holds this variable to be a constant of the grid or run."""
    return has_role(name, "constant", state)


@lru_cache(maxsize=8192)  # a time loop asks about the same names in every cycle
def _claims(name: Hashable, role: str) -> tuple[bool, tuple[Convention, ...]]:
    """Whether a name has a role in every state, and the families in whose states it has it."""

    def matches(names: Mapping[Any, str]) -> bool:
        return role in names and bool(re.fullmatch(names[role], str(name)))

    always = role != "constant" and any(matches(each.names) for each in conventions())
    return always, tuple(c for c in conventions() if matches(c.names) or matches(c.generic_names))
