"""Algorithms on plain arrays. Nothing here knows a label, CVXPY or a penalty's name."""
