"""One module for each format. One that defines `READER` is found without being listed."""
