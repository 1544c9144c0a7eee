"""The joint functional graphical lasso: estimate every group's precision matrix together."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, ClassVar, Self

import numpy as np

from .._checks import choice, listing, quoted
from .._types import Array
from ..data.arrays import as_floats
from ..errors import InputError, UnboundedError
from ..penalties.base import Penalty
from ..penalties.joint import FFGL, FFGL2, FGL
from ..solvers import joint, paper
from ..solvers.blocks import Blocks, Solution, onto_pattern, tile_norms
from .base import Problem
from .bridge import main_field
from .existence import flat_direction
from .fit import Fit
from .moments import Moments


class JFGL(Problem):
    """Minimise Σ_q w_q (tr S_q Θ_q − log det Θ_q) + P(Θ), over positive definite Θ_1, …, Θ_Q.

    The optimality residual is the largest distance from a pair's −gradient to the penalty's
    subdifferential, divided by the mean weight and by the two nodes' standard deviations.
    ``tol`` is 1e-7 by default. `path` sweeps λ2 for the fused penalties, and otherwise λ1.

    Args:
        data: Labelled scores or covariances, of one group or more.
        penalty: `GFGL`, `FFGL`, `FFGL2`, `FGL`, `GGL` or any other `Penalty`.
        weights: "n" for the sample sizes, as in the paper; "equal" for ones; or one number a group.
        groups: Which groups, and in which order.

    >>> import fudge_cvx as fc
    >>> cov = fc.as_covariance({"x": [[1, 0.5], [0.5, 1]], "y": np.eye(2)}, n_samples=50)
    >>> fit = JFGL(cov, fc.GFGL(lam1=5)).solve()
    >>> len(fit.graph("x")), len(fit.graph("y"))
    (1, 0)
    """

    _name = "JFGL"
    _tol = 1e-7
    _max_iter = 5000
    _max_size: ClassVar[dict[str, int]] = {"clarabel": 50, "scs": 120}
    _default_penalty = FFGL(0.0)
    _symmetric = True

    def __init__(
        self,
        data: Any,
        penalty: Penalty,
        weights: str | Sequence[float] = "n",
        *,
        groups: Sequence[Any] | None = None,
    ) -> None:
        if penalty is None:
            raise InputError("JFGL needs a penalty, such as FFGL(lam1=6, lam2=3).")
        super().__init__(data, penalty, groups)
        moments = self._moments
        labels, variances = moments.labels, moments.variances
        self._weighting = (
            weights if isinstance(weights, str) else as_floats(weights, "weights").tolist()
        )
        self._weights = _group_weights(self._weighting, labels.n_samples)
        present = variances.max(axis=0) > 0
        if (dead := ~present.any(axis=1) | (present & ~variances.all(axis=0)).any(axis=1)).any():
            raise InputError(
                f"The nodes {listing(labels.nodes[dead])} are flat in a group, in some or all "
                "components, so their precision is infinite. Drop them, or use FuDGE."
            )
        self._loss = joint.JointLoss(moments.factors, self._weights, present)

    @property
    def weights(self) -> Array:
        """Each group's weight."""
        return self._weights.copy()

    @property
    def _settings(self) -> dict[str, Any]:
        return {"weights": self._weighting}

    @property
    def _force(self) -> float:
        return float(self._weights.max() * self._moments.variances.sum(axis=2).max())

    def _on(self, moments: Moments, penalty: Penalty | None) -> Self:
        return type(self)(moments, penalty or self._penalty, self._weights.tolist())

    def _swept(self) -> str:
        fused = isinstance(self._penalty, FFGL | FFGL2 | FGL) and len(self._weights) > 1
        return "lam2" if fused else main_field(self._penalty)

    def _covariances(self) -> Array:
        return self._loss.covariances(np.arange(self._moments.shape[0]))

    def _declare(self, unit: float) -> tuple[list[Any], Any, list[Any]]:
        import cvxpy as cp

        covariances = unit * self._covariances()
        kept = np.flatnonzero(self._loss.present)
        spread = np.eye(self._loss.present.size)[:, kept]
        matrices, loss = [], 0
        for q, (weight, covariance) in enumerate(zip(self._weights, covariances)):
            theta = cp.Variable((len(kept),) * 2, name=f"theta_{q}", symmetric=True)
            fit = cp.sum(cp.multiply(covariance[np.ix_(kept, kept)], theta)) - cp.log_det(theta)
            loss += weight * (fit - len(kept) * np.log(unit))
            matrices.append(theta if self._loss.present.all() else spread @ theta @ spread.T)
        return matrices, loss, []

    def _tuned(
        self, penalty: Penalty, warm: Blocks | None, tol: float, max_iter: int
    ) -> tuple[Solution, Blocks]:
        self._require_solution(penalty)
        solution = joint.solve(self._loss, self._regulariser(penalty), warm, tol, max_iter)
        return solution, solution.blocks

    def _paper(self, penalty: Penalty, warm: Blocks | None) -> Iterator[Array]:
        covariances = self._covariances()
        # The paper leaves ρ open. This one has the loss's own units.
        rho = self._weights.mean() * self._moments.typical_variance**2
        z = u = np.zeros_like(covariances)
        if warm is not None and np.isfinite(self._loss_value(warm)):
            z = warm.dense(self._moments.shape[0])
            u = -self._gradient(z) / rho
        return paper.admm(covariances, self._weights, self._matrix_prox(penalty), rho, z, u)

    def _gradient(self, precisions: Array) -> Array:
        return self._weights[:, None, None] * (self._covariances() - np.linalg.inv(precisions))

    def _prox_step(self, blocks: Blocks, penalty: Penalty) -> Blocks:
        theta = blocks.dense(self._moments.shape[0])
        step = np.linalg.eigvalsh(theta).min() ** 2 / self._weights.max()
        stepped = self._matrix_prox(penalty)(theta - step * self._gradient(theta), step)
        return Blocks.from_dense(stepped, blocks.size)

    def _loss_value(self, blocks: Blocks) -> float:
        return joint.value(self._loss, blocks)

    def _held_out_loss(self, blocks: Blocks, factors: tuple[Array, ...]) -> float:
        sizes = self._moments.labels.n_samples
        return joint.value(
            joint.JointLoss(factors, sizes / sizes.sum(), self._loss.present), blocks
        )

    def _refit(self, pattern: Blocks) -> Blocks | None:
        pattern = self._working(pattern)
        solution = joint.solve(
            self._loss, onto_pattern(pattern, self._moments.shape[0]), pattern, 1e-3, 100
        )
        return solution.blocks if solution.converged else None

    def _residual(self, blocks: Blocks, penalty: Penalty) -> float:
        outcomes = joint.assess(self._loss, self._regulariser(penalty), blocks)
        return max(np.inf if outcome is None else outcome.residual for outcome in outcomes)

    def _certain(self, blocks: Blocks, penalty: Penalty) -> bool:
        outcomes = joint.assess(self._loss, self._regulariser(penalty), blocks)
        return all(outcome is not None and outcome.converged for outcome in outcomes)

    def _pull(self, fit: Fit) -> Array:
        gradient = self._gradient(self._working(fit._blocks).dense(self._moments.shape[0]))
        parts = (
            [a - b for a, b in combinations(gradient, 2)] if self._swept() == "lam2" else gradient
        )
        return np.max([tile_norms(part, self._moments.shape[1]) for part in parts], axis=0)

    def _require_solution(self, penalty: Penalty, iterate: Blocks | None = None) -> None:
        where = flat_direction(self._loss, penalty, iterate)
        if where is not None:
            (nodes, group), labels = where, self._moments.labels
            whose = "the pooled groups" if group is None else quoted(labels.groups[group])
            way = "a positive lam1, or " if len(nodes) > 1 else ""
            raise UnboundedError(
                f"JFGL has no solution with {penalty!r}: the covariance of {whose} is singular on "
                f"the nodes {listing(labels.nodes[nodes], 5)}, and no penalty stops the precision "
                f"from growing there. Use {way}fewer components."
            )

    def _published(self, blocks: Blocks) -> Blocks:
        present = self._loss.present
        if present.all():
            return blocks
        kept = present[blocks.rows][:, :, None] & present[blocks.cols][:, None, :]
        return blocks._replace(values=blocks.values * kept.reshape(len(kept), -1))

    def _working(self, blocks: Blocks) -> Blocks:
        """Give each absent variable the precision that solves its own, separate problem."""
        present, size = self._loss.present, blocks.size
        if present.all():
            return blocks
        own = (blocks.rows == blocks.cols)[:, None] & ~present[blocks.rows]
        values = self._published(blocks).values
        values[:, :, :: size + 1] += own / self._loss.variance[blocks.rows, None]
        return blocks._replace(values=values)


def _group_weights(weights: Any, n_samples: Array) -> Array:
    if isinstance(weights, str):
        choice("weights", weights, ("n", "equal"))
        return n_samples.astype(float) if weights == "n" else np.ones(len(n_samples))
    values = np.array(weights)
    if values.shape != n_samples.shape or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"weights must be 'n', 'equal' or {len(n_samples)} positive numbers.")
    return values
