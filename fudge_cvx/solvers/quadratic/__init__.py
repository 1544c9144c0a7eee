"""FuDGE's tuned solver. Start at `working_set.solve`."""
