"""Which observations reach which block, and the mapping of a kernel over blocks."""
