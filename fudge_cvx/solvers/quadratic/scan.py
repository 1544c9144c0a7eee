"""The gradient on all pairs, without holding it: cheap bounds first, and exact values on demand."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._types import Array, Indices
from ..blocks import Blocks, flat, tile_norms
from ..tiles import norm_bounds
from . import kernels
from . import loss as losses

# Up to this pM, a product in double precision costs less than preparing a cheaper one.
_EXACT_WIDTH = 200


class Product:
    """The matrix first @ second.T, for factors of shape (node, M, rank)."""

    def __init__(self, first: Array, second: Array, symmetric: bool = False) -> None:
        self.first, self.second, self.symmetric = first, second, symmetric
        self.n_nodes, self.size = first.shape[:2]

    def strips(self) -> Iterator[tuple[Indices, Array]]:
        """Each strip's nodes, and its rows of the matrix."""
        height = max(1, losses.STRIP_ENTRIES // (self.n_nodes * self.size**2))
        for top in range(0, self.n_nodes, height):
            nodes = np.arange(top, min(top + height, self.n_nodes))
            yield nodes, flat(self.first[top : top + height]) @ flat(self.second).T

    def exact_norms(self) -> Array:
        """The (p, p) block norms."""
        return np.vstack([tile_norms(strip, self.size) for _, strip in self.strips()])

    def norms_at(self, keys: Indices) -> Array:
        """The exact norms of the pairs j·p + l."""
        blocks = kernels.gather(self.first, self.second, *np.divmod(keys, self.n_nodes))
        return np.sqrt(np.einsum("kab,kab->k", blocks, blocks))

    @cached_property
    def bounds(self) -> Array:
        """Upper bounds on the (p, p) block norms, close enough to rule out nearly all pairs."""
        if self.n_nodes * self.size <= _EXACT_WIDTH:
            return self.exact_norms()
        return norm_bounds(self.first, self.second, self.symmetric)


class Gradient(Product):
    """The whole gradient at one point, less the ridge's term: AᵀRB + AᵀA − BᵀB, for R = AΔBᵀ."""

    def __init__(self, loss: losses.Quadratic, at: Blocks) -> None:
        self.loss, self.at = loss, at
        a_t, b_t = loss.a_t, loss.b_t
        tall = [a_t, -b_t]
        if len(at.rows):
            image = self.image()
            tall = [a_t, a_t @ image - b_t]
            if loss.symmetric:
                tall = [a_t + b_t @ image.T / 2, a_t @ image / 2 - b_t]
        first = np.hstack(tall).reshape(loss.both.shape)
        super().__init__(first, loss.both, loss.symmetric or not len(at.rows))
        if loss.identical:  # or rounding would pass for a difference
            self.first = first * bool(len(at.rows))

    def image(self) -> Array:
        loss, (rows, cols, values) = self.loss, self.at
        nodes, local = np.unique(rows, return_inverse=True)
        squares = np.ascontiguousarray(values).reshape(-1, loss.size, loss.size)
        half = kernels.scatter(squares, loss.right, local, cols, len(nodes))
        return flat(loss.left[nodes]).T @ flat(half)

    def largest(self) -> float:
        """The largest block norm, exactly."""
        bounds = self.bounds.ravel()
        found = self.norms_at(np.array([bounds.argmax()])).max()
        return float(self.norms_at(np.flatnonzero(bounds > found)).max(initial=found))
