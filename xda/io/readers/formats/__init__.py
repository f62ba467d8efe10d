"""One module for each format. Each defines `READER`, and is found without being listed."""
