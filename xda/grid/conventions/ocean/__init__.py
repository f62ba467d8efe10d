"""Models of the ocean and of sea ice."""
