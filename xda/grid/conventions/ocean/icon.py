"""ICON: a mesh of triangles."""

from xda.grid.conventions.base import Convention, MeshTables

CONVENTION = Convention("ICON", meshes=[MeshTables("vertex", "vertex_of_cell", "edge_vertices")])
