"""Directions along which a JFGL objective falls for ever.

Adding t·D to a precision, with D positive semidefinite and SD = 0, lowers the loss like −log t.
Any penalty that grows along D beats that, so there is no solution only if P(D) = 0.
"""

from collections.abc import Iterator

import numpy as np

from .._types import Array
from ..penalties.base import Penalty
from ..solvers.blocks import Blocks
from ..solvers.joint import JointLoss
from .bridge import penalty_value

_FIRST_NODES = 3


def flat_direction(loss: JointLoss, penalty: Penalty) -> tuple[int | None, int | None] | None:
    """The node and group of such a direction, None standing for all; or None if none is found.

    It tries the null spaces of one node and of all nodes, in one group and in all groups. The
    solver's own proof of existence keeps any other kind from passing for a solution.
    """
    n_nodes, size = loss.present.shape
    n_groups = len(loss.factors)
    for group, factor in _candidates(loss):
        share = np.ones(n_groups) if group is None else np.eye(n_groups)[group]

        def is_free(rows: Array, cols: Array, values: Array, share: Array = share) -> bool:
            direction = Blocks(rows, cols, share[:, None, None] * values / loss.variance.mean())
            return penalty_value(penalty, direction, n_nodes) <= 1e-12 * loss.weights.mean()

        spectrum = np.linalg.eigvalsh(factor @ factor.mT)
        rank = (spectrum > 1e-12 * spectrum[:, -1:]).sum(axis=1)
        for node in np.flatnonzero(rank < loss.present.sum(axis=1)):
            null = _null_projection(factor[node], loss.present[node])
            if null is not None and is_free(
                np.array([node]), np.array([node]), null.reshape(1, -1)
            ):
                return int(node), group
        # The whole null space is dense, so first ask cheaply if the penalty could ignore it.
        rows, cols = np.divmod(
            np.arange(min(n_nodes, _FIRST_NODES) ** 2), min(n_nodes, _FIRST_NODES)
        )
        if is_free(rows, cols, np.ones((len(rows), size * size))):
            null = _null_projection(factor.reshape(n_nodes * size, -1), loss.present.ravel())
            if null is not None and is_free(*Blocks.from_dense(null[None], size)):
                return None, group
    return None


def _candidates(loss: JointLoss) -> Iterator[tuple[int | None, Array]]:
    yield from enumerate(loss.factors)
    if len(loss.factors) > 1:
        yield None, np.concatenate(loss.factors, axis=2)


def _null_projection(factor: Array, present: Array) -> Array | None:
    """A positive semidefinite D with Dᵀ factor = 0, on the variables present."""
    scale = np.linalg.norm(factor[present], axis=1, keepdims=True)
    basis, singular, _ = np.linalg.svd(factor[present] / scale)
    null = basis[:, np.count_nonzero(singular > 1e-7 * singular[0]) :] * scale.min() / scale
    if not null.size:
        return None
    out = np.zeros((len(present), len(present)))
    out[np.ix_(present, present)] = null @ null.T
    return out
