"""The habits of each model family, as rules that the rest of `grid` consults."""

import re
from collections.abc import Hashable
from functools import cache, lru_cache

from xda.errors import SettingsError
from xda.grid.conventions import fesom, fvcom, icon, mom, mpas, nemo, roms, wrf
from xda.grid.conventions.base import Convention, Role

_BUILT_IN = [module.CONVENTION for module in (roms, wrf, nemo, mom, mpas, icon, fesom, fvcom)]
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
    has_role.cache_clear()


@cache
def conventions() -> tuple[Convention, ...]:
    """Every family, in the order in which their rules are tried."""
    replaced = {each.name for each in _registered}
    return (*_registered, *(each for each in _BUILT_IN if each.name not in replaced))


@lru_cache(maxsize=8192)  # a time loop asks about the same names in every cycle
def has_role(name: Hashable, role: Role) -> bool:
    """Whether any family gives this role to a variable or dimension of this name."""
    patterns = [each.names[role] for each in conventions() if role in each.names]
    return any(re.fullmatch(pattern, str(name)) for pattern in patterns)
