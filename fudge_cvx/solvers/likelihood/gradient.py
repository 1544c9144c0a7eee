"""Proximal gradient with Anderson acceleration: one Cholesky factor a step."""

import numpy as np

from ..anderson import Anderson
from .packed import Likelihood, Outcome, Point, judge

_WINDOW = 10
# ADMM's steps cost several of these, but it needs few however ill-conditioned the problem is.
_SLOWEST_GAIN = 3.0
# Plain steps diverge once step × curvature passes 2. Mixing them tolerates more.
_STEEPEST = 4.0


def proximal_gradient(problem: Likelihood, point: Point, tol: float, max_iter: int) -> Outcome:
    """Iterate until converged, or until ten steps no longer cut the residual threefold.

    What is mixed is the prox's input, so every iterate has the prox's exact zeros and ties.
    """
    step = 0.5 * float(np.median(point.values[:, problem.on_diagonal])) ** 2
    state = point.values - step * point.gradient
    anderson, metric = Anderson(depth=10), np.sqrt(problem.multiplicity)
    best, lows = Outcome(point, np.inf, 0, False), []
    for n_iter in range(1, max_iter + 1):
        for _ in range(40):
            new = problem.at(problem.prox(state, step))
            if new is not None and _is_stable(problem, point, new, step):
                break
            step /= 2
            state = point.values - step * point.gradient
            anderson.reset()
        else:
            break
        point, subgradient = new, new.gradient + (state - new.values) / step
        outcome = judge(problem, point, subgradient, n_iter, tol)
        if outcome.converged:
            return outcome
        best = min(best, outcome, key=lambda o: o.residual)
        lows.append(best.residual)
        if n_iter > _WINDOW and lows[-_WINDOW - 1] < _SLOWEST_GAIN * lows[-1]:
            break
        plain = point.values - step * point.gradient
        state = anderson.propose(plain.ravel(), (metric * subgradient).ravel()).reshape(state.shape)
    return best._replace(n_iter=len(lows))


def _is_stable(problem: Likelihood, old: Point, new: Point, step: float) -> bool:
    move = new.values - old.values
    return problem.inner(move, step * (new.gradient - old.gradient) - _STEEPEST * move) <= 0
