"""CF variables as observations: each with its own coordinates, errors and flags."""
