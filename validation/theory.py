"""The paper's population quantities, Theorem 1, and its three examples of comparability.

A covariance here is a (node, component, node_2, component_2) array.
"""

from dataclasses import dataclass

import numpy as np

Edges = set[tuple[int, int]]


def population_delta(x: np.ndarray, y: np.ndarray, size: int) -> np.ndarray:
    """Δ^M: keep each node's first M scores, and only then invert."""
    shape = (len(x), size, len(x), size)
    a, b = (np.linalg.inv(c[:, :size, :, :size].reshape(len(x) * size, -1)) for c in (x, y))
    return (a - b).reshape(shape)


def block_norms(delta: np.ndarray) -> np.ndarray:
    return np.linalg.norm(delta, axis=(1, 3))


def signal(delta: np.ndarray, edges: Edges) -> tuple[float, float, float]:
    """ν1, the weakest edge; ν2, the strongest non-edge; and τ = ν1 − ν2."""
    norms = block_norms(delta)
    pairs = {(j, k) for j in range(len(norms)) for k in range(j + 1, len(norms))}
    nu1 = min(norms[pair] for pair in edges)
    nu2 = max((norms[pair] for pair in pairs - edges), default=0.0)
    return nu1, nu2, nu1 - nu2


@dataclass(frozen=True)
class Guarantee:
    """Theorem 1: if it ``holds``, FuDGE at ``lam`` finds the graph between the ``thresholds``."""

    lam: float
    gamma: float
    holds: bool
    thresholds: tuple[float, float]


def theorem_1(x: np.ndarray, y: np.ndarray, size: int, edges: Edges, error: float) -> Guarantee:
    """``error`` is δ_n, a bound on every entry's error in both sample covariances."""
    p, s, delta = len(x), len(edges), population_delta(x, y, size)
    matrices = [c[:, :size, :, :size].reshape(p * size, -1) for c in (x, y)]
    sigma = max(np.abs(matrix).max() for matrix in matrices)
    smallest = np.prod([np.linalg.eigvalsh(matrix)[0] for matrix in matrices])
    nu1, nu2, tau = signal(delta, edges)
    spread = error**2 + 2 * error * sigma
    lam = 2 * size * (spread * np.abs(delta).sum() + 2 * error)
    kappa = smallest / 2 - 8 * size**2 * s * spread
    omega = 4 * size * p**2 * nu2 * np.sqrt(spread)
    gamma = np.inf
    if kappa > 0:
        gamma = np.sqrt(9 * lam**2 * s / kappa**2 + 2 * lam / kappa * (omega**2 + 2 * p**2 * nu2))
    limit = np.sqrt(smallest / (size**2 * s) + 16 * sigma**2) / 4 - sigma
    return Guarantee(
        lam, gamma, bool(0 < gamma < tau / 2 and error < limit), (nu2 + gamma, nu1 - gamma)
    )


def example_1(alpha: float, beta: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Comparable: variances k^−α, and Y's exceed X's by k^−β. Δ's terms are of order k^−(β−2α)."""
    k = np.arange(1.0, size + 1)
    return _chain(k**-alpha), _chain(k**-alpha + k**-beta)


def example_2(alpha: float, beta: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Comparable but hard: the groups differ in the last of ``size`` components only."""
    k = np.arange(1.0, size + 1)
    return _chain(k**-alpha), _chain(k**-alpha + (k == size) * k**-beta)


def example_3(beta: float, n_triples: int) -> tuple[np.ndarray, np.ndarray]:
    """Not comparable: the edge between the outer nodes comes and goes as M grows.

    In each triple of components, the outer nodes' first ones hang on the middle node's second in
    X, and on its third in Y. The paper's matrix for Y has a stray 1, which is left out.
    """
    pair = []
    for link, middle in ((1, [8, 2, 4]), (2, [8, 4, 2])):
        block = np.diag([1.5, 1, 1, *middle, 1.5, 1, 1]).reshape(3, 3, 3, 3)
        block[0, 0, 2, 0] = block[2, 0, 0, 0] = 0.5
        block[[0, 2], 0, 1, link] = block[1, link, [0, 2], 0] = -1
        decay = np.diag(np.arange(1.0, n_triples + 1) ** -beta)
        pair.append(np.einsum("zw,jakb->jzakwb", decay, block).reshape(3, 3 * n_triples, 3, -1))
    return pair[0], pair[1]


def _chain(variances: np.ndarray) -> np.ndarray:
    """a_0 = a_1 + ε_0, a_1 = ε_1 and a_2 = a_1 + ε_2, independently in each component."""
    mixing = np.array([[1, 1, 0], [0, 1, 0], [0, 1, 1]])
    return np.einsum("jk,ab->jakb", mixing @ mixing.T, np.diag(variances))
