"""Searches, interpolation, tapers and correlations in space."""
