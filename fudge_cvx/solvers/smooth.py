"""Accelerated proximal gradient for any smooth loss, on dense matrices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from .blocks import Blocks, Regulariser, Solution, all_pairs, norms, to_blocks, to_matrices


class Smooth(NamedTuple):
    """A gradient that is None outside the domain, and a guess at each pair's curvature."""

    gradient: Callable[[Array], Array | None]
    curvature: Array
    symmetric: bool

    def at(self, values: Array) -> Array | None:
        matrices = self.gradient(to_matrices(values))
        return None if matrices is None else to_blocks(matrices, round(values.shape[2] ** 0.5))


def minimise(
    loss: Smooth,
    penalty: Regulariser,
    start: Blocks,
    tol: float,
    max_iter: int,
    on_stall: Callable[[Blocks], None],
) -> Solution:
    """FISTA with restarts. A step is halved until it stays in the domain and is stable."""
    rows, cols, values = _dense(loss, start)
    natural, gradient = penalty.steps(1 / loss.curvature), loss.at(values)
    assert gradient is not None
    ahead, gradient_ahead, length, age = values, gradient, 1.0, 0
    distance, earlier, checkpoint = np.inf, np.inf, 100
    for n_iter in range(1, max_iter + 1):
        for _ in range(80):
            step = length * natural
            new = penalty.prox(ahead - step * gradient_ahead, step, rows, cols)
            if loss.symmetric:
                matrices = to_matrices(new)
                new = to_blocks((matrices + matrices.mT) / 2, start.size)
            move, new_gradient = new - ahead, loss.at(new)
            if new_gradient is not None:
                bend, force = new_gradient - gradient_ahead, move / step
                if np.vdot(move, bend) <= np.vdot(move, force):
                    break
            length /= 2
        else:
            break
        # bend − force is a subgradient of the objective, unless the step was lost in rounding.
        rounding = 1e-16 * float((norms(new) / step[:, 0]).max())
        distance = max(float(norms(bend - force).max()), rounding)
        advance, values = new - values, new
        if distance <= tol or not np.abs(new).max() < 1e100:
            break
        if n_iter == checkpoint:
            if distance > earlier / 10:
                on_stall(Blocks(rows, cols, values))
            checkpoint, earlier = int(1.5 * checkpoint), distance
        age = age + 1 if np.vdot(force, advance) >= 0 else 0
        ahead = values + age / (age + 3) * advance
        if (further := loss.at(ahead) if age else None) is None:
            ahead, further, age = values, new_gradient, 0
        assert further is not None
        gradient_ahead, length = further, min(1.1 * length, 1e6)
    return Solution(Blocks(rows, cols, values).nonzero(), distance, n_iter, distance <= tol)


def distance(loss: Smooth, penalty: Regulariser, at: Blocks) -> float:
    """The largest block distance from −gradient to the penalty's subdifferential."""
    rows, cols, values = _dense(loss, at)
    if (gradient := loss.at(values)) is None:
        return np.inf
    step = penalty.steps(1 / loss.curvature)
    return float(norms(penalty.stationarity(values, gradient, step, rows, cols)).max())


def _dense(loss: Smooth, blocks: Blocks) -> Blocks:
    n_nodes = round(len(loss.curvature) ** 0.5)
    return blocks.including(*all_pairs(n_nodes), n_nodes)
