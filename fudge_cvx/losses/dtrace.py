"""FuDGE's loss."""

from dataclasses import dataclass

import numpy as np

from .._checks import number
from .._types import Array, Expression
from ..data.moments import Moments
from .base import Loss

# Between these pM, cone solvers are fastest on the Hessian in full.
_WIDTHS = 20, 40


@dataclass(frozen=True)
class FuDGELoss(Loss):
    """tr(½ S_Y Δᵀ S_X Δ − Δᵀ(S_Y − S_X)) + ½ ridge ‖Δ‖²_F, whose minimiser is Θ_X − Θ_Y."""

    ridge: float = 0.0
    symmetric: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "ridge", number("ridge", self.ridge))

    def expression(self, matrices: list[Expression], moments: Moments) -> Expression:
        import cvxpy as cp

        (delta,), (a, b) = matrices, (factor.T for factor in moments.factors)
        linear = cp.sum(cp.multiply(b.T @ b - a.T @ a, delta))
        ridge = self.ridge / 2 * cp.sum_squares(delta) if self.ridge else 0
        if delta.is_constant():
            return cp.sum_squares(a @ delta @ b.T) / 2 - linear + ridge
        if _WIDTHS[0] < delta.shape[0] <= _WIDTHS[1]:
            variance = moments.typical_variance
            hessian = cp.psd_wrap(np.kron(*moments.covariances / variance))
            squares = variance**2 / 2 * cp.quad_form(cp.vec(delta, order="C"), hessian)
            return squares - linear + ridge
        # Naming AΔ keeps the constraint matrix sparse: AΔBᵀ in one step is a Kronecker product.
        half, spread = cp.Variable(a.shape), np.sqrt(moments.typical_variance)
        squares = cp.sum_squares(half @ (spread * b.T)) / 2
        return squares - linear + ridge, [half == (a / spread) @ delta]

    def gradient(self, matrices: Array, moments: Moments) -> Array:
        s_x, s_y = moments.covariances
        return s_x @ matrices @ s_y - (s_y - s_x) + self.ridge * matrices

    def dtrace_ridge(self, moments: Moments) -> float:
        return self.ridge
