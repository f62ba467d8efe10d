"""Weights of the ensemble Kalman filters, and their application."""
