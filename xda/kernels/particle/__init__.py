"""Importance weights, resampling and proposal densities."""
