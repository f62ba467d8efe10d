"""Models of the atmosphere."""
