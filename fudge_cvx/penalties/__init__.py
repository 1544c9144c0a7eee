"""The penalty protocol, and each penalty's CVXPY expression beside its prox."""
