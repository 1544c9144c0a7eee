"""Block norms of a product of two tall matrices, in single precision and cache-sized tiles."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from .._compile import compiled
from .._types import Array

_TILE_WIDTH = 480


def tiled(factor: Array) -> list[tuple[slice, Array]]:
    """A (node, M, rank) factor by runs of nodes, each as (M × node, rank): component first."""
    n_nodes, size, rank = factor.shape
    ends = np.linspace(0, n_nodes, -(-n_nodes * size // _TILE_WIDTH) + 1).round().astype(int)
    spans = [slice(a, b) for a, b in zip(ends, ends[1:]) if a < b]
    parts = (np.ascontiguousarray(factor[span].swapaxes(0, 1), np.float32) for span in spans)
    return [(span, part.reshape(-1, rank)) for span, part in zip(spans, parts)]


def tile_pairs(count: int, symmetric: bool) -> Iterator[tuple[int, int]]:
    return ((i, k) for i, k in product(range(count), repeat=2) if i <= k or not symmetric)


@compiled
def norms_less(tile: Array, other: Array, size: int) -> Array:
    """The block norms of ``tile − other``, where an empty ``other`` is zero."""
    height, width = tile.shape[0] // size, tile.shape[1] // size
    out = np.zeros((height, width), np.float32)
    for j in range(height):
        total = out[j]
        for a in range(size):
            for b in range(size):
                own = tile[a * height + j, b * width : (b + 1) * width]
                if other.size:
                    less = other[a * height + j, b * width : (b + 1) * width]
                    for k in range(width):
                        total[k] += (own[k] - less[k]) * (own[k] - less[k])
                else:
                    for k in range(width):
                        total[k] += own[k] * own[k]
    return np.sqrt(out)


def norm_bounds(first: Array, second: Array, symmetric: bool) -> Array:
    """Proved upper bounds, within about 1e-4, on ‖first[j] @ second[l].T‖ for all pairs."""
    n_nodes, size, rank = first.shape
    lengths = [np.sqrt(np.einsum("jar,jar->j", f, f)) for f in (first, second)]
    left, right = (
        tiled(f / np.where(length > 0, length, 1.0)[:, None, None])
        for f, length in zip((first, second), lengths)
    )
    # Rounding the inputs, each inner product of unit vectors, and the sum of the squares.
    slack, nothing = 2.0**-24 * (rank + size**2 + 8), np.empty((0, 0), np.float32)
    out = np.empty((n_nodes, n_nodes))
    for i, k in tile_pairs(len(left), symmetric):
        (rows, a), (cols, b) = left[i], right[k]
        scale = np.outer(lengths[0][rows], lengths[1][cols])
        out[rows, cols] = tile = scale * (norms_less(a @ b.T, nothing, size).astype(float) + slack)
        if symmetric and i < k:
            out[cols, rows] = tile.T
    return out
