"""Observation impact: the sensitivity of a forecast to each observation."""
