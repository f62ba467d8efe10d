"""Inflation as it enters an analysis."""
