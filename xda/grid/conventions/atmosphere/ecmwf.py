"""ECMWF's IFS and ECHAM, as CDO writes them: hybrid coefficients in pascals, on their own axis."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.grid.conventions.atmosphere.air import HYBRID, present, surface_term
from xda.grid.conventions.base import Convention
from xda.grid.conventions.formulas import Recipe, Terms


def _from_logarithm(t: Terms) -> tuple[Any, Any]:
    surface = np.exp(t["lnsp"])
    return t["ap"] + t["b"] * surface, surface


_LOGARITHMIC = replace(HYBRID, needs="ap b lnsp", evaluate=_from_logarithm, predicted="lnsp")


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if not present(state, "hyam hyai") or dim not in state.variables:
        return
    attrs = state.variables[dim].attrs
    labelled = attrs.get("standard_name") == "hybrid_sigma_pressure"
    plain = dim in ("lev", "mlev", "level", "hybrid") and attrs.get("units", "level") in (
        "level",
        "1",
    )
    interfaces = "interfaces" in str(attrs.get("long_name"))
    a, b = ("hyai", "hybi") if interfaces or "hyam" not in state.variables else ("hyam", "hybm")
    if not (labelled or plain) or a not in state.variables:
        return
    if state.variables[a].attrs.get("units") != "Pa" and dim in state.variables[a].dims:
        return  # CAM's are shares of a reference pressure
    constants = ("hyam", "hybm", "hyai", "hybi")
    surface = surface_term(state, "ps")
    logarithms = [] if surface else present(state, "lnsp LNSP lsp")
    if not logarithms:
        yield Recipe(dim, HYBRID, {"ap": a, "b": b, "ps": "aps", **surface}, constants)
    elif dim not in state.variables[logarithms[0]].dims:  # its own "level 1" is not the top
        yield Recipe(dim, _LOGARITHMIC, {"ap": a, "b": b, "lnsp": logarithms[0]}, constants)


CONVENTION = Convention(
    "IFS and ECHAM",
    names={"constant": "hy[ab][mi]"},
    levels=_levels,
    recognised_by=["nhym", "nhyi", "hyam aps"],
    notes="As CDO writes them. Pressure from `hyam`, `hybm` and `aps`, `sp` or `lnsp`, also on a "
    "selection of the levels.",
)
