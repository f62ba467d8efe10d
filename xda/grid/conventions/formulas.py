"""The parametric vertical coordinates of CF's Appendix D, on lazy variables in metres and pascals.

cf-xarray's decoders are not called. As of 0.11 they misplace the s and g1 coordinates, and
several need standard names or dimension names that real files lack.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda.errors import SettingsError

Terms: TypeAlias = Mapping[str, Any]  # Variables, and "k", which numbers the levels from 1


@dataclass(frozen=True)
class Formula:
    """How levels follow from terms. Lists of terms are separated by spaces, as in CF's attributes.

    Args:
        kind: "depth" below the free surface, "height", or "pressure".
        needs: The terms without which there are no levels.
        dimensional: The terms that are converted to metres, or for a pressure to pascals.
        evaluate: From a mapping of terms to `xarray.Variable`s, which may be lazy, it gives the
            levels and the surface (NaN if unknown). The term "k" numbers the levels from 1.
        predicted: The terms that the model predicts. The others are never analysed.
        summed: The predicted terms that a level reads from other layers of its column too.
    """

    kind: str
    needs: str
    dimensional: str
    evaluate: Callable[[Terms], tuple[Any, Any]]
    predicted: str = "eta ps"
    summed: str = ""

    def __post_init__(self) -> None:
        if self.kind not in ("depth", "height", "pressure"):
            raise SettingsError(
                f"Formula: kind must be 'depth', 'height' or 'pressure', not {self.kind!r}."
            )


@dataclass(frozen=True)
class Recipe:
    """A formula for the levels along one dimension, and the variables of a state that go into it.

    Args:
        name: The coordinate or dimension, as messages should call it.
        formula: How the levels follow from the terms.
        terms: The variable that holds each term. Only that of "eta", the free surface, may be
            absent from the state; the term is then left out, with a warning.
        constants: Further variables that only describe these levels, and are never analysed.
        final: Whether to ignore all later recipes, such as those of the file's `formula_terms`.
        along: Another vertical dimension, along which terms reach the formula as they are.
        in_place: Whether it serves only variables that lie at the points of its terms.
        in_soil: Whether its depths lie below the ground, and not in water.
    """

    name: str
    formula: Formula
    terms: Mapping[str, str]
    constants: Sequence[str] = ()
    final: bool = False
    along: str = ""
    in_place: bool = False
    in_soil: bool = False


def _sigma_pressure(t: Terms) -> tuple[Any, Any]:
    top = t.get("ptop", 0.0)
    return top + t["sigma"] * (t["ps"] - top), t["ps"]


def _hybrid_pressure(t: Terms) -> tuple[Any, Any]:
    fixed = t["a"] * t["p0"] if "a" in t else t.get("ap", 0.0)
    return fixed + t["b"] * t["ps"], t["ps"]


def _sleve(t: Terms) -> tuple[Any, Any]:
    levels = t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"]
    return levels, t["zsurf1"] + t["zsurf2"]


def song_haidvogel(s: Any, a: Any, b: Any) -> Any:
    """The stretching C(s) of the ocean s-coordinate. Without stretching, it is s."""
    a = np.maximum(a, 1e-8)
    bottom = np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5
    return (1 - b) * np.sinh(a * s) / np.sinh(a) + b * bottom


def _ocean_s(t: Terms) -> tuple[Any, Any]:
    s, critical = t["s"], t["depth_c"]
    stretched = (t["depth"] - critical) * song_haidvogel(s, t["a"], t.get("b", 0.0))
    return -(t.get("eta", 0.0) * s + critical * s + stretched), 0.0


def ocean_g1(t: Terms) -> tuple[Any, Any]:
    at_rest = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return -at_rest * (1 + t.get("eta", 0.0) / t["depth"]), 0.0


def ocean_g2(t: Terms) -> tuple[Any, Any]:
    fraction = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    return -fraction * (t["depth"] + t.get("eta", 0.0)), 0.0


def _sigma_z(t: Terms) -> tuple[Any, Any]:
    eta, sigma, flat = t.get("eta", 0.0), t["sigma"], t["zlev"]
    # Since CF 1.9, missing values rather than `nsigma` say which levels are which.
    follows = flat.isnull() | (sigma.notnull() & (t["k"] <= t.get("nsigma", 0)))
    upper = -sigma * (np.minimum(t["depth_c"], t["depth"]) + eta)
    return xr.where(follows, upper, eta + abs(flat)), 0.0


def _double_sigma(t: Terms) -> tuple[Any, Any]:
    sigma, depth, span = t["sigma"], t["depth"], t["z1"] - t["z2"]
    slope = 2 * t["a"] / span.where(span != 0, 1.0)
    interface = (t["z1"] + t["z2"] + span * np.tanh(slope * (depth - t["href"]))) / 2
    lower = interface + (sigma - 1) * (depth - interface)
    return abs(xr.where(t["k"] <= t["k_c"], sigma * interface, lower)), 0.0


_LENGTHS = "eta depth depth_c"
FORMULAS = {
    "atmosphere_ln_pressure_coordinate": Formula(
        "pressure", "p0 lev", "p0", lambda t: (t["p0"] * np.exp(-t["lev"]), np.nan)
    ),
    "atmosphere_sigma_coordinate": Formula("pressure", "sigma ps", "ps ptop", _sigma_pressure),
    "atmosphere_hybrid_sigma_pressure_coordinate": Formula(
        "pressure", "b ps", "ap p0 ps", _hybrid_pressure
    ),
    "atmosphere_hybrid_height_coordinate": Formula(
        "height", "a b orog", "a orog", lambda t: (t["a"] + t["b"] * t["orog"], t["orog"])
    ),
    "atmosphere_sleve_coordinate": Formula(
        "height", "a b1 b2 ztop zsurf1 zsurf2", "ztop zsurf1 zsurf2", _sleve
    ),
    "ocean_sigma_coordinate": Formula(
        "depth",
        "sigma depth",
        _LENGTHS,
        lambda t: (-t["sigma"] * (t["depth"] + t.get("eta", 0.0)), 0.0),
    ),
    "ocean_s_coordinate": Formula("depth", "s depth a depth_c", _LENGTHS, _ocean_s),
    "ocean_s_coordinate_g1": Formula("depth", "s c depth depth_c", _LENGTHS, ocean_g1),
    "ocean_s_coordinate_g2": Formula("depth", "s c depth depth_c", _LENGTHS, ocean_g2),
    "ocean_sigma_z_coordinate": Formula(
        "depth", "sigma depth depth_c zlev", _LENGTHS + " zlev", _sigma_z
    ),
    "ocean_double_sigma_coordinate": Formula(
        "depth", "sigma depth z1 z2 a href k_c", "depth z1 z2 a href", _double_sigma
    ),
}
