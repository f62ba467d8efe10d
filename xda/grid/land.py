"""Checks of what labels say about land against what the members hold.

They run on values that an analysis reads anyway. Their messages never vary, so each shows once.
"""

import re

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.errors import warn
from xda.grid.labels import attribute

# What is often 0 over a whole region of its own domain, or at its walls.
_OFTEN_ZERO_NAME = (
    r"[uvw]\w{0,4}|q[a-z]{1,5}|si[a-z]{1,5}|h[is]|[ahv]t?_[is]p?|[ct]?p|pr(ate|ec\w*|c|sn|ra|w)?|a[c]?pcp|swe|s[df]"
    r"|(h2o|f|frac_|dz)?sn[ocdw]\w*|[tlmh]cc|cl[a-z]?|[te]?[ls]ai|[gn]pp|ci|cape|cin|ssrd?|[rf]sds"
)
_OFTEN_ZERO_WORD = (
    r"(?<!l)(?<!tt)ice|snow|rain|precip|cloud|graupel|hail|flux|runoff|radiation|frac|cover|mixing"
    r"|conc|veloc|wind|current(?! time)|stress|thick|emission|melt|tendency|bias|increment|leaf"
    r"|canopy|reflectiv|evap"
)
# Amounts per area, fluxes, rates and shares.
_OFTEN_ZERO_UNITS = r"(kg|g\w?|W|J|mol)\W*(m\W*-2|/m\W*2).*|mm(\W.*)?|.*(s\W*-1|/s)|%"


def may_be_zero(state: xr.Dataset, name: str) -> bool:
    """Whether a variable's name, descriptions or units are those of something that is often 0."""
    variable = state.variables[name]
    words = " ".join([name, *(attribute(variable, key) for key in ("standard_name", "long_name"))])
    return bool(
        re.fullmatch(_OFTEN_ZERO_NAME, name, re.I)
        or re.search(_OFTEN_ZERO_WORD, words, re.I)
        or re.fullmatch(_OFTEN_ZERO_UNITS, attribute(variable, "units"))
    )


def check_zeros(name: str, values: np.ndarray) -> None:
    """Warn if points (P, N) that no mask covers look like land that is stored as 0."""
    if values.shape[1] < 2 or values[:, 0].all():
        return
    zeros = np.count_nonzero(values == 0, axis=1)
    water = values[(zeros == 0) & ~np.isnan(values[:, 0])]
    # A quantity that merely runs out does so at different places in different members, and
    # dwindles first. The sea beside a coast is far from 0, measured by its spread.
    is_sharp = ((zeros == 0) | (zeros == values.shape[1])).all()
    spread = water.std(axis=1)
    dwindles = (water >= 0).all() and (water.mean(axis=1) < 3 * spread).sum() > len(water) / 4
    if is_sharp and spread.any() and not dwindles:
        warn(
            f"{name!r} has no mask, but at or beside some observations it is exactly 0 in every "
            "member. That is probably land, and its zeros are being interpolated. Give the grid's "
            f"file as mesh=, or mask={{{name!r}: (ensemble[{name!r}] != 0).any('member')}}. If "
            "the zeros are real, give mask=False."
        )


def check_polarity(name: str, first: np.ndarray, second: np.ndarray, valid: ArrayLike) -> None:
    """Warn if a mask keeps only points at which two members agree, and hides those that differ."""
    differ = (first != second) & ~np.isnan(first)
    valid = np.broadcast_to(np.asarray(valid, bool), differ.shape)
    if (
        valid.any()
        and not differ[valid].any()
        and differ.sum() > 0.9 * np.count_nonzero(~valid) > 0
    ):
        warn(
            f"The mask of {name!r} seems inverted: it hides the points at which the members "
            "differ, and keeps those at which they are the same. Give mask= a field that is "
            "nonzero where the state is valid."
        )
