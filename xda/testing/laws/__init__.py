"""The laws that every method obeys, as seeded checks on small random problems."""
