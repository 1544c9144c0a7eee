"""A penalty as Σ_i f_i(K_i z + b_i), where z holds the blocks and then its own variables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression

from ..._types import Array
from . import kernels


class Function(Protocol):
    """A convex function of a vector, whose prox is known."""

    def prox(self, values: Array, step: float) -> Array: ...

    def value(self, values: Array) -> float:
        """Constraints count for nothing here."""
        ...

    def recession(self) -> Self:
        """The function far from the origin, as the limit of f(ty) / t."""
        ...


@dataclass(frozen=True)
class Groups:
    """A sum over groups of ``size`` consecutive entries, given by its conjugate.

    The conjugate is soft/2 ‖u‖² on a set: the interval [low, high] for single entries, and
    otherwise a ball of radius ``high``. That covers norms, squares, Huber's function, hinges and
    linear constraints. `kernels` has the kinds, among them bounds on a norm.
    """

    kind: int
    size: int
    low: Array
    high: Array
    soft: Array

    def prox(self, values: Array, step: float) -> Array:
        dual = values / step
        kernels.project_all(dual, self.kind, self.size, self.low, self.high, self.soft, 1 / step)
        out = values - step * dual
        return np.where(np.abs(out) > 4e-16 * np.abs(values), out, 0.0)

    def value(self, values: Array) -> float:
        if self.kind == kernels.INTERVAL:
            length, slope = np.abs(values), np.where(values > 0, self.high, -self.low)
        elif self.kind in (kernels.L2_NORM, kernels.MAX_NORM):
            order = 2 if self.kind == kernels.L2_NORM else np.inf
            length, slope = np.linalg.norm(values.reshape(-1, self.size), order, 1), self.high
        else:
            return 0.0
        smooth = self.soft > 0
        slope = np.where(smooth, np.minimum(length / np.where(smooth, self.soft, 1), slope), slope)
        slope = np.where(np.isinf(slope), 0.0, slope)
        return float(slope @ (length - self.soft * slope / 2))

    def recession(self) -> Self:
        bounded = self.kind in (kernels.L2_BOUND, kernels.L1_BOUND)
        return replace(self, high=0 * self.high if bounded else self.high, soft=0 * self.soft)


@dataclass(frozen=True)
class Spectral:
    """Weighted nuclear norms of a stack of matrices; with no weights, that each is ⪰ 0."""

    shape: tuple[int, int]
    weights: Array | None

    def prox(self, values: Array, step: float) -> Array:
        stack = values.reshape(-1, *self.shape)
        if self.weights is None:  # CVXPY constrains the symmetric part only
            spectrum, axes = np.linalg.eigh((stack + stack.mT) / 2)
            kept = (axes * np.maximum(spectrum, 0)[:, None]) @ axes.mT
            return ((kept + kept.mT) / 2 + (stack - stack.mT) / 2).ravel()
        left, singular, right = np.linalg.svd(stack, full_matrices=False)
        singular = np.maximum(singular - step * self.weights[:, None], 0)
        return ((left * singular[:, None]) @ right).ravel()

    def value(self, values: Array) -> float:
        if self.weights is None:
            return 0.0
        return float(self.weights @ np.linalg.norm(values.reshape(-1, *self.shape), "nuc", (1, 2)))

    def recession(self) -> Self:
        return self


@dataclass(frozen=True)
class SortedNorms:
    """Σ_i w_i × the i-th largest of the groups' ℓ2 norms, for falling weights."""

    size: int
    weights: Array

    def prox(self, values: Array, step: float) -> Array:
        groups = values.reshape(-1, self.size)
        length = np.linalg.norm(groups, axis=1)
        order, kept = np.argsort(-length), np.empty_like(length)
        kept[order] = isotonic_regression(length[order] - step * self.weights, increasing=False).x
        return (groups * (np.maximum(kept, 0) / np.where(length > 0, length, 1))[:, None]).ravel()

    def value(self, values: Array) -> float:
        length = np.linalg.norm(values.reshape(-1, self.size), axis=1)
        return float(self.weights @ np.sort(length)[::-1])

    def recession(self) -> Self:
        return self


class Term(NamedTuple):
    """f(matrix @ z + offset)."""

    function: Function
    matrix: sparse.csr_array
    offset: Array


@dataclass(frozen=True, eq=False)
class Program:
    """The terms, the shape (Q, k, M²) of the blocks, and how to read named variables from z."""

    terms: list[Term]
    shape: tuple[int, ...]
    n_variables: int
    named: Callable[[Array], dict[str, Array]]

    @property
    def n_entries(self) -> int:
        return int(np.prod(self.shape))

    def value(self, point: Array) -> float:
        return sum(f.value(matrix @ point + offset) for f, matrix, offset in self.terms)

    def recession(self) -> "Program":
        terms = [Term(f.recession(), matrix, 0 * offset) for f, matrix, offset in self.terms]
        return replace(self, terms=terms)
