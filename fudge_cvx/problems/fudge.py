"""FuDGE: estimate the difference of two precision matrices directly."""

from collections.abc import Sequence
from typing import Any

from ..losses.dtrace import FuDGELoss
from ..penalties.base import Penalty
from .base import Problem


class FuDGE(Problem):
    """Minimise tr(½ S_Y Δᵀ S_X Δ − Δᵀ(S_Y − S_X)) + ½ ridge ‖Δ‖²_F + P(Δ).

    Δ estimates Θ_X − Θ_Y, where X is the first group. The optimality residual is the largest
    block distance from −gradient to the penalty's subdifferential, divided by λ, and ``tol`` is
    1e-6 by default. With fewer samples than pM there is no solution below `lambda_floor`.

    Args:
        data: Labelled scores or covariances. From scores, no covariance is formed at large p.
        penalty: Any `Penalty`. It may be left out for the group lasso's `path`.
        ridge: Any positive value removes the floor.
        symmetric: Require Δ = Δᵀ, which the paper does not.
        groups: Which two groups, and in which order.

    >>> import numpy as np, fudge_cvx as fc
    >>> cov = fc.as_covariance({"x": [[1, 0.5], [0.5, 1]], "y": np.eye(2)}, n_samples=50)
    >>> FuDGE(cov, fc.GroupLasso(lam=0.1)).solve().edges.round(3)
       node  node_2  strength
    0     0       1     0.467
    """

    _name = "FuDGE"
    loss: FuDGELoss

    def __init__(
        self,
        data: Any,
        penalty: Penalty | None = None,
        ridge: float = 0.0,
        *,
        symmetric: bool = False,
        groups: Sequence[Any] | None = None,
    ) -> None:
        super().__init__(data, FuDGELoss(ridge, bool(symmetric)), penalty, groups=groups)

    @property
    def ridge(self) -> float:
        """The ridge's size."""
        return self.loss.ridge

    @property
    def symmetric(self) -> bool:
        """Whether Δ must be symmetric."""
        return self.loss.symmetric
