"""The joint loss Σ_q w_q (tr S_q Θ_q − log det Θ_q) on some nodes, in dimensionless units."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._types import Array, Indices
from ..blocks import Blocks, Regulariser, norms, transposed


class Point(NamedTuple):
    """Positive definite precisions, with the loss and its gradient there."""

    values: Array
    loss: float
    gradient: Array


class Likelihood:
    """Matrices are packed as their upper-triangle blocks, (Q, k, M²).

    Each node is divided by its ``spread`` and the weights by their mean. That evens out the
    curvature, and a prox with a step for each block undoes it exactly.
    """

    def __init__(
        self,
        covariances: Array,
        weights: Array,
        spread: Array,
        nodes: Indices,
        penalty: Regulariser,
    ) -> None:
        count, self.width = len(nodes), covariances.shape[-1]
        size = self.width // count
        rows, cols = np.triu_indices(count)
        self.rows, self.cols, self.nodes, self.penalty = nodes[rows], nodes[cols], nodes, penalty
        a, b = np.divmod(np.arange(size * size), size)
        i, j = rows[:, None] * size + a, cols[:, None] * size + b
        self._pack = np.minimum(i, j) * self.width + np.maximum(i, j)
        self._unpack = np.empty((self.width, self.width), np.intp)
        self._unpack[i, j] = np.arange(i.size).reshape(i.shape)
        self._unpack = np.triu(self._unpack) + np.triu(self._unpack, 1).T
        self.on_diagonal = i == j
        self.multiplicity = np.where(rows == cols, 1.0, 2.0)[:, None]
        self.units = (spread[self.rows] * spread[self.cols])[:, None]
        self.weights = (weights / weights.mean())[:, None, None]
        self._steps = 1 / (weights.mean() * self.units**2)
        self.covariances = self.pack(covariances) / self.units
        self.own_blocks = np.flatnonzero(rows == cols)
        variance = self.covariances[:, self.own_blocks, :: size + 1].mean(axis=0)
        self.own_curvature = np.maximum(variance[:, a] * variance[:, b], 1e-24)

    def pack(self, matrices: Array) -> Array:
        """Reads the upper triangle only."""
        return matrices.reshape(len(matrices), -1).take(self._pack, axis=1)

    def unpack(self, values: Array) -> Array:
        return values.reshape(len(values), -1).take(self._unpack, axis=1)

    def inner(self, x: Array, y: Array) -> float:
        return float(np.vdot(x * self.multiplicity, y))

    def prox(self, values: Array, step: float) -> Array:
        raw = self.penalty.prox(values / self.units, step * self._steps, self.rows, self.cols)
        return raw * self.units

    def at(self, values: Array) -> Point | None:
        """The loss and its gradient, or None where a matrix is not positive definite."""
        matrices = self.unpack(values)
        loss = self.inner(self.weights * self.covariances, values)
        for weight, matrix in zip(self.weights.ravel(), matrices):
            # LAPACK works in place on the transposed view, whose lower triangle is our upper.
            root, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=0)
            if failed:
                return None
            loss -= 2 * weight * np.log(root.diagonal()).sum()
            lapack.dpotri(root, lower=1, overwrite_c=1)
        return Point(values, loss, self.weights * (self.covariances - self.pack(matrices)))

    def start(self, warm: Blocks | None) -> Point:
        point = None if warm is None else self.at(self.take(warm))
        if point is None:
            variance = np.where(self.on_diagonal, self.covariances, 1.0)
            own = self.on_diagonal / np.maximum(variance, 1e-6)
            # Faint components' precisions differ hugely, and a penalty would tie them only slowly.
            if len(own) > 1 and not np.allclose(self.prox(own, 1.0), own, 1e-12):
                own[:] = self.on_diagonal / np.maximum((self.weights * variance).mean(axis=0), 1e-6)
            point = self.at(own)
        assert point is not None
        return point

    def subgradient(self, point: Point) -> Array:
        """The smallest subgradient of the objective, as the limit of short prox steps."""
        step = self.penalty.probe * float(np.median(point.values[:, self.on_diagonal])) ** 2
        return (point.values - self.prox(point.values - step * point.gradient, step)) / step

    def dual_value(self, point: Point) -> tuple[float, Array] | None:
        """Σ w (log det(S + Z/w) + pM) − ⟨Z, Θ⟩ and Θ, for a subgradient Z of the penalty at Θ."""
        step = float(np.median(point.values[:, self.on_diagonal])) ** 2
        trial = point.values - step * point.gradient
        values = self.prox(trial, step)
        pull = (trial - values) / step
        spectrum = np.linalg.eigvalsh(self.unpack(self.covariances + pull / self.weights))
        if spectrum.min() <= 0:
            return None
        in_units = np.log(
            np.broadcast_to(self.units, self.on_diagonal.shape)[self.on_diagonal]
        ).sum()
        total = self.weights.ravel() @ (np.log(spectrum).sum(axis=1) + in_units + self.width)
        return float(total) - self.inner(pull, values), values

    def proves_existence(self, values: Array, subgradient: Array) -> bool:
        """Whether Θ⁻¹ + E/w is positive definite, and so a dual feasible point.

        A small subgradient E alone proves nothing: it also vanishes as Θ runs off to infinity.
        """
        error = subgradient / self.weights
        if self.inner(values, values) * self.inner(error, error) < 0.25:
            return True
        return bool(np.linalg.norm(self.unpack(values) @ self.unpack(error)) < 0.5)

    def take(self, blocks: Blocks) -> Array:
        """These nodes' part of whole matrices, packed."""
        mine = np.isin(blocks.rows, self.nodes) & np.isin(blocks.cols, self.nodes)
        part = blocks.select(mine & (blocks.rows <= blocks.cols))
        base = self.nodes[-1] + 1
        place = np.searchsorted(self.rows * base + self.cols, part.rows * base + part.cols)
        values = np.zeros_like(self.covariances)
        values[:, place] = part.values
        return values * self.units

    def give(self, values: Array) -> list[Blocks]:
        """The non-zero blocks of both triangles, in the data's units."""
        symmetric = self.pack(self.unpack(values))
        upper = Blocks(self.rows, self.cols, symmetric / self.units).nonzero()
        strict = upper.select(upper.rows != upper.cols)
        return [upper, Blocks(strict.cols, strict.rows, transposed(strict.values))]


class Outcome(NamedTuple):
    """Where a method stopped on one `Likelihood`."""

    point: Point
    residual: float
    n_iter: int
    converged: bool


def judge(
    problem: Likelihood, point: Point, subgradient: Array, n_iter: int, tol: float
) -> Outcome:
    residual = float(norms(subgradient).max())
    converged = residual <= tol and problem.proves_existence(point.values, subgradient)
    return Outcome(point, residual, n_iter, converged)
