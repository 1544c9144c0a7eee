"""Whether a FuDGE problem has a solution, and the floor below which it has none."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._display import brief
from .._memory import require_memory
from .._progress import track
from .._types import Array, Indices
from ..errors import ConvergenceWarning, InputError, UnboundedError, warn
from ..penalties.base import Pairs, Penalty, has_prox
from ..solvers.blocks import Blocks, Regulariser, all_pairs, norms
from ..solvers.floor import brackets
from ..solvers.quadratic import Quadratic
from .bridge import main_field, varied

if TYPE_CHECKING:
    from .fudge import FuDGE

_PRECISION = 0.005
# Past this pM, a stalled solve looks for a ray among its strongest nodes only.
_WIDEST = 2000
_WAYS_OUT = "Use a larger λ, a ridge, or fewer components."


class Watch:
    """Called when a solver stalls. It raises if the problem is unbounded, and decides only once."""

    def __init__(self, problem: "FuDGE", penalty: Penalty) -> None:
        self._problem, self._penalty, self._bounded = problem, penalty, False

    def __call__(self, iterate: Blocks | None) -> None:
        if self._bounded:
            return
        loss = self._problem._loss
        if iterate is None or loss.n_nodes * loss.size <= _WIDEST or not self._penalty.separable:
            self._bounded = _is_bounded(_brackets(self._problem, self._penalty))
            unbounded = not self._bounded
        else:
            unbounded = not _is_bounded(self._among_strongest(iterate))
        if unbounded:
            raise UnboundedError(f"FuDGE has no solution with {brief(self._penalty)}.")

    def _among_strongest(self, iterate: Blocks) -> Iterator[tuple[float, float]]:
        """A ray on some of the nodes is a ray of the whole problem."""
        loss, whole = self._problem._loss, self._problem._regulariser(self._penalty)
        length = norms(iterate.values) ** 2
        mass = np.bincount(np.r_[iterate.rows, iterate.cols], np.r_[length, length], loss.n_nodes)
        nodes = np.sort(np.argsort(-mass)[: max(_WIDEST // loss.size, 1)])

        def prox(values: Array, step: Array, rows: Indices, cols: Indices) -> Array:
            return whole.prox(values, step, nodes[rows], nodes[cols])

        weights = whole.weights
        part = Regulariser(prox, True, weights and (lambda j, k: weights(nodes[j], nodes[k])))
        return brackets(
            Quadratic(loss.left[nodes], loss.right[nodes], loss.ridge, loss.symmetric), part
        )


def floor_of(problem: "FuDGE", penalty: Penalty) -> float:
    if problem.ridge > 0:
        return 0.0
    _require_room(problem)
    if problem._force == 0:
        return 0.0
    name = main_field(penalty)

    def at(value: float) -> Penalty:
        return varied(penalty, **{name: value})

    if _is_proportional(problem, at(problem._force), at(2 * problem._force)):
        lower = upper = np.inf
        for lower, upper in track(_brackets(problem, at(problem._force)), "Floor", None, None):
            if upper <= lower * (1 + _PRECISION):
                break
            if lower == 0 and upper < 1e-3:  # forbidden blocks leave no ray
                return 0.0
            if lower > 1e3 and np.isinf(upper):  # the ray lies on unpenalised blocks
                return np.inf
        else:
            span = f"{problem._force * lower:.4g} and {problem._force * upper:.4g}"
            warn(f"The floor is only known to lie between {span}.", ConvergenceWarning)
        return float(problem._force * upper)
    low, high = 0.0, problem._force
    for _ in range(20):
        if _is_bounded(_brackets(problem, at(high))):
            break
        low, high = high, 4 * high
    else:
        return np.inf
    while high > low * (1 + _PRECISION):
        if high < 1e-4 * problem._force:
            return 0.0
        middle = (low + high) / 2
        low, high = (low, middle) if _is_bounded(_brackets(problem, at(middle))) else (middle, high)
    return high


def explained(problem: "FuDGE", error: UnboundedError) -> UnboundedError:
    """The error with the floor and the ways out."""
    cause = "A covariance is singular, and the objective falls for ever along its null space"
    loss = problem._loss
    try:
        with warnings.catch_warnings(action="error", category=ConvergenceWarning):
            floor = problem.lambda_floor if loss.n_nodes * loss.size <= _WIDEST else None
    except (InputError, ConvergenceWarning):  # an unknown floor must not hide the error
        floor = None
    if floor is None:
        return UnboundedError(f"{error} {cause}. {_WAYS_OUT}")
    if np.isinf(floor):
        return UnboundedError(
            f"{error} {cause} at any λ. Penalise more blocks, or add a ridge.", floor
        )
    return UnboundedError(f"{error} {cause} for λ below the floor, {floor:.4g}. {_WAYS_OUT}", floor)


def _is_bounded(bounds: Iterator[tuple[float, float]]) -> bool:
    """Too near the floor to tell counts as bounded: the solver then says if it converged."""
    for lower, upper in bounds:
        if lower > 1 or upper <= 1:
            return upper <= 1
    return True


def _brackets(problem: "FuDGE", penalty: Penalty) -> Iterator[tuple[float, float]]:
    if not has_prox(penalty):
        factor = _by_cvxpy(problem, penalty)
        return iter([(factor, factor)])
    _require_room(problem)
    return brackets(problem._loss, problem._regulariser(penalty))


def _require_room(problem: "FuDGE") -> None:
    width = problem._moments.labels.present.size
    require_memory(
        80 * width**2, f"The floor at pM = {width:,}", "Give λ yourself, or add a ridge."
    )


def _by_cvxpy(problem: "FuDGE", penalty: Penalty) -> float:
    """max ⟨C, D⟩ over rays with P(D) ≤ 1. That decides for norms; the solve does for others."""
    from . import conic

    loss, cp = problem._loss, conic.cp
    pairs, unit = conic.every_pair(loss.n_nodes), 1 / problem._moments.typical_variance
    full_rank = all(np.linalg.matrix_rank(f) == len(f) for f in (loss.a_t, loss.b_t))
    if loss.ridge or full_rank or not conic.is_homogeneous(penalty, 1, loss.size**2, pairs, unit):
        return 0.0
    problem._require_small("scs", None)
    ray = cp.Variable(loss.linear.shape, symmetric=loss.symmetric)
    half = cp.Variable(loss.a_t.T.shape)
    term = conic.penalty_term(penalty, [conic.as_blocks(ray, loss.size)], pairs, unit)
    constraints = [
        half == np.sqrt(unit) * loss.a_t.T @ ray,
        np.sqrt(unit) * half @ loss.b_t == 0,
        term <= 1,
    ]
    search = cp.Problem(cp.Maximize(cp.sum(cp.multiply(unit * loss.linear, ray))), constraints)
    conic.run(search, "scs")
    return max(float(search.value or 0.0), 0.0)


def _is_proportional(problem: "FuDGE", once: Penalty, twice: Penalty) -> bool:
    """Whether doubling the main field doubles the penalty."""
    pairs = Pairs(*all_pairs(problem._loss.n_nodes))
    point = np.random.default_rng(0).normal(size=(1, len(pairs), problem._loss.size**2))
    point /= problem._moments.typical_variance
    return bool(
        np.isclose(2 * once.value(point, pairs), twice.value(point, pairs), rtol=1e-9, atol=0)
    )
