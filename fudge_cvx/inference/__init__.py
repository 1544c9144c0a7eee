"""How far to trust a graph: tests, stability, and the resampling that selection shares."""
