"""FESOM: a mesh of triangles, whose fields hold 0 below the sea floor."""

from xda.grid.conventions.base import Convention, MeshTables

CONVENTION = Convention(
    "FESOM",
    names={"level": "(?i)nz1?", "geometry": "nz1?|zbar_[ne]_bottom"},
    meshes=[
        MeshTables("nod2", "face_nodes", "edge_nodes"),
        MeshTables("nod2", "elements", "edges"),
    ],
    floor_counts={"nlevels_nod2D": 1, "nlevels": 1},
    floor_dims={"nz1": 0, "nz": 1},
)
