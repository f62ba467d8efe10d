"""WRF: a C grid with `_stag` dimensions, and levels from a base state plus a perturbation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from xda.grid.conventions.atmosphere.air import soil_depths
from xda.grid.conventions.base import Convention, StaggeredDimension
from xda.grid.conventions.formulas import Formula, Recipe, Terms

_GRAVITY = 9.81  # the model's own constant
_CONSTANTS = (
    r"R?DNW?|FN[MP]|ZN[UW]|C[1-4][HF]|CF[123N]|CFN1|D?ZS|RD[XY]|P_TOP"  # of the discretisation
    r"|MAPFAC_\w+|MF_VX_INV|[EF]|(SIN|COS)ALPHA|HGT|XLAND|LU_INDEX"  # of the map
    r"|PB|PHB|MUB|ALB|T_INIT|(T|U|V|QV|Z)_BASE|[TP]00|TLP(_STRAT)?|TISO|P_STRAT"  # the base state
)


def _pressures(t: Terms) -> tuple[Any, Any]:
    return t["p"] + t["base"], t.get("ps", np.nan)


def _heights(t: Terms) -> tuple[Any, Any]:
    return (t["phi"] + t["base"]) / _GRAVITY, t.get("orog", np.nan)


_PRESSURE = Formula("pressure", "p base", "p base ps", _pressures, predicted="p ps")
_HEIGHT = Formula("height", "phi base", "orog", _heights, predicted="phi")


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim == "soil_layers_stag":
        yield from soil_depths(state, "ZS", "DZS", dim)
    if dim not in ("bottom_top", "bottom_top_stag"):
        return
    geopotential = "PH_2" if "PH_2" in state.variables else "PH"  # a restart keeps two times
    for formula, terms in (
        (_PRESSURE, {"p": "P", "base": "PB", "ps": "PSFC"}),
        (_HEIGHT, {"phi": geopotential, "base": "PHB", "orog": "HGT"}),
    ):
        present = {term: name for term, name in terms.items() if name in state.variables}
        if all(term in present for term in formula.needs.split()):
            yield Recipe(dim, formula, present)


CONVENTION = Convention(
    "WRF",
    names={
        "level": "(?i)bottom_top(_stag)?",
        "geometry": "(SIN|COS)ALPHA|HGT|ZS",
        "on_land": "soil_layers_stag",
        "constant": _CONSTANTS,
    },
    recognised_by=["west_east south_north", "TITLE=WRF"],
    notes="C grid. Pressure from `P` and `PB`; height from `PHB` and `PH`, or a restart's `PH_2`. "
    "Soil depths from `ZS`, on the land of `LANDMASK`. "
    "`T` is left as stored: potential temperature less 300 K.",
    tried_on="a WRF 3.8 history file",
    staggered=[StaggeredDimension(r"(\w+)_stag", r"\1", -0.5)],
    levels=_levels,
    angle=["SINALPHA", "COSALPHA"],
)
