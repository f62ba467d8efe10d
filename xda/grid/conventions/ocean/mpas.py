"""MPAS: a Voronoi mesh and its dual, in radians that many files do not label."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from xda.grid.conventions.base import Convention, MeshTables
from xda.grid.conventions.formulas import Formula, Recipe, Terms
from xda.grid.conventions.layers import from_thickness


def _reference(t: Terms) -> tuple[Any, Any]:
    bottoms = t["bottoms"]
    return (bottoms + bottoms.shift({t["k"].dims[0]: 1}, fill_value=0.0)) / 2, 0.0


_REFERENCE = Formula("depth", "bottoms", "bottoms", _reference)


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    if dim in ("nVertLevels", "nVertLevelsP1"):
        for name in ("layerThickness", "timeMonthly_avg_layerThickness", "restingThickness"):
            yield from from_thickness(state, dim, name, "nVertLevels")
    if dim == "nVertLevels" and "refBottomDepth" in state.variables:
        yield Recipe(dim, _REFERENCE, {"bottoms": "refBottomDepth"})


CONVENTION = Convention(
    "MPAS",
    recognised_by=["nCells layerThickness", "maxLevelCell", "core_name=ocean"],
    names={
        "radians": "(lon|lat)(Cell|Edge|Vertex)",
        "level": "(?i)nVertLevels(P1)?",
        "geometry": "bottomDepth|ref(BottomDepth|ZMid)|restingThickness|zgrid",
        "constant": "bottomDepth|ref(BottomDepth|ZMid|LayerThickness)|restingThickness|meshDensity"
        "|[fxyz](Cell|Edge|Vertex)|area(Cell|Triangle)|(dc|dv|angle)Edge|weightsOnEdge"
        "|kiteAreasOnVertex|vertCoordMovementWeights",
    },
    meshes=[
        MeshTables("nVertices", "verticesOnCell", "verticesOnEdge", counts="nEdgesOnCell"),
        MeshTables("nCells", "cellsOnVertex", whole_faces=True),
    ],
    floor_counts={"maxLevelCell": 0},
    floor_dims={"nVertLevels": 0, "nVertLevelsP1": 1},
    neighbours={"cellsOnEdge": "nCells"},
    levels=_levels,
    notes="Connectivity, and positions in radians. In MPAS-Ocean, the sea floor from "
    "`maxLevelCell` and depths from `layerThickness`, at cells and edges.",
)
