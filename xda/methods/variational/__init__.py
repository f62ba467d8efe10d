"""3D-Var, 4D-Var, and their hybrids with an ensemble."""
