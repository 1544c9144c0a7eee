"""Run the reference solvers, the paper's and CVXPY's, and hold them to the tuned one's standard."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import UnboundedError
from ..penalties.base import Penalty, has_prox
from ..solvers.blocks import Blocks, Solution

if TYPE_CHECKING:
    from .base import Problem

# What a conic solver's "optimal" is held to. Interior points seldom get closer to a kink.
_CONIC_TOL = 1e-4


def solve_as_paper(
    problem: "Problem", penalty: Penalty, warm: Blocks | None, tol: float, max_iter: int
) -> Solution:
    problem._require_solution(penalty)
    due = 10
    for n_iter, matrices in enumerate(problem._paper(penalty, warm), start=1):
        if n_iter >= min(due, max_iter):
            due += max(10, n_iter // 20)
            blocks = Blocks.from_dense(matrices, problem._moments.shape[1]).nonzero()
            residual = problem._residual(blocks, penalty)
            converged = residual <= tol and problem._certain(blocks, penalty)
            if converged or n_iter >= max_iter:
                break
    return Solution(blocks, residual, n_iter, converged)


def solve_conic(
    problem: "Problem", penalty: Penalty, solver: str, tol: float, max_iter: int | None
) -> Solution:
    problem._require_solution(penalty)
    point, n_iter, _ = conic_point(problem, penalty, solver, max_iter)
    noise = 1e-7 * max(np.abs(point.values).max(), 1 / problem._moments.typical_variance)
    blocks = _snapped(point, noise)
    # Conic solvers return no exact zeros or ties. A prox step finds them, and cannot raise
    # the objective unless the prox is wrong, in which case it is not trusted.
    if has_prox(penalty):
        stepped, before = (
            problem._prox_step(point, penalty).nonzero(),
            problem._objective(blocks, penalty),
        )
        if problem._objective(stepped, penalty) <= before + 1e-9 * abs(before):
            blocks = stepped
    residual = problem._residual(blocks, penalty)
    converged = residual <= max(tol, _CONIC_TOL) and problem._certain(blocks, penalty)
    return Solution(blocks, residual, n_iter, converged)


def conic_point(
    problem: "Problem", penalty: Penalty, solver: str, max_iter: int | None = None
) -> tuple[Blocks, int, float]:
    """CVXPY's own point, iteration count and objective. No prox has touched them."""
    from . import conic

    n_nodes, size = problem._moments.shape
    unit = 1 / problem._moments.typical_variance
    matrices, loss, constraints = problem._declare(unit)
    blocks = [conic.as_blocks(matrix, size) for matrix in matrices]
    objective = loss + conic.penalty_term(penalty, blocks, conic.every_pair(n_nodes), unit)
    scale = float(problem._weights.mean())
    declared = conic.cp.Problem(conic.cp.Minimize(objective / scale), constraints)
    status = conic.run(declared, solver, max_iter)
    if status.startswith("unbounded"):
        raise UnboundedError(f"CVXPY finds the problem unbounded with {penalty!r}.")
    if matrices[0].value is None:
        raise ArithmeticError(f"{solver} failed ({status}). Try another solver.")
    point = Blocks.from_dense(unit * np.stack([matrix.value for matrix in matrices]), size)
    return (
        problem._working(point),
        declared.solver_stats.num_iters or 0,
        scale * float(declared.solution.opt_val),
    )


def _snapped(blocks: Blocks, noise: float) -> Blocks:
    values = np.where(np.abs(blocks.values) > noise, blocks.values, 0.0)
    for q in range(len(values)):
        for earlier in values[:q]:
            values[q] = np.where(np.abs(values[q] - earlier) <= noise, earlier, values[q])
    return blocks._replace(values=values).nonzero()
