"""The paper's two algorithms, to be read beside it, as generators of their iterates."""

from collections.abc import Callable, Iterator

import numpy as np

from .._types import Array

MatrixProx = Callable[[Array, float], Array]


def proximal_gradient(
    s_x: Array, s_y: Array, prox: MatrixProx, ridge: float, delta: Array
) -> Iterator[Array]:
    """Algorithm 1, with the step 1 / (λ_max(S_X) λ_max(S_Y))."""
    eta = 1 / (np.linalg.norm(s_x, 2) * np.linalg.norm(s_y, 2) + ridge or 1.0)
    while True:
        a = delta - eta * (s_x @ delta @ s_y - (s_y - s_x) + ridge * delta)
        delta = prox(a, eta)
        yield delta


def admm(s: Array, n: Array, prox: MatrixProx, rho: float, z: Array, u: Array) -> Iterator[Array]:
    """The appendix's ADMM. It yields Z, which has exact zeros and ties, where the paper gives Θ."""
    n = n[:, None, None]
    while True:
        d, v = np.linalg.eigh(s - rho * (z - u) / n)
        d = d[:, None, :]
        theta = (v * n / (2 * rho) * (np.sqrt(d**2 + 4 * rho / n) - d)) @ v.mT
        z = prox(theta + u, 1 / rho)
        u = u + theta - z
        yield z
