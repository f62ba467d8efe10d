"""Models that are programs, with states exchanged as files."""
