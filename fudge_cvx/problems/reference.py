"""Run the reference solvers, the paper's and CVXPY's, and hold them to the tuned one's standard."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Expression
from ..engines import Engine
from ..errors import InputError, UnboundedError
from ..penalties.base import every_pair
from ..penalties.bound import BoundPenalty
from ..solvers.blocks import Blocks, Solution, snapped

# What a conic solver's "optimal" is held to. Interior points seldom get closer to a kink.
_CONIC_TOL = 1e-4


class Declaration(NamedTuple):
    """A problem in CVXPY, in the data's units."""

    matrices: list[Expression]
    loss: Expression
    penalty: Expression
    constraints: list[Any]
    own: list[Expression]  # the penalty's variables


class ConicPoint(NamedTuple):
    """CVXPY's own answer. No prox has touched it."""

    blocks: Blocks
    objective: float
    n_iter: int
    optimal: bool
    own: tuple[float, dict[str, Array]] | None


def declare(engine: Engine, penalty: BoundPenalty, parts: Callable[..., Any]) -> Declaration:
    """``parts(penalty, blocks, pairs)`` gives the penalty's cost and constraints."""
    from .. import modelling

    matrices = engine.variables()
    returned = engine.loss.expression(list(matrices), engine.moments)
    loss, constraints = modelling.convex(returned, type(engine.loss).__name__)
    blocks = [modelling.as_blocks(matrix, engine.size) for matrix in matrices]
    cost, more = parts(penalty.penalty, blocks, every_pair(engine.n_nodes))
    own = modelling.own_variables([cost, *more], matrices)
    return Declaration(matrices, loss, cost, constraints + more, own)


def conic_point(
    engine: Engine, penalty: BoundPenalty, solver: str, max_iter: int | None = None, **settings: Any
) -> ConicPoint:
    import cvxpy as cp

    from .. import modelling
    from ..penalties.conic import convex_parts

    matrices, loss, cost, constraints, own = declare(engine, penalty, convex_parts)
    unit = engine.space.unit
    scale, (loss, cost), constraints = modelling.in_units([loss, cost], constraints, unit)
    problem = cp.Problem(cp.Minimize(loss + cost), constraints)
    status = modelling.run(problem, solver, max_iter, **settings)
    if status.startswith("unbounded"):
        raise UnboundedError(f"CVXPY finds the problem unbounded with {penalty.penalty!r}.")
    if status.startswith("infeasible"):
        raise InputError(f"No matrices meet the constraints of {engine.loss!r} and {penalty.name}.")
    if matrices[0].value is None:
        raise ArithmeticError(f"{solver} failed ({status}). Try another solver.")
    point = Blocks.from_dense(unit * np.stack([matrix.value for matrix in matrices]), engine.size)
    named = modelling.named_values(own, (unit * variable.value for variable in own))
    return ConicPoint(
        engine.working(point),
        scale * float(problem.solution.opt_val),
        problem.solver_stats.num_iters or 0,
        status == "optimal",
        (scale * float(cost.value), named) if own else None,
    )


def solve_conic(
    engine: Engine, penalty: BoundPenalty, solver: str, tol: float, max_iter: int | None
) -> Solution:
    solution = _judged(conic_point(engine, penalty, solver, max_iter), engine, penalty, tol)
    if solution.converged or solver != "clarabel" or max_iter is not None:
        return solution
    # An interior point that stalls has usually stepped too near to a cone's boundary.
    return _judged(
        conic_point(engine, penalty, solver, max_step_fraction=0.8), engine, penalty, tol
    )


def _judged(found: ConicPoint, engine: Engine, penalty: BoundPenalty, tol: float) -> Solution:
    point, _, n_iter, optimal, own = found
    noise = 1e-7 * max(np.abs(point.values).max(), engine.space.unit)
    blocks = point._replace(values=snapped(point.values, noise)).nonzero()
    if not engine.solvers:  # with no gradient there is no residual, and CVXPY's word must do
        return Solution(blocks, np.nan, n_iter, optimal, own)
    # Conic solvers return no exact zeros or ties. A prox step finds them, and cannot raise
    # the objective unless the prox is wrong, in which case it is not trusted.
    if penalty.exact and own is None:
        stepped, before = (
            engine.prox_step(point, penalty).nonzero(),
            engine.objective(blocks, penalty),
        )
        if engine.objective(stepped, penalty) <= before + 1e-9 * abs(before):
            blocks = stepped
    residual = engine.residual(blocks, penalty)
    converged = residual <= max(tol, _CONIC_TOL) and engine.certain(blocks, penalty)
    return Solution(blocks, residual, n_iter, converged, own)


def solve_as_paper(
    engine: Engine, penalty: BoundPenalty, warm: Blocks | None, tol: float, max_iter: int
) -> Solution:
    if "paper" not in engine.solvers:
        raise InputError("The paper's algorithms are for the losses of FuDGE and JFGL only.")
    due = 10
    for n_iter, matrices in enumerate(engine.paper(penalty, warm), start=1):
        if n_iter >= min(due, max_iter):
            due += max(10, n_iter // 20)
            blocks = Blocks.from_dense(matrices, engine.size).nonzero()
            residual = engine.residual(blocks, penalty)
            converged = residual <= tol and engine.certain(blocks, penalty)
            if converged or n_iter >= max_iter:
                break
    return Solution(blocks, residual, n_iter, converged)
