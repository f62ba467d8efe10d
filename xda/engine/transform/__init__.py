"""Select, weigh, apply: the engine of methods that recombine members."""
