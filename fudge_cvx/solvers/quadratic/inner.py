"""Two ways to minimise FuDGE's objective over a working set of blocks.

Both stop at a distance ``tol`` from optimality, and return the values, that distance and the
number of iterations.
"""

import numpy as np

from ..._types import Array
from ..anderson import Anderson
from ..blocks import Blocks, Regulariser, norms
from . import kernels
from .loss import Quadratic, Restriction


def norm_distances(values: Array, gradient: Array, weights: Array) -> Array:
    """Each block's distance from −gradient to the subdifferential of weight · ‖block‖."""
    length = norms(values)
    active = length > 0
    pull = np.divide(weights, length, out=np.zeros_like(length), where=active)
    distance = norms(gradient + pull[:, None] * values)
    return np.where(active, distance, np.maximum(distance - weights, 0.0))


def coordinate_descent(
    loss: Quadratic, weights: Array, start: Blocks, tol: float, max_iter: int
) -> tuple[Array, float, int]:
    """Exact block coordinate descent with Anderson extrapolation, for a sum of block norms."""
    part = Restriction(loss, start.rows, start.cols, rotate=True)
    values = part.turn(start.values)
    values[:, np.isinf(weights)] = 0.0
    finite = np.where(np.isinf(weights), 0.0, weights)
    metric = np.sqrt(loss.curvature(start.rows, start.cols))[:, None]
    fixed = (*part.spectra, part.squares(part.linear), weights, loss.ridge, part.rows, part.cols)
    image = part.image(values)
    # The image is linear in the values, so one vector holds both and both are extrapolated.
    state = np.concatenate([values.ravel(), image.ravel()])

    def split(vector: Array) -> tuple[Array, Array]:
        cut = start.values.size
        return vector[:cut].reshape(start.values.shape), vector[cut:].reshape(image.shape)

    def objective(vector: Array) -> float:
        blocks, product = split(vector)
        return part.value(blocks, product) + float(finite @ norms(blocks))

    anderson, best, lowest, n_iter = Anderson(depth=8), state, np.inf, 0
    while True:
        n_iter += 1
        values, image = split(state)
        before = values.copy()
        change = kernels.sweep(part.squares(values), image, part.left, part.right, *fixed)
        reached = objective(state)
        if reached > lowest + 1e-13 * abs(lowest) and n_iter < max_iter:
            state, lowest = best, np.inf  # the extrapolation overshot
            anderson.reset()
            continue
        if change <= 2 * tol or n_iter >= max_iter:
            distance = float(norm_distances(values, part.gradient(values), weights).max())
            if distance <= tol or n_iter >= max_iter:
                return part.turn_back(values), distance, n_iter
            image[:] = part.image(values)  # sheds the rounding that updates gather
        best, lowest = state, reached
        state = anderson.propose(state, (metric * (values - before)).ravel())


def accelerated_gradient(
    loss: Quadratic, penalty: Regulariser, start: Blocks, tol: float, max_iter: int
) -> tuple[Array, float, int]:
    """FISTA with restarts, a step for each block and backtracking, for any prox."""
    rows, cols, values = start
    part = Restriction(loss, rows, cols)
    natural = penalty.steps(1 / loss.curvature(rows, cols))
    gradient = part.gradient(values)
    ahead, gradient_ahead = values, gradient
    length, momentum = 1.0, 1.0
    for n_iter in range(1, max_iter + 1):  # noqa: B007
        while True:
            step = length * natural
            new = penalty.prox(ahead - step * gradient_ahead, step, rows, cols)
            new_gradient = part.gradient(new)
            move, bend = new - ahead, new_gradient - gradient_ahead
            force = move / step
            ratio = np.vdot(move, bend) / (np.vdot(move, force) or 1.0)
            if ratio <= 1.0 or length < 1 / len(rows):  # so short a step is always safe
                break
            length *= max(0.8 / ratio, 0.1)
        # bend − force is a subgradient of the objective at the new point.
        distance = float(norms(bend - force).max())
        if distance <= tol:
            break
        advance = new - values
        if np.vdot(force, advance) < 0:
            momentum = 1.0
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        inertia = (momentum - 1) / following
        ahead = new + inertia * advance
        gradient_ahead = new_gradient + inertia * (new_gradient - gradient)
        values, gradient, momentum = new, new_gradient, following
        length = min(1.0, 1.05 * length)
    return part.symmetrised(new), distance, n_iter
