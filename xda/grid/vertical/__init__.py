"""Where a level lies: vertical coordinates, stored or computed."""
