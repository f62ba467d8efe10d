"""Small models for twin experiments."""
