"""Opening members' files as one lazy ensemble."""
