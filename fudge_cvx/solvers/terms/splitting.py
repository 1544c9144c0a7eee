"""Minimise a loss plus a program by ADMM, with one split for the loss and one for each term.

This needs no prox of the whole penalty, so own variables and coupled pairs cost no inner loop.
It runs as Douglas–Rachford on the state s = y + u/ρ, with Anderson acceleration.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._types import Array, Indices
from ..anderson import Anderson
from .program import Program

LossProx = Callable[[Array, float], Array]  # of (Q, k, M²) blocks

_RELAXATION = 1.5


class Outcome(NamedTuple):
    """Where the splitting stopped. The distance from optimality has the units of a gradient."""

    blocks: Array
    point: Array  # the blocks, and then the penalty's own variables
    distance: float
    n_iter: int


class State(NamedTuple):
    """A warm start."""

    vector: Array
    rho: float


class Splitting:
    """A program, factorised once. With ``mirror``, each entry must equal the one that it names."""

    def __init__(self, program: Program, mirror: Indices | None = None) -> None:
        self.program = program
        count, total = program.n_entries, program.n_variables
        free = np.arange(total)
        if mirror is not None:
            free[:count] = np.minimum(free[:count], mirror)
        self._free = np.unique(free, return_inverse=True)[1]
        spread = sparse.csr_array((np.ones(total), self._free, np.arange(total + 1)))
        parts = [sparse.eye_array(count, total, format="csr"), *(t.matrix for t in program.terms)]
        # It must not matter how a term's rows were scaled.
        self._scales = [float(np.abs(part.data).max(initial=0)) or 1.0 for part in parts]
        stacked = sparse.vstack([part / s for part, s in zip(parts, self._scales)], "csr")
        self._matrix = stacked @ spread
        self._adjoint = self._matrix.T.tocsr()
        offsets = [np.zeros(count), *(term.offset for term in program.terms)]
        self._offset = np.concatenate([b / s for b, s in zip(offsets, self._scales)])
        self._ends = np.cumsum([len(offset) for offset in offsets])
        self._solve = _inverse(self._adjoint @ self._matrix)
        self.state: State | None = None

    def resume(self, state: State | None) -> None:
        """Start from where a program of the same shape stopped."""
        self.state = state if state and len(state.vector) == len(self._offset) else None

    def minimise(
        self,
        loss_prox: LossProx,
        curvature: float,
        tol: float,
        max_iter: int,
        on_stall: Callable[[Array], None] = lambda blocks: None,
    ) -> Outcome:
        """Run from ``self.state``. When progress is slow, ``on_stall`` sees the blocks."""
        state, rho = self.state or State(np.zeros(len(self._offset)), curvature)
        anderson, fallback, previous = Anderson(depth=10), state, np.inf
        review, checkpoint, earlier = 10, 300, np.inf
        root_size = self.program.shape[2] ** 0.5  # from the largest entry to a block's norm
        for n_iter in range(1, max_iter + 1):
            split = self._prox(state, loss_prox, 1 / rho)
            point = self._solve(self._adjoint @ (2 * split - state - self._offset))
            move = self._matrix @ point + self._offset - split
            distance = root_size * max(rho, curvature) * float(np.abs(move).max())
            if distance <= tol or n_iter == max_iter:
                break
            if n_iter >= checkpoint:
                if distance > earlier / 3:
                    on_stall(split[: self._ends[0]].reshape(self.program.shape))
                checkpoint, earlier = 2 * checkpoint, distance
            elif n_iter == 150:
                earlier = distance
            length = float(move @ move)
            if length > 2 * previous:  # the extrapolation overshot
                state, previous = fallback, np.inf
                anderson.reset()
                continue
            fallback, previous = state + _RELAXATION * move, length
            if n_iter >= review:
                review += 10 + n_iter // 3
                gain = self._imbalance(move, split, state - split)
                if not 0.5 < gain < 2 and 1e-6 < rho * gain / curvature < 1e6:
                    state, rho, previous = split + (state - split) / gain, rho * gain, np.inf
                    anderson.reset()
                    continue
            state = anderson.propose(fallback, move)
        self.state = State(state, rho)
        point = self._with_exact_zeros(point, split)[self._free]
        blocks = point[: self.program.n_entries].reshape(self.program.shape)
        return Outcome(blocks, point, distance, n_iter)

    def prox(self, values: Array, step: Array, accuracy: float) -> Outcome:
        """The program's own prox, for (k, 1) steps."""
        typical = float(np.exp(np.log(step).mean()))
        size = float(np.abs(values).max())
        if self.state is not None:
            self.state = self.state if 0.01 < self.state.rho * typical < 100 else None

        def nearest(blocks: Array, length: float) -> Array:
            return (step * blocks + length * values) / (step + length)

        return self.minimise(nearest, 1 / typical, accuracy * size / typical, 3000)

    def _prox(self, state: Array, loss_prox: LossProx, step: float) -> Array:
        blocks, *rest = np.split(state, self._ends[:-1])
        parts = [loss_prox(blocks.reshape(self.program.shape), step).ravel()]
        for term, part, scale in zip(self.program.terms, rest, self._scales[1:]):
            parts.append(term.function.prox(scale * part, scale**2 * step) / scale)
        return np.concatenate(parts)

    def _imbalance(self, move: Array, split: Array, dual: Array) -> float:
        """The factor on ρ that would even out the relative primal and dual residuals."""
        along = self._matrix @ self._solve(self._adjoint @ move)
        primal = np.linalg.norm(move - along) * np.linalg.norm(dual)
        other = np.linalg.norm(along) * np.linalg.norm(split)
        return float(np.clip(np.sqrt(primal / other), 0.1, 10)) if primal and other else 1.0

    def _with_exact_zeros(self, point: Array, split: Array) -> Array:
        """Carry the proxes' zeros over to the variables: first as zeros, and then as ties."""
        rows = self._matrix[np.flatnonzero((split == 0) & (self._offset == 0))]
        rows.eliminate_zeros()
        point, touched = point.copy(), rows.astype(bool).astype(float)
        alive = np.ones(len(point))
        while (lone := touched.T @ (touched @ alive == 1) * alive).any():
            alive[lone > 0] = point[lone > 0] = 0.0
        pairs = rows[np.flatnonzero(touched @ alive == 2)] @ sparse.diags_array(alive, format="csr")
        pairs.eliminate_zeros()
        pairs.sort_indices()
        (first, second), (a, b) = pairs.indices.reshape(-1, 2).T, pairs.data.reshape(-1, 2).T
        for _ in range(self.program.shape[0] + 1):  # along a chain of groups
            point[second] = -a / b * point[first]
        return point


def _inverse(normal: sparse.csr_array) -> Callable[[Array], Array]:
    diagonal = normal.diagonal()
    if normal.nnz == np.count_nonzero(diagonal):
        return lambda vector: vector / np.where(diagonal > 0, diagonal, 1.0)
    # The shift settles own variables that the terms do not determine.
    shifted = sparse.csc_array(normal + sparse.diags_array(1e-13 * diagonal + (diagonal == 0)))
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "relax": 1, "panel_size": 1}
    return splu(shifted, **options).solve
