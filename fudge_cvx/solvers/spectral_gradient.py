"""Proximal gradient with Barzilai–Borwein steps: one Cholesky factor a step."""

import numpy as np

from .likelihood import Likelihood, Outcome, Point, judge

_WINDOW = 10
# ADMM's steps cost several of these, but it needs few however ill-conditioned the problem is.
_SLOWEST_GAIN = 3.0


def spectral_gradient(problem: Likelihood, point: Point, tol: float, max_iter: int) -> Outcome:
    """Iterate until converged, or until ten steps no longer cut the residual threefold."""
    step = 0.5 * float(np.median(point.values[:, problem.on_diagonal])) ** 2
    best, lows = Outcome(point, np.inf, 0, False), []
    for n_iter in range(1, max_iter + 1):
        for _ in range(40):
            new = problem.at(problem.prox(point.values - step * point.gradient, step))
            if new is not None:
                move, bend = new.values - point.values, new.gradient - point.gradient
                squared, curvature = problem.inner(move, move), problem.inner(move, bend)
                if step * curvature <= 4 * squared:
                    break
            step /= 2
        else:
            break
        assert new is not None
        outcome = judge(problem, new, bend - move / step, n_iter, tol)
        if outcome.converged:
            return outcome
        best = min(best, outcome, key=lambda o: o.residual)
        lows.append(best.residual)
        if curvature <= 0 or (n_iter > _WINDOW and lows[-_WINDOW - 1] < _SLOWEST_GAIN * lows[-1]):
            break
        point = new
        step = squared / curvature if n_iter % 2 else curvature / problem.inner(bend, bend)
    return best._replace(n_iter=len(lows))
