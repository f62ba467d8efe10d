"""NEMO: a C grid whose points all share `y` and `x`, so that only names tell them apart."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from xda.grid.conventions.base import Convention, StaggeredDimension
from xda.grid.conventions.formulas import Formula, Recipe, Terms
from xda.grid.conventions.layers import from_thickness, stack_of


def _stretch(t: Terms) -> Any:
    """With a variable volume, all the cells of a column swell in one proportion."""
    if "thickness" not in t:
        return 1.0
    ratio = t["thickness"] / t["at_rest"]
    return ratio.where(ratio > 0, 1.0)


def _stored(t: Terms) -> tuple[Any, Any]:
    return t["depth"] * _stretch(t), 0.0


def _spaced(t: Terms) -> tuple[Any, Any]:
    """The first spacing reaches as far above the surface as the first level lies below it."""
    dim, spacing = t["k"].dims[0], t["spacing"]
    return (spacing.cumsum(dim) - spacing.isel({dim: 0}) / 2) * _stretch(t), 0.0


_STORED = Formula("depth", "depth", "depth thickness at_rest", _stored, "thickness")
_SPACED = Formula("depth", "spacing", "spacing thickness at_rest", _spaced, "thickness")
_POINTS = {"deptht": "t", "depthu": "u", "depthv": "v", "depthw": "w", "nav_lev": "t", "z": "t"}


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim not in _POINTS:
        return
    point = _POINTS[dim]
    along = {str(name): each for name, each in state.variables.items() if dim in each.dims}
    # A restart has the thicknesses of its "now" time level, and CMIP renames them.
    names = (f"e3{point}", f"e3{point}_n", "thkcello")
    thickness = next((name for name in names if name in along and along[name].ndim > 2), "")
    at_rest = f"e3{point}_0"
    moving = {"thickness": thickness, "at_rest": at_rest}
    if not (thickness and at_rest in along and along[at_rest].ndim > 2):
        moving = {}
    # Before version 3.6, the 3-D depths had no suffix, and `_0` marked the 1-D ones.
    stored = [name for name in (f"gdep{point}_0", f"gdep{point}") if name in along]
    if fields := [name for name in stored if along[name].ndim > 2]:
        yield Recipe(dim, _STORED, {"depth": fields[0], **moving})
        return
    spacing = {"t": "e3w_0", "u": "e3uw_0", "v": "e3vw_0"}.get(point)
    if spacing in along and stack_of(state, dim, spacing) == "whole":
        yield Recipe(dim, _SPACED, {"spacing": spacing, **moving})
    elif point != "w" and thickness and (thickness != "thkcello" or CONVENTION.recognises(state)):
        yield from from_thickness(state, dim, thickness, dim)
    elif dim in ("nav_lev", "z"):  # a restart's own coordinate has no units
        for name in (name for name in ("gdept_1d", *stored) if name in along):
            yield Recipe(dim, _STORED, {"depth": name})


_DEPTHS = r"gdep[tw](_0|_1d)?|e3([tuvw]|[uv]w)_0"
CONVENTION = Convention(
    "NEMO",
    recognised_by=["glamt gphit", "nav_lon nav_lat"],
    names={
        "longitude": "(?i)glam[tuvf]",
        "latitude": "(?i)gphi[tuvf]",
        "time": "(?i)time_counter",
        "level": "nav_lev",
        "sea_mask": "(?i)[tuvfw]mask(util)?",
        "u": "(?i)u(mask(util)?|n|b|oce)|(glam|gphi)_?u|[vs]ozocrtx|sozotaux|tauuo|ssu|e3uw?(_0)?",
        "v": "(?i)v(mask(util)?|n|b|oce)|(glam|gphi)_?v|[vs]omecrty|sometauy|tauvo|ssv|e3vw?(_0)?",
        "other_point": "(?i)[fw]mask(util)?|glamf|gphif",
        "geometry": _DEPTHS + "|mbathy",
        "constant": _DEPTHS + r"|e[12][tuvf]|e3\w+_(0|1d)|ff(_[tf])?|mbathy|misf|isfdraft"
        "|(top|bottom)_level|bathy_met(ry|er)|nav_lev",
    },
    generic_names={
        "u": r"depthu|u(tau|n|u|bb?|b2)(_\w+)?|ssu_m|e3u_[nb]",
        "v": r"depthv|v(tau|n|v|bb?|b2)(_\w+)?|ssv_m|e3v_[nb]",
        "bookkeeping": "kt(_ice)?|ndastp|adatrj|ntime|rdt(tra1)?|rn_Dt|nn_fsbc",
    },
    # XIOS gives each kind of point its own dimensions, if one file holds several.
    staggered=[
        StaggeredDimension("x_grid_[UF]", "x_grid_T", 0.5),
        StaggeredDimension("y_grid_[VF]", "y_grid_T", 0.5),
        StaggeredDimension("x_grid_[VW]", "x_grid_T", 0.0),
        StaggeredDimension("y_grid_[UW]", "y_grid_T", 0.0),
    ],
    point_offsets={"u": (0, 1), "v": (1, 0)},
    floor_counts={"bottom_level": 0},
    first_layers={"bottom_level": "top_level"},
    floor_dims=dict.fromkeys(_POINTS, 0),
    levels=_levels,
    mesh_dims={"x": "x_grid_{point}", "y": "y_grid_{point}"},
    mesh_levels={"z": "depth{point}", "nav_lev": "depth{point}"},
    notes="Positions and masks of each kind of point, from `mesh_mask.nc` or `domain_cfg.nc`. "
    "Depths from `gdept_0` or `e3w_0`, stretched by `e3t`, or from `e3t` alone.",
    tried_on="GYRE output and its mesh",
)
