"""The block norms of S_Y − S_X under many relabellings of the samples."""

from collections.abc import Iterator

import numpy as np

from .._compile import compiled
from .._types import Array
from ..solvers.tiles import tiled

# A draw that repeats the real groups ties with them, whatever the rounding.
TIE = 1e-5


class Shuffler:
    """Norms relative to the nodes' mean variance within the groups, a tile of pairs at a time.

    The two groups' sums of squares add up to one total, so each relabelling costs a product of
    the smaller group's samples only, on one triangle and in single precision. That product serves
    several views, each of which multiplies the variances by its own (node, M) ``weights``.
    """

    def __init__(self, values: Array, weights: Array) -> None:
        self.n_nodes, self._size = values.shape[1:]
        self._flat = values.reshape(len(values), -1) - values.mean(axis=0).ravel()
        self._flat /= np.sqrt(np.mean(self._flat**2)) or 1.0
        typical = (weights.reshape(len(weights), -1) * np.mean(self._flat**2, axis=0)).mean(axis=1)
        self._weights = weights / np.where(typical > 0, typical, 1.0)[:, None, None]
        by_node = self._flat.T.reshape(*values.shape[1:], -1)
        self._tiles = [
            (span, np.ascontiguousarray(tile.T), np.ascontiguousarray(own.T))
            for (span, tile), (_, own) in zip(
                tiled(by_node), tiled(self._weights.transpose(1, 2, 0))
            )
        ]

    def tiles(self, draws: Array) -> Iterator[tuple[int, slice, slice, Array]]:
        """For each (draw, sample) row of 0s and 1s: its index, a tile's nodes, and their norms in
        each view."""
        n_samples, smaller = draws.shape[1], draws == (2 * draws.sum(1) <= draws.shape[1])[:, None]
        counts = smaller.sum(axis=1, keepdims=True)
        shares, means = counts / n_samples, smaller @ self._flat / counts
        # Centring the permuted groups again costs them variance that the real ones keep. Dividing
        # by the variance that is left keeps the test's level when clusters are few.
        lost = means**2 @ self._weights.reshape(-1, means.shape[1]).T / means.shape[1]
        variance = np.maximum(1 - lost * shares / (1 - shares), 1e-6)
        scales = 1 / (np.sqrt(n_samples * shares * (1 - shares)) * variance)
        # Taking this much of its mean from one factor stands for centring both groups.
        shifts = (1 - shares**2 / (1 - shares)).astype(np.float32)
        members = [np.flatnonzero(draw) for draw in smaller]
        for i, (rows, left, row_weights) in enumerate(self._tiles):
            shifted = [_less_mean(left[own], shift) for own, shift in zip(members, shifts)]
            for cols, right, col_weights in self._tiles[i:]:
                total = left.T @ right
                for index, own in enumerate(members):
                    tile, share = shifted[index].T @ right.take(own, axis=0), shares[index, 0]
                    norms = _norms(tile, total, share, row_weights, col_weights, self._size)
                    yield index, rows, cols, scales[index, :, None, None] * norms

    def matrices(self, group: Array) -> Array:
        """(view, node, node)."""
        out = np.zeros((len(self._weights), self.n_nodes, self.n_nodes))
        for _, rows, cols, norms in self.tiles(group[None]):
            out[:, rows, cols], out[:, cols, rows] = norms, norms.mT
        return out

    def largest(self, draws: Array) -> Array:
        """(draw, view)."""
        out = np.zeros((len(draws), len(self._weights)))
        for index, _, _, norms in self.tiles(draws):
            np.maximum(out[index], norms.max(axis=(1, 2)), out=out[index])
        return out

    def leading_sums(self, draws: Array) -> Array:
        """The largest sum of three pairs that share a node, in the first view."""
        best = np.zeros((len(draws), self.n_nodes, 3))
        for index, rows, cols, norms in self.tiles(draws):
            _keep_three(best[index], norms[0], rows.start, cols.start)
        return best.sum(axis=2).max(axis=1)


def _less_mean(samples: Array, share: Array) -> Array:
    samples -= np.repeat(share / len(samples), len(samples)) @ samples
    return samples


@compiled
def _norms(
    tile: Array, total: Array, share: float, row_weights: Array, col_weights: Array, size: int
) -> Array:
    """Each view's block norms of ``tile − share × total``, all laid out as by `tiled`."""
    height, width, part = tile.shape[0] // size, tile.shape[1] // size, np.float32(share)
    out = np.zeros((len(row_weights), height, width), np.float32)
    sums = np.empty(tile.shape[1], np.float32)
    for j in range(height):
        for view in range(len(out)):
            sums[:] = 0.0
            for row in range(j, len(tile), height):
                weight = row_weights[view, row]
                for k in range(len(sums)):
                    entry = tile[row, k] - part * total[row, k]
                    sums[k] += weight * entry * entry
            for k in range(len(sums)):
                sums[k] *= col_weights[view, k]
            for b in range(size):
                some = sums[b * width : (b + 1) * width]
                for k in range(width):
                    out[view, j, k] += some[k]
    return np.sqrt(out)


@compiled
def _keep_three(best: Array, norms: Array, top: int, left: int) -> None:
    """Update each node's three largest pairs, largest first."""
    for j in range(norms.shape[0]):
        for k in range(max(top + j + 1 - left, 0), norms.shape[1]):
            for node in (top + j, left + k):
                value = norms[j, k]
                if value > best[node, 2]:
                    for rank in range(3):
                        value, best[node, rank] = (
                            min(value, best[node, rank]),
                            max(value, best[node, rank]),
                        )
