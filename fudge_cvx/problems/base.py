"""What FuDGE and JFGL share: one `solve` over four solvers, and warm-started paths."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from .._checks import choice, integer, number
from .._progress import track
from .._types import Array
from ..data.arrays import as_floats
from ..data.covariance import DIMS
from ..errors import ConvergenceWarning, InputError, UnboundedError, warn
from ..penalties.base import Penalty, has_prox
from ..solvers.blocks import Blocks, Regulariser, Solution, all_pairs, to_blocks, to_matrices
from ..solvers.paper import MatrixProx
from . import grids, reference
from .bridge import main_field, penalty_value, regulariser, varied
from .fit import Fit
from .moments import Moments
from .path import Path


class Problem(ABC):
    """A loss on labelled data, with a penalty. See `FuDGE` and `JFGL`."""

    _name: ClassVar[str]
    _tol: ClassVar[float]
    _max_iter: ClassVar[int]
    _max_size: ClassVar[dict[str, int]]
    _symmetric: bool
    _weights: Array = np.ones(1)  # of each matrix in the loss
    _default_penalty: ClassVar[Penalty]

    def __init__(self, data: Any, penalty: Penalty | None, groups: Sequence[Any] | None) -> None:
        self._data = data  # resampling goes back to the samples
        self._moments = data if isinstance(data, Moments) else Moments.of(data, groups)
        self._set_penalty(penalty)

    @property
    def penalty(self) -> Penalty | None:
        """The penalty, as it was given."""
        return self._given

    def with_penalty(self, penalty: Penalty | None = None, /, **changes: Any) -> Self:
        """The same data with another penalty, or with some of its fields changed."""
        other = copy.copy(self)
        for name in ("lambda_max", "lambda_floor"):
            vars(other).pop(name, None)
        penalty = penalty or self._given or self._default_penalty
        other._set_penalty(varied(penalty, **changes) if changes else penalty)
        return other

    def solve(
        self,
        solver: str | None = None,
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        threshold: float = 0.0,
        max_size: int | None = None,
    ) -> Fit:
        """Solve the problem.

        Args:
            solver: "tuned", "paper" (the paper's algorithm), or "clarabel" or "scs" through CVXPY.
                By default "tuned", or "scs" if the penalty has no prox.
            tol: The largest optimality residual that counts as converged. The CVXPY solvers run
                at their own tightest tolerance, and are held to this or 1e-4, whichever is larger.
            max_iter: When to give up, with a `ConvergenceWarning`.
            threshold: A pair is an edge if a block's norm exceeds this.
            max_size: The largest pM to hand to CVXPY. By default, a few minutes' work.

        Raises:
            UnboundedError: If the problem has no solution.
        """
        if self._given is None:
            raise InputError("solve needs a penalty, such as GroupLasso(lam=0.3). Or use path().")
        threshold = number("threshold", threshold)
        (fit,) = self._explained(self._walk([self._given], solver, tol, max_iter, max_size))
        return fit.with_threshold(threshold)

    def path(
        self,
        *,
        over: str | None = None,
        n_values: int = 20,
        solver: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        progress: bool | None = None,
        **grid: Iterable[float],
    ) -> Path:
        """Solve for many values of one field of the penalty, each from the solution before.

        Give the values by name, as in ``path(lam=[0.5, 0.4])``. Otherwise ``n_values`` of the
        field ``over`` are laid out geometrically, from where the solution stops changing down to
        just above the floor, or to a fiftieth. That grid ends early once a graph has over 1,000
        edges and a quarter of all pairs. ``progress`` forces a bar on or off. The rest is as for
        `solve`.
        """
        if len(grid) > 1 or (grid and over):
            raise InputError("A path varies one field. Give its values, or name it with over=.")
        floor = None
        if grid:
            ((name, given),) = grid.items()
            values = np.atleast_1d(as_floats(given, name))
            if values.ndim != 1 or not len(values):
                raise InputError(f"{name} must be a non-empty sequence of numbers.")
        else:
            name = over or self._swept()
            values, floor = grids.default_grid(self, name, integer("n_values", n_values, 2))
        penalties = [
            varied(self._given or self._default_penalty, **{name: float(v)}) for v in values
        ]
        fits = self._explained(self._walk(penalties, solver, tol, max_iter))
        if not grid:
            fits = grids.until_dense(fits)
        return Path(list(track(fits, "Path", len(values), progress)), name, floor, self._pull)

    def to_cvxpy(self, max_size: int | None = None) -> Any:
        """The problem as a ``cvxpy.Problem``, to read, change and solve.

        Its variables are named "delta", or "theta_0", "theta_1" and so on. Each λ is a Parameter.
        """
        from . import conic

        self._require_small("scs", max_size)
        matrices, loss, constraints = self._declare(1.0)
        n_nodes, size = self._moments.shape
        blocks = [conic.as_blocks(matrix, size) for matrix in matrices]
        term = conic.parametrised_term(self._penalty, blocks, conic.every_pair(n_nodes))
        return conic.cp.Problem(conic.cp.Minimize(loss + term), constraints)

    def objective(self, candidate: Any) -> float:
        """The objective at a `Fit`, or at your own Δ or precisions, labelled or as matrices."""
        return self._objective(self._as_blocks(candidate), self._penalty)

    def kkt_residual(self, candidate: Any) -> float:
        """The optimality residual at anything that `objective` takes."""
        return self._residual(self._as_blocks(candidate), self._penalty)

    @cached_property
    def lambda_max(self) -> float:
        """The smallest value of the field that `path` varies past which the solution is constant.

        For FuDGE's group lasso, that is where Δ becomes zero.
        """
        return self._saturation(self._swept())

    def __repr__(self) -> str:
        n_nodes, size = self._moments.shape
        groups = self._moments.labels.groups.tolist()
        return f"{self._name}({n_nodes} nodes × {size} components, {groups}, {self._given!r})"

    # What each problem supplies. Penalties here are aligned with the nodes.

    @abstractmethod
    def _tuned(
        self, penalty: Penalty, warm: Any, tol: float, max_iter: int
    ) -> tuple[Solution, Any]:
        """The solution, and a warm start for the next."""

    @abstractmethod
    def _paper(self, penalty: Penalty, warm: Blocks | None) -> Iterator[Array]:
        """The paper's iterates, as (Q, pM, pM)."""

    @abstractmethod
    def _declare(self, unit: float) -> tuple[list[Any], Any, list[Any]]:
        """The CVXPY matrices, in multiples of ``unit``, with the loss and the constraints."""

    @abstractmethod
    def _loss_value(self, blocks: Blocks) -> float: ...

    @abstractmethod
    def _held_out_loss(self, blocks: Blocks, factors: tuple[Array, ...]) -> float:
        """The loss on other covariances."""

    @abstractmethod
    def _refit(self, pattern: Blocks) -> Blocks | None:
        """The unpenalised solution with the pattern's zeros and ties, if one is soon found."""

    @abstractmethod
    def _residual(self, blocks: Blocks, penalty: Penalty) -> float: ...

    @abstractmethod
    def _prox_step(self, blocks: Blocks, penalty: Penalty) -> Blocks:
        """One safe proximal gradient step."""

    @abstractmethod
    def _require_solution(self, penalty: Penalty, iterate: Blocks | None = None) -> None:
        """Raise `UnboundedError` if there is certainly none. A stalled iterate is a clue."""

    @abstractmethod
    def _pull(self, fit: Fit) -> Array:
        """How hard the gradient pulls each pair towards being an edge."""

    @abstractmethod
    def _on(self, moments: Moments, penalty: Penalty | None) -> Self:
        """A problem with the same settings, on other data."""

    @property
    @abstractmethod
    def _settings(self) -> dict[str, Any]: ...

    @property
    @abstractmethod
    def _force(self) -> float:
        """The size of the gradient's largest block: a first guess at `lambda_max`."""

    def _swept(self) -> str:
        return main_field(self._penalty)

    def _saturation(self, name: str) -> float:
        return grids.saturation(self, name)

    def _floor(self, name: str) -> float:
        return 0.0

    def _explain(self, error: UnboundedError, /) -> UnboundedError:
        return error

    def _certain(self, blocks: Blocks, penalty: Penalty) -> bool:
        """Whether a point with a small residual is sure to lie near a solution."""
        return True

    def _published(self, blocks: Blocks) -> Blocks:
        return blocks

    def _working(self, blocks: Blocks) -> Blocks:
        """The inverse of `_published`."""
        return blocks

    # The shared machinery.

    def _set_penalty(self, penalty: Penalty | None) -> None:
        if penalty is not None and not isinstance(penalty, Penalty):
            raise InputError(f"Expected a Penalty, such as GroupLasso(lam=0.3), not {penalty!r}.")
        self._given = penalty
        self._penalty = (penalty or self._default_penalty).aligned(self._moments.labels.nodes)

    def _regulariser(self, penalty: Penalty) -> Regulariser:
        return regulariser(penalty, self._moments.shape[0], self._symmetric)

    def _matrix_prox(self, penalty: Penalty) -> MatrixProx:
        n_nodes, size = self._moments.shape
        prox, pairs = self._regulariser(penalty).prox, all_pairs(n_nodes)

        def tidy(stack: Array) -> Array:
            return (stack + stack.mT) / 2 if self._symmetric else stack

        def apply(matrices: Array, step: float) -> Array:
            stack = tidy(matrices.reshape(-1, *matrices.shape[-2:]))
            out = prox(to_blocks(stack, size), np.full((n_nodes**2, 1), step), *pairs)
            return tidy(to_matrices(out)).reshape(matrices.shape)

        return apply

    def _objective(self, blocks: Blocks, penalty: Penalty) -> float:
        return self._loss_value(blocks) + penalty_value(
            penalty, self._published(blocks), self._moments.shape[0]
        )

    def _explained(self, fits: Iterator[Fit]) -> Iterator[Fit]:
        """The fits as the user gets them: with a warning or a full error where one fails."""
        try:
            for fit in fits:
                if not fit.converged:
                    warn(
                        f"The {fit.settings['solver']} solver stopped after {fit.n_iter} steps "
                        f"at a residual of {fit.kkt_residual:.1e}, short of a solution for "
                        f"{fit.penalty!r}. Raise max_iter or the penalty.",
                        ConvergenceWarning,
                    )
                yield fit
        except UnboundedError as error:
            raise self._explain(error) from None

    def _walk(
        self,
        penalties: Iterable[Penalty],
        solver: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        max_size: int | None = None,
    ) -> Iterator[Fit]:
        """Fits for each penalty in turn, warm-started, and made only when asked for."""
        solver = self._pick_solver(solver, max_size)
        tol = self._tol if tol is None else number("tol", tol, strict=True)
        max_iter = None if max_iter is None else integer("max_iter", max_iter)
        warm = None
        for given in penalties:
            penalty = given.aligned(self._moments.labels.nodes)
            if solver == "tuned":
                solution, warm = self._tuned(penalty, warm, tol, max_iter or self._max_iter)
            elif solver == "paper":
                solution = reference.solve_as_paper(
                    self, penalty, warm, tol, max_iter or 10 * self._max_iter
                )
                warm = solution.blocks
            else:
                solution = reference.solve_conic(self, penalty, solver, tol, max_iter)
            if not solution.converged:
                self._require_solution(penalty, solution.blocks)
            yield Fit(
                self._published(solution.blocks),
                self._moments.labels,
                self._name,
                given,
                self._objective(solution.blocks, penalty),
                float(solution.residual),
                bool(solution.converged),
                int(solution.n_iter),
                {**self._settings, "solver": solver, "tol": tol},
            )

    def _pick_solver(self, solver: str | None, max_size: int | None) -> str:
        choice("solver", solver, (None, "tuned", "paper", "clarabel", "scs"))
        solver = solver or ("tuned" if has_prox(self._penalty) else "scs")
        if solver in self._max_size:
            self._require_small(solver, max_size)
        elif not has_prox(self._penalty):
            raise InputError(
                f"The {solver} solver needs {type(self._penalty).__name__}.prox(blocks, step, "
                "pairs). Add that method, or use solver='scs'."
            )
        return solver

    def _require_small(self, solver: str, max_size: int | None) -> None:
        size = self._moments.labels.present.size
        limit = self._max_size[solver] if max_size is None else integer("max_size", max_size)
        if size > limit:
            way = "Use the tuned solver"
            if not has_prox(self._penalty):
                way = f"Add {type(self._penalty).__name__}.prox(blocks, step, pairs) to solve it"
            raise InputError(
                f"This problem has pM = {size}, too large for CVXPY's limit of {limit}: it could "
                f"take hours. {way}, or raise max_size."
            )

    def _as_blocks(self, candidate: Any) -> Blocks:
        labels, (_, size) = self._moments.labels, self._moments.shape
        if isinstance(candidate, Fit):
            if candidate.problem == self._name and np.array_equal(
                candidate._labels.nodes, labels.nodes
            ):
                return self._working(candidate._blocks)
            candidate = candidate.delta if self._name == "FuDGE" else candidate.precision
        if isinstance(candidate, xr.DataArray):
            candidate = candidate.sel(node=labels.nodes, node_2=labels.nodes).transpose(
                ..., *DIMS[1:]
            )
        width, count = labels.present.size, 1 if self._name == "FuDGE" else len(labels.groups)
        values = as_floats(candidate, "The candidate")
        if values.size != count * width**2 or not np.isfinite(values).all():
            raise InputError(
                f"Expected {count} finite {width} × {width} matrices, not {values.shape}."
            )
        return self._working(Blocks.from_dense(values.reshape(count, width, width), size).nonzero())
