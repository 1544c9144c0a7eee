"""Pictures. Each function draws on matplotlib axes ``ax``, or on new ones, and returns them."""

from .charts import comparison, convergence, path, roc, selection
from .functions import curves, eigenfunctions, surface
from .graphs import graph
from .matrices import delta, precision

__all__ = [
    "comparison",
    "convergence",
    "curves",
    "delta",
    "eigenfunctions",
    "graph",
    "path",
    "precision",
    "roc",
    "selection",
    "surface",
]
