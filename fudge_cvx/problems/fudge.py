"""FuDGE: estimate the difference of two precision matrices directly."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from .._checks import listing, number
from .._memory import require_memory
from .._threads import one_thread
from .._types import Array
from ..errors import InputError, UnboundedError
from ..penalties.base import Penalty
from ..penalties.group import GroupLasso
from ..solvers import paper, working_set
from ..solvers.blocks import Blocks, Solution, all_pairs
from ..solvers.quadratic import Gradient, Quadratic
from . import boundedness
from .base import Problem
from .bridge import main_field, numeric_fields
from .fit import Fit
from .moments import Moments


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

    >>> import fudge_cvx as fc
    >>> cov = fc.as_covariance({"x": [[1, 0.5], [0.5, 1]], "y": np.eye(2)}, n_samples=50)
    >>> FuDGE(cov, GroupLasso(lam=0.1)).solve().edges.round(3)
       node  node_2  strength
    0     0       1     0.467
    """

    _name = "FuDGE"
    _tol = 1e-6
    _max_iter = 20_000
    _max_size: ClassVar[dict[str, int]] = {"clarabel": 150, "scs": 200}
    _default_penalty = GroupLasso(1.0)

    def __init__(
        self,
        data: Any,
        penalty: Penalty | None = None,
        ridge: float = 0.0,
        *,
        symmetric: bool = False,
        groups: Sequence[Any] | None = None,
    ) -> None:
        ridge, self._symmetric = number("ridge", ridge), bool(symmetric)
        super().__init__(data, penalty, groups)
        moments = self._moments
        if len(moments.factors) != 2:
            raise InputError(
                f"FuDGE compares two groups, but the data have {len(moments.factors)}: "
                f"{listing(moments.labels.groups)}. Pick two with groups=, or use JFGL."
            )
        require_memory(
            10 * moments.shape[0] ** 2, f"A scan of {moments.shape[0]:,} nodes", "Use fewer."
        )
        self._loss = Quadratic(moments.factors[0], moments.factors[1], ridge, self._symmetric)

    @property
    def ridge(self) -> float:
        """The ridge's size."""
        return self._loss.ridge

    @property
    def symmetric(self) -> bool:
        """Whether Δ must be symmetric."""
        return self._symmetric

    @cached_property
    def lambda_floor(self) -> float:
        """The λ below which there is no solution, overstated by at most 0.5%."""
        return boundedness.floor_of(self, self._penalty)

    @property
    def _settings(self) -> dict[str, Any]:
        return {"ridge": self.ridge, "symmetric": self.symmetric}

    @property
    def _force(self) -> float:
        return float(self._loss.at_zero.norms.max())

    def _on(self, moments: Moments, penalty: Penalty | None) -> Self:
        return type(self)(moments, penalty, self.ridge, symmetric=self.symmetric)

    def _declare(self, unit: float) -> tuple[list[Any], Any, list[Any]]:
        import cvxpy as cp

        a, b = np.sqrt(unit) * self._loss.a_t.T, np.sqrt(unit) * self._loss.b_t.T
        delta = cp.Variable((a.shape[1],) * 2, name="delta", symmetric=self.symmetric)
        # Naming AΔ keeps the constraint matrix sparse: AΔBᵀ in one step is a Kronecker product.
        half = cp.Variable(a.shape, name="A_delta")
        loss = cp.sum_squares(half @ b.T) / 2 - cp.sum(cp.multiply(b.T @ b - a.T @ a, delta))
        if self.ridge:
            loss += self.ridge * unit**2 / 2 * cp.sum_squares(delta)
        constraints = [half == a @ delta]
        return [delta], loss, constraints

    def _tuned(
        self, penalty: Penalty, warm: Gradient | None, tol: float, max_iter: int
    ) -> tuple[Solution, Gradient]:
        if not penalty.separable:
            width = self._moments.labels.present.size
            require_memory(120 * width**2, "A penalty that is not separable", "Use fewer nodes.")
        watch = boundedness.Watch(self, penalty)
        start, unit = warm or self._loss.at_zero, self._unit(penalty)
        with one_thread(self._loss.fits_one_strip):
            return working_set.solve(
                self._loss, self._regulariser(penalty), start, unit, tol, max_iter, watch
            )

    def _paper(self, penalty: Penalty, warm: Blocks | None) -> Iterator[Array]:
        s_x, s_y = self._moments.covariances()
        start = np.zeros_like(s_x) if warm is None else warm.dense(self._loss.n_nodes)[0]
        iterates = paper.proximal_gradient(s_x, s_y, self._matrix_prox(penalty), self.ridge, start)
        return (delta[None] for delta in iterates)

    def _prox_step(self, blocks: Blocks, penalty: Penalty) -> Blocks:
        return Blocks.from_dense(next(self._paper(penalty, blocks)), self._loss.size)

    def _loss_value(self, blocks: Blocks) -> float:
        return self._loss.value(blocks)

    def _held_out_loss(self, blocks: Blocks, factors: tuple[Array, ...]) -> float:
        return Quadratic(factors[0], factors[1], 0.0, False).value(blocks)

    def _refit(self, pattern: Blocks) -> Blocks | None:
        if not len(pattern.rows):
            return pattern
        free, tol = self._regulariser(GroupLasso(0.0)), 1e-4 * self._force
        values, distance, _ = working_set.solve_on(pattern, self._loss, free, tol, 250)
        return pattern._replace(values=values) if distance <= tol else None

    def _residual(self, blocks: Blocks, penalty: Penalty) -> float:
        gradient = Gradient(self._loss, blocks) if len(blocks.rows) else self._loss.at_zero
        return working_set.distance_from_optimal(gradient, self._regulariser(penalty)) / self._unit(
            penalty
        )

    def _unit(self, penalty: Penalty) -> float:
        """What residuals are divided by: λ, unless it is zero or above all of S_Y − S_X."""
        size = (
            numeric_fields(penalty).get(main_field(penalty), 0.0)
            if numeric_fields(penalty)
            else 0.0
        )
        return min(size or np.inf, self._force) or self._moments.typical_variance

    def _pull(self, fit: Fit) -> Array:
        pull = Gradient(self._loss, fit._blocks).norms
        weights = self._regulariser(fit.penalty.aligned(self._moments.labels.nodes)).weights
        if weights is None:
            return pull
        cost = weights(*all_pairs(len(pull))).reshape(pull.shape)
        return np.divide(pull, cost, out=np.zeros_like(pull), where=cost > 0)

    def _saturation(self, name: str) -> float:
        if self._force == 0 or (type(self._penalty) is GroupLasso and name == "lam"):
            return self._force * (1 + 1e-12)  # so that rounding cannot leave a block alive
        return super()._saturation(name)

    def _floor(self, name: str) -> float:
        return self.lambda_floor if name == self._swept() else 0.0

    def _require_solution(self, penalty: Penalty, iterate: Blocks | None = None) -> None:
        boundedness.Watch(self, penalty)(iterate)

    def _explain(self, error: UnboundedError, /) -> UnboundedError:
        return boundedness.explained(self, error)
