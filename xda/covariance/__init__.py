"""Localisation, inflation, covariance models and random fields."""
