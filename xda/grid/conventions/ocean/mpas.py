"""MPAS: a Voronoi mesh and its dual, in radians that many files do not label."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.grid.conventions.base import Convention, MeshTables
from xda.grid.conventions.formulas import Formula, Recipe, Terms
from xda.grid.conventions.layers import DEPTHS, from_thickness


def _reference(t: Terms) -> tuple[Any, Any]:
    bottoms = t["bottoms"]
    return (bottoms + bottoms.shift({t["k"].dims[0]: 1}, fill_value=0.0)) / 2, 0.0


_REFERENCE = Formula("depth", "bottoms", "bottoms", _reference)


def _under_ice(state: xr.Dataset, recipe: Recipe) -> Recipe:
    """Under an ice shelf, the water starts at the ice's base, and in the first wet layer."""
    names = {"first": "minLevelCell", "draft": "landIceDraft"}
    more = {term: name for term, name in names.items() if name in state.variables}
    if not more or "thickness" not in recipe.terms:
        return recipe

    def evaluate(t: Terms) -> tuple[Any, Any]:
        first, draft = t.get("first", 1), abs(t.get("draft", 0.0))
        number = xr.Variable("nVertLevels", np.arange(state.sizes["nVertLevels"]) + 1)
        wet = t["thickness"].where(number >= first, 0.0)
        depths = recipe.formula.evaluate({**t, "thickness": wet})[0]
        return (depths + draft).where(t["k"] >= first), draft

    formula = replace(recipe.formula, evaluate=evaluate)
    return replace(recipe, formula=formula, terms={**recipe.terms, **more})


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim in ("nVertLevels", "nVertLevelsP1"):
        for name in ("layerThickness", "timeMonthly_avg_layerThickness", "restingThickness"):
            for recipe in from_thickness(state, dim, name, "nVertLevels"):
                yield _under_ice(state, recipe)
    if dim == "nVertLevels" and "refZMid" in state.variables:
        yield Recipe(dim, DEPTHS, {"depth": "refZMid"})
    elif dim == "nVertLevels" and "refBottomDepth" in state.variables:
        yield Recipe(dim, _REFERENCE, {"bottoms": "refBottomDepth"})


CONVENTION = Convention(
    "MPAS-Ocean",
    recognised_by=["nCells layerThickness", "maxLevelCell", "core_name=ocean"],
    names={
        "radians": "(lon|lat)(Cell|Edge|Vertex)",
        "level": "(?i)nVertLevels(P1)?",
        "geometry": "bottomDepth|ref(BottomDepth|ZMid)|restingThickness|landIceDraft|zgrid",
        "constant": "bottomDepth|ref(BottomDepth|ZMid|LayerThickness)|restingThickness|meshDensity"
        "|[fxyz](Cell|Edge|Vertex)|area(Cell|Triangle)|(dc|dv|angle)Edge|weightsOnEdge"
        "|kiteAreasOnVertex|vertCoordMovementWeights",
    },
    meshes=[
        MeshTables("nVertices", "verticesOnCell", "verticesOnEdge", counts="nEdgesOnCell"),
        MeshTables("nCells", "cellsOnVertex", whole_faces=True),
    ],
    floor_counts={"maxLevelCell": 0},
    first_layers={"maxLevelCell": "minLevelCell"},
    floor_dims={"nVertLevels": 0, "nVertLevelsP1": 1},
    neighbours={"cellsOnEdge": "nCells"},
    levels=_levels,
    notes="Connectivity, and positions in radians. The sea floor from `maxLevelCell`, ice shelves "
    "from `minLevelCell` and `landIceDraft`, and depths from `layerThickness`, at cells and edges.",
)
