"""FuDGE's loss ½‖AΔBᵀ‖² − ⟨C, Δ⟩ + ½ ridge ‖Δ‖², where S_X = AᵀA, S_Y = BᵀB and C = S_Y − S_X."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._types import Array, Indices
from . import kernels
from .blocks import Blocks, mirror_order, tile_norms, transposed

_STRIP_ENTRIES = 2**22


class Quadratic:
    """The loss, held as factors of shape (node, M, rank), so that no pM × pM array is needed."""

    def __init__(self, left: Array, right: Array, ridge: float, symmetric: bool) -> None:
        self.left, self.right, self.ridge, self.symmetric = left, right, ridge, symmetric
        self.n_nodes, self.size = left.shape[:2]
        self.a_t, self.b_t = flat(left), flat(right)
        self.left_spectrum, self.left_axes = _node_spectra(left)
        self.right_spectrum, self.right_axes = _node_spectra(right)
        self.fits_one_strip = len(self.a_t) ** 2 <= _STRIP_ENTRIES

    @cached_property
    def linear(self) -> Array:
        """C in full."""
        return self.b_t @ self.b_t.T - self.a_t @ self.a_t.T

    @cached_property
    def at_zero(self) -> "Gradient":
        return Gradient(self, Blocks.empty(1, self.size))

    @cached_property
    def rotated(self) -> tuple[Array, Array]:
        """Both factors, with each node turned to the axes of its own covariance."""
        return self.left_axes.mT @ self.left, self.right_axes.mT @ self.right

    def curvature(self, rows: Indices, cols: Indices) -> Array:
        """The Lipschitz constant of each block's gradient, the others held still."""
        x, y = self.left_spectrum[:, -1], self.right_spectrum[:, -1]
        own = x[rows] * y[cols]
        if self.symmetric:
            own = (own + x[cols] * y[rows]) / 2
        # A block with no curvature can take any step.
        return np.where(own > 0, own, x.max() * y.max() or 1.0) + self.ridge

    def linear_blocks(self, rows: Indices, cols: Indices) -> Array:
        of_y = kernels.gather(self.right, self.right, rows, cols)
        return of_y - kernels.gather(self.left, self.left, rows, cols)

    def value(self, blocks: Blocks) -> float:
        part = Restriction(self, blocks.rows, blocks.cols)
        return part.value(blocks.values, part.image(blocks.values))


class Restriction:
    """The loss as a function of some blocks, with values of shape (1, k, M²).

    With ``rotate``, values are in each node's own axes: see `turn` and `turn_back`.
    """

    def __init__(self, loss: Quadratic, rows: Indices, cols: Indices, rotate: bool = False) -> None:
        self.loss = loss
        row_nodes, self.rows = np.unique(rows, return_inverse=True)
        col_nodes, self.cols = np.unique(cols, return_inverse=True)
        left, right = loss.rotated if rotate else (loss.left, loss.right)
        self.left, self.right = _compress(left[row_nodes]), _compress(right[col_nodes])
        self.spectra = loss.left_spectrum[row_nodes], loss.right_spectrum[col_nodes]
        self.linear = loss.linear_blocks(rows, cols).reshape(1, len(rows), loss.size**2)
        self._mirror = mirror_order(rows, cols) if loss.symmetric else None
        if rotate:
            self._axes = loss.left_axes[rows], loss.right_axes[cols]
            self.linear = self.turn(self.linear)

    def squares(self, values: Array) -> Array:
        return np.ascontiguousarray(values).reshape(-1, self.loss.size, self.loss.size)

    def turn(self, values: Array) -> Array:
        return (self._axes[0].mT @ self.squares(values) @ self._axes[1]).reshape(values.shape)

    def turn_back(self, values: Array) -> Array:
        return (self._axes[0] @ self.squares(values) @ self._axes[1].mT).reshape(values.shape)

    def image(self, values: Array) -> Array:
        """AΔBᵀ."""
        half = kernels.scatter(
            self.squares(values), self.right, self.rows, self.cols, len(self.left)
        )
        return flat(self.left).T @ flat(half)

    def value(self, values: Array, image: Array) -> float:
        quadratic = np.vdot(image, image) + self.loss.ridge * np.vdot(values, values)
        return float(quadratic / 2 - np.vdot(self.linear, values))

    def gradient(self, values: Array) -> Array:
        pulled = flat(self.left) @ self.image(values)
        pulled = pulled.reshape(len(self.left), *self.right.shape[1:])
        out = kernels.gather(pulled, self.right, self.rows, self.cols).reshape(values.shape)
        out -= self.linear
        if self.loss.ridge:
            out += self.loss.ridge * values
        return self.symmetrised(out)

    def symmetrised(self, values: Array) -> Array:
        if self._mirror is None:
            return values
        return (values + transposed(values[:, self._mirror])) / 2


