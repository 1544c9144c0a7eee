"""JFGL's tuned solver. Start at `components.solve`."""
