"""What every method shares. Nothing here names a method."""