class Gradient:
    """The whole gradient at one point, less the ridge's term, made a strip of rows at a time."""

    def __init__(self, loss: Quadratic, at: Blocks) -> None:
        self.loss, self.at = loss, at

    def strips(self) -> Iterator[tuple[Indices, Array]]:
        """Each strip's nodes, and its rows of the gradient."""
        loss = self.loss
        if loss.fits_one_strip:
            yield np.arange(loss.n_nodes), self._whole
            return
        # AᵀRB + AᵀA − BᵀB as one product.
        image = self._image()
        if loss.symmetric:
            tall = [loss.a_t + loss.b_t @ image.T / 2, loss.a_t @ image / 2 - loss.b_t]
        else:
            tall = [loss.a_t, loss.a_t @ image - loss.b_t]
        first, second = np.hstack(tall), np.hstack([loss.a_t, loss.b_t])
        height = max(1, _STRIP_ENTRIES // (len(second) * loss.size))
        for top in range(0, loss.n_nodes, height):
            nodes = np.arange(top, min(top + height, loss.n_nodes))
            yield nodes, first[top * loss.size : (top + height) * loss.size] @ second.T

    @cached_property
    def norms(self) -> Array:
        """The (p, p) block norms."""
        out = np.empty((self.loss.n_nodes, self.loss.n_nodes))
        for nodes, strip in self.strips():
            out[nodes] = tile_norms(strip, self.loss.size)
            if not len(self.at.rows):  # equal covariances still differ by rounding
                spread = np.sqrt(self.loss.left_spectrum[:, -1])
                out[nodes] *= out[nodes] > 1e-12 * np.outer(spread[nodes], spread)
        return out

    def _image(self) -> Array:
        loss, (rows, cols, values) = self.loss, self.at
        nodes, local = np.unique(rows, return_inverse=True)
        squares = np.ascontiguousarray(values).reshape(-1, loss.size, loss.size)
        half = kernels.scatter(squares, loss.right, local, cols, len(nodes))
        return flat(loss.left[nodes]).T @ flat(half)

    @cached_property
    def _whole(self) -> Array:
        loss = self.loss
        if not len(self.at.rows):
            return -loss.linear
        out = (loss.a_t @ self._image()) @ loss.b_t.T
        out -= loss.linear
        return (out + out.T) / 2 if loss.symmetric else out


def flat(factor: Array) -> Array:
    """A (node, M, rank) factor as a (pM, rank) matrix."""
    return factor.reshape(factor.shape[0] * factor.shape[1], factor.shape[2])


def _node_spectra(factor: Array) -> tuple[Array, Array]:
    spectrum, axes = np.linalg.eigh(factor @ factor.mT)
    # Overstating a vanishing curvature only shortens a step, and keeps it finite.
    return np.maximum(spectrum, 1e-12 * spectrum[:, -1:]), axes


def _compress(factor: Array) -> Array:
    """A factor of the same covariance, of lower rank where these nodes allow a much lower one."""
    n_nodes, size, rank = factor.shape
    if not 0 < 2 * n_nodes * size < rank:
        return factor
    triangle = np.asarray(np.linalg.qr(flat(factor).T, mode="r"))
    return np.ascontiguousarray(triangle.T).reshape(n_nodes, size, -1)
