"""Dense FISTA and an optimality check, written with none of the package's code."""

from collections.abc import Iterable

import numpy as np
import xarray as xr


def factors(scores: xr.DataArray) -> list[np.ndarray]:
    groups = scores["group"].values
    parts = [scores.values[groups == name] for name in dict.fromkeys(groups)]
    return [(x - x.mean(axis=0)).reshape(len(x), -1) / np.sqrt(len(x)) for x in parts]


def block_norms(matrix: np.ndarray, size: int) -> np.ndarray:
    strips = matrix.reshape(-1, size, matrix.shape[1])
    return np.sqrt(
        np.einsum("jab,jab->jb", strips, strips).reshape(len(strips), -1, size) @ np.ones(size)
    )


def scale_blocks(matrix: np.ndarray, by: np.ndarray, size: int) -> np.ndarray:
    return (matrix.reshape(len(by), size, -1) * by.repeat(size, axis=1)[:, None]).reshape(
        matrix.shape
    )


def residual(gradient: np.ndarray, delta: np.ndarray, lam: float, size: int) -> float:
    length = block_norms(delta, size)
    pull = np.divide(lam, length, out=np.zeros_like(length), where=length > 0)
    distance = block_norms(gradient + scale_blocks(delta, pull, size), size)
    return float((distance - lam * (length == 0)).max() / lam)


def worst_residual(
    scores: xr.DataArray,
    deltas: Iterable[np.ndarray],
    lams: Iterable[float],
    symmetric: bool = False,
) -> float:
    s_x, s_y = (f.T @ f for f in factors(scores))
    matrices = (delta.reshape(s_x.shape) for delta in deltas)
    size = scores.sizes["component"]
    slopes = ((s_x @ d @ s_y - s_y + s_x, d, lam) for d, lam in zip(matrices, lams))
    return max(residual((g + g.T) / 2 if symmetric else g, d, lam, size) for g, d, lam in slopes)


def fista_path(
    scores: xr.DataArray, lams: Iterable[float], tol: float, symmetric: bool = False
) -> list[np.ndarray]:
    """Warm-started FISTA with gradient restarts.

    It multiplies by the n × pM factors, not by the covariances, which is several times faster.
    """
    (a, b), size = factors(scores), scores.sizes["component"]
    linear, step = b.T @ b - a.T @ a, 1 / (np.linalg.norm(a, 2) * np.linalg.norm(b, 2)) ** 2

    def gradient(delta: np.ndarray) -> np.ndarray:
        out = a.T @ (a @ delta @ b.T) @ b
        out -= linear
        return (out + out.T) / 2 if symmetric else out

    delta, found = np.zeros_like(linear), []
    for lam in lams:
        ahead, momentum, n_iter = delta, 1.0, 0
        while n_iter % 20 or residual(gradient(delta), delta, lam, size) > tol:
            point = gradient(ahead)
            point *= -step
            point += ahead
            length = block_norms(point, size)
            new = scale_blocks(
                point, np.maximum(length - step * lam, 0) / np.maximum(length, 1e-300), size
            )
            advance = new - delta
            if np.vdot(ahead - new, advance) > 0:
                momentum = 1.0
            following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            advance *= (momentum - 1) / following
            advance += new
            delta, ahead, momentum, n_iter = new, advance, following, n_iter + 1
        found.append(delta)
    return found
