"""The range over which a penalty's field matters."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._types import Array
from ..errors import InputError, UnboundedError
from ..penalties.base import Penalty
from .bridge import varied
from .fit import Fit

if TYPE_CHECKING:
    from .base import Problem


def default_grid(problem: "Problem", name: str, n_values: int) -> tuple[Array, float | None]:
    top = problem.lambda_max if name == problem._swept() else problem._saturation(name)
    floor = problem._floor(name)
    if floor >= top:
        return np.array([top]), floor
    bottom = max(min(1.1 * floor, (top + floor) / 2), top / 50)
    return np.geomspace(top, bottom, n_values), floor


def until_dense(fits: Iterator[Fit]) -> Iterator[Fit]:
    """Large dense graphs say little, and would take nearly all of a path's time."""
    for fit in fits:
        yield fit
        if len(fit._edge_keys()) > max(1000, math.comb(len(fit.nodes), 2) / 4):
            return


def saturation(problem: "Problem", name: str) -> float:
    """Raise the field until its solution also solves twice that; bisect on the residual."""

    def at(value: float) -> Penalty:
        return varied(problem._penalty, **{name: value})

    high = problem._force
    for _ in range(30):
        try:
            fit = next(problem._walk([at(high)], tol=1e-7))
            blocks, slack = problem._working(fit._blocks), 3 * fit.kkt_residual + 1e-8
            if problem._residual(blocks, at(2 * high)) <= slack:
                break
        except UnboundedError:
            pass
        high *= 4
    else:
        raise InputError(f"The solution changes with {name} for ever. Give its values yourself.")
    low = 0.0
    for _ in range(40):
        middle = (low + high) / 2
        if high - low <= 1e-5 * high:
            break
        low, high = (
            (low, middle) if problem._residual(blocks, at(middle)) <= slack else (middle, high)
        )
    return high * (1 + 1e-5) if low else 0.0
