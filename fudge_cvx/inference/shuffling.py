"""The block norms of S_Y − S_X under many relabellings of the samples."""

from collections.abc import Iterator

import numpy as np

from .._compile import compiled
from .._types import Array
from ..solvers.tiles import norms_less, tile_pairs, tiled

# A draw that repeats the real groups ties with them, whatever the rounding.
TIE = 1e-5


class Shuffler:
    """Norms relative to the nodes' mean variance within the groups, a tile of pairs at a time.

    The two groups' sums of squares add up to one total, so each relabelling costs a product of
    the smaller group's samples only, on one triangle and in single precision.
    """

    def __init__(self, values: Array) -> None:
        self._flat = values.reshape(len(values), -1) - values.mean(axis=0).ravel()
        self._flat /= np.sqrt(np.mean(self._flat**2)) or 1.0
        self.n_nodes, self._size = values.shape[1:]
        by_node = self._flat.T.reshape(*values.shape[1:], -1)
        self._tiles = [(span, np.ascontiguousarray(tile.T)) for span, tile in tiled(by_node)]

    def tiles(self, draws: Array) -> Iterator[tuple[int, slice, slice, Array]]:
        """For each (draw, sample) row of 0s and 1s: its index, a tile's nodes, and their norms."""
        n_samples, smaller = draws.shape[1], draws == (2 * draws.sum(1) <= draws.shape[1])[:, None]
        counts = smaller.sum(axis=1)
        shares, means = counts / n_samples, smaller @ self._flat / counts[:, None]
        # Centring the permuted groups again costs them variance that the real ones keep. Dividing
        # by the variance that is left keeps the test's level when clusters are few.
        variance = 1 - np.mean(means**2, axis=1) * shares / (1 - shares)
        scales = 1 / (np.sqrt(n_samples * shares * (1 - shares)) * np.maximum(variance, 1e-6))
        # Shifting the smaller group by this much of its mean stands for centring both groups.
        shifts = 1 - np.sqrt(shares**2 / (1 - shares))
        for i, k in tile_pairs(len(self._tiles), symmetric=True):
            (rows, left), (cols, right) = self._tiles[i], self._tiles[k]
            total, share = left.T @ right, None
            for index, members in enumerate(smaller):
                if share != shares[index]:
                    share, part = shares[index], np.float32(shares[index]) * total
                x, y = (_shifted(each[members], shifts[index]) for each in (left, right))
                yield index, rows, cols, scales[index] * norms_less(x.T @ y, part, self._size)

    def matrix(self, group: Array) -> Array:
        out = np.zeros((self.n_nodes, self.n_nodes))
        for _, rows, cols, norms in self.tiles(group[None]):
            out[rows, cols], out[cols, rows] = norms, norms.T
        return out

    def largest(self, draws: Array) -> Array:
        out = np.zeros(len(draws))
        for index, _, _, norms in self.tiles(draws):
            out[index] = max(out[index], norms.max())
        return out

    def leading_sums(self, draws: Array) -> Array:
        """The largest sum of three pairs that share a node."""
        best = np.zeros((len(draws), self.n_nodes, 3))
        for index, rows, cols, norms in self.tiles(draws):
            _keep_three(best[index], norms, rows.start, cols.start)
        return best.sum(axis=2).max(axis=1)


def _shifted(samples: Array, shift: float) -> Array:
    samples -= np.full(len(samples), shift / len(samples), np.float32) @ samples
    return samples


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
