"""A prox derived from a penalty's CVXPY expression."""
