"""The range over which a penalty's field matters."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from .._types import Array
from ..engines import Engine
from ..errors import InputError, UnboundedError
from ..penalties.bound import BoundPenalty
from ..penalties.forms import is_group_lasso
from ..results.fit import Fit
from ..solvers.blocks import Blocks, all_pairs, norms
from .solving import fastest_solver, walk


def default_grid(top: float, floor: float, n_values: int) -> Array:
    if floor >= top:
        return np.array([top])
    return np.geomspace(top, max(min(1.1 * floor, (top + floor) / 2), top / 50), n_values)


def until_dense(fits: Iterator[Fit]) -> Iterator[Fit]:
    """Large dense graphs say little, and would take nearly all of a path's time."""
    for fit in fits:
        yield fit
        if len(fit.edge_keys) > max(1000, math.comb(len(fit.nodes), 2) / 4):
            return


def until_unbounded(fits: Iterator[Fit]) -> Iterator[Fit]:
    """Where the floor is not known, a default path finds it by walking into it."""
    yield next(fits)
    with contextlib.suppress(UnboundedError):
        yield from fits


def saturation(engine: Engine, penalty: BoundPenalty, name: str, rough: bool = False) -> float:
    """The value of a field past which the solution is constant, or all but constant."""
    if engine.rests_at_zero and (engine.force == 0 or is_group_lasso(penalty, name)):
        return engine.force * (1 + 1e-12)  # so that rounding cannot leave a block alive
    if not engine.solvers:
        raise InputError(f"Without a gradient, the range of {name} is not known. Give its values.")
    loose = BoundPenalty(penalty.penalty, penalty.space, 1e-7)
    noise, precision = (1e-8, 1e-5) if penalty.exact and not rough else (1e-4, 1e-2)

    precision = 0.1 if rough else precision

    def solved(value: float) -> tuple[Blocks, float]:
        varied = [penalty.varied(**{name: value}).penalty]
        fit = next(
            walk(
                engine,
                "",
                varied,
                fastest_solver(engine),
                tol=1e-3 if rough else max(noise / 10, 1e-7),
            )
        )
        return engine.working(fit.blocks), fit.kkt_residual

    def residual(value: float) -> float:
        return engine.residual(blocks, loose.varied(**{name: value}))

    # Raise the field until its solution also solves twice that; then bisect on the residual.
    high = engine.force
    for _ in range(40):
        with contextlib.suppress(UnboundedError):
            blocks, reached = solved(high)
            if residual(2 * high) <= (slack := 3 * reached + noise):
                break
        high *= 4
    else:
        raise InputError(f"The solution changes with {name} for ever. Give its values yourself.")
    if residual(0.0) <= slack:
        return 0.0
    low = high / 4
    while residual(low) <= slack:
        low, high = low / 4, low
    while high - low > precision * high:
        middle = (low + high) / 2
        low, high = (low, middle) if residual(middle) <= slack else (middle, high)
    # A kink holds the solution still from one value on, and lets go at once below it. A smooth
    # penalty only ever slows it, so its range starts where the solution has visibly moved.
    if residual(high / 2) < 30 * slack < residual(0.0) / 10:
        for _ in range(60):
            high /= 2
            if _distance(solved(high)[0], blocks, engine) > 0.05 * engine.force / engine.curvature:
                break
    return high * (1 + precision)


def _distance(first: Blocks, second: Blocks, engine: Engine) -> float:
    a, b = (each.including(*all_pairs(engine.n_nodes), engine.n_nodes) for each in (first, second))
    return float(norms(a.values - b.values).max())
