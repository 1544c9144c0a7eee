"""CVXPY, as penalties and losses use it: read a declaration, condition it, and solve it."""

from .declarations import (
    as_blocks,
    convex,
    declared,
    evaluate,
    makes_variables,
    named_values,
    own_variables,
    rough_cost,
    run,
)
from .units import in_units

__all__ = [
    "as_blocks",
    "convex",
    "declared",
    "evaluate",
    "in_units",
    "makes_variables",
    "named_values",
    "own_variables",
    "rough_cost",
    "run",
]
