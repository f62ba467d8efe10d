"""MPAS: a Voronoi mesh and its dual, in radians that many files do not label."""

from xda.grid.conventions.base import Convention, MeshTables

CONVENTION = Convention(
    "MPAS",
    names={
        "radians": "(lon|lat)(Cell|Edge|Vertex)",
        "level": "(?i)nVertLevels(P1)?",
        "geometry": "bottomDepth|ref(BottomDepth|ZMid)|zgrid",
    },
    meshes=[
        MeshTables("nVertices", "verticesOnCell", "verticesOnEdge", counts="nEdgesOnCell"),
        MeshTables("nCells", "cellsOnVertex", whole_faces=True),
    ],
    floor_counts={"maxLevelCell": 0},
    floor_dims={"nVertLevels": 0, "nVertLevelsP1": 1},
)
