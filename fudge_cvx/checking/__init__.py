"""Judging solutions: `verify`, and the suite of cases for any solver."""
