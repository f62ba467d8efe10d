"""Opening observation files: what all formats share, and a reader for each."""
