"""ADMM as a fixed-point iteration on V = Z + U, with adaptive ρ and Anderson acceleration."""

import numpy as np

from ..._types import Array
from ..anderson import Anderson
from .log_det import LogDetProx
from .packed import Likelihood, Outcome, judge

_RELAXATION = 1.6
_LONGEST_UNCHECKED = 12


def admm(problem: Likelihood, start: Outcome, tol: float, max_iter: int) -> Outcome:
    """Continue from ``start`` until converged, or until ``max_iter`` iterations in all."""
    prox_of_loss = LogDetProx(problem.unpack(problem.covariances))
    spectrum = np.linalg.eigvalsh(problem.unpack(start.point.values))
    rho = _natural_rho(spectrum, np.sqrt(problem.inner(start.point.gradient, start.point.gradient)))
    state = fallback = start.point.values - start.point.gradient / rho
    anderson, metric = Anderson(depth=10), np.sqrt(problem.multiplicity)
    outcome, previous, review = start, np.inf, start.n_iter + 5
    length, checked, close_enough = np.inf, start.n_iter - _LONGEST_UNCHECKED + 4, 0.0
    slack = np.inf
    for n_iter in range(start.n_iter + 1, max_iter + 1):
        sparse = problem.prox(state, 1 / rho)
        dual = state - sparse  # ρ times this is a subgradient of the penalty at ``sparse``
        if length < close_enough or n_iter >= min(checked + _LONGEST_UNCHECKED, max_iter):
            checked = n_iter
            if (point := problem.at(sparse)) is not None:
                outcome = judge(problem, point, point.gradient + rho * dual, n_iter, tol)
                if outcome.converged:
                    return outcome
                # The residual falls with the moves, which tells when to look again.
                close_enough = length * min(2 * tol / max(outcome.residual, tol), 1.0) ** 2
        gain = np.maximum(0.4 * rho / problem.own_curvature - 1, 0.0)
        # Hastening magnifies rounding errors. The slack always falls, lest they sustain the moves.
        slack = min(np.sqrt(length) / (1 + gain.max()), 0.93 * slack)
        dense = prox_of_loss(problem.unpack(sparse - dual), rho / problem.weights, slack)
        if (spectrum := prox_of_loss.spectrum).max() > 1e12:  # running off to infinity
            return outcome
        move = _RELAXATION * (problem.pack(dense) - sparse)
        length = problem.inner(move, move)
        if length > 2 * previous:  # the extrapolation overshot
            state, previous = fallback, np.inf
            anderson.reset()
            continue
        fallback, previous = state + move, length
        if n_iter >= review:
            review += 5 + (n_iter - start.n_iter) // 4
            wanted = _natural_rho(spectrum, rho * np.sqrt(problem.inner(dual, dual)))
            if not 0.6 < wanted / rho < 1.7:
                state, rho, previous = sparse + move + dual * rho / wanted, wanted, np.inf
                anderson.reset()
                continue
        output = _hastened(problem, fallback, move, dual, gain)
        state = anderson.propose(output.ravel(), (metric * move).ravel()).reshape(state.shape)
    return outcome._replace(n_iter=max(max_iter, outcome.n_iter))


def _hastened(problem: Likelihood, state: Array, move: Array, dual: Array, gain: Array) -> Array:
    """Lengthen the move towards Newton's, where no penalty acts and the curvature is far below ρ.

    Such are the precisions of a node's faint components, which would take thousands of steps. The
    penalty may leave each group's free, or only what the groups share.
    """
    own = problem.own_blocks
    if not gain.any():
        return state
    pull, part, state = dual[:, own], move[:, own], state.copy()
    rounding = 1e-9 * np.abs(pull).max() + 1e-12 / np.sqrt(problem.own_curvature)
    shared = (np.abs(pull.sum(axis=0)) <= rounding) * part.mean(axis=0)
    state[:, own] += gain * np.where((np.abs(pull) <= rounding).all(axis=0), part, shared)
    return state


def _natural_rho(spectrum: Array, force: float) -> float:
    """A mean of two rules: balance ‖U‖ with ‖Θ‖, and match the loss's curvature 1 / (θ_i θ_j).

    The first alone is too small where a few directions dominate the covariance, as in EEG, and
    the second too large elsewhere. With no penalty at work there is no U to balance.
    """
    balance = max(force / np.linalg.norm(spectrum), 0.01 / spectrum.max() ** 2)
    return float(1.5 * np.sqrt(balance) * np.mean(1 / spectrum))
