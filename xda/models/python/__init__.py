"""Models made of Python functions, or of other models."""
