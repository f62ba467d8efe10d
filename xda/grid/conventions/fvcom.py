"""FVCOM: a mesh of triangles."""

from xda.grid.conventions.base import Convention, MeshTables

CONVENTION = Convention("FVCOM", meshes=[MeshTables("node", "nv")])
