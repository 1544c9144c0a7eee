"""Whether a FuDGE problem has a solution, and the floor below which it has none."""

from collections.abc import Iterator

import numpy as np

from .._display import brief
from .._memory import require_memory
from .._progress import track
from .._types import Array, Indices
from ..errors import ConvergenceWarning, InputError, UnboundedError, warn
from ..penalties.base import every_pair
from ..penalties.bound import BoundPenalty
from ..penalties.forms import is_proportional
from ..solvers.blocks import Blocks, Regulariser, norms
from ..solvers.quadratic import floor, sparse_floor
from ..solvers.quadratic.loss import Quadratic

Brackets = Iterator[tuple[float, float]]

_PRECISION = 0.005
# Past this pM, a stalled solve looks for a ray among its strongest nodes only.
WIDEST = 2000
_WIDEST_CONE = 200


class Watch:
    """Called when a solver stalls. It raises if the problem is unbounded, and decides only once."""

    def __init__(self, loss: Quadratic, penalty: BoundPenalty) -> None:
        self._loss, self._penalty, self._bounded = loss, penalty, False

    def __call__(self, iterate: Blocks | None) -> None:
        width, penalty = self._loss.n_nodes * self._loss.size, self._penalty
        if self._bounded or (penalty.method == "cone" and width > _WIDEST_CONE):
            return
        if iterate is None or width <= WIDEST or not (penalty.separable and penalty.exact):
            self._bounded = _is_bounded(_brackets(self._loss, penalty))
            unbounded = not self._bounded
        else:
            unbounded = not _is_bounded(self._among_strongest(iterate))
        if unbounded:
            raise UnboundedError(f"FuDGE has no solution with {brief(penalty.penalty)}.")

    def _among_strongest(self, iterate: Blocks) -> Brackets:
        """A ray on some of the nodes is a ray of the whole problem."""
        loss, whole = self._loss, self._penalty.regulariser
        length = norms(iterate.values) ** 2
        mass = np.bincount(np.r_[iterate.rows, iterate.cols], np.r_[length, length], loss.n_nodes)
        nodes = np.sort(np.argsort(-mass)[: max(WIDEST // loss.size, 1)])

        def prox(values: Array, step: Array, rows: Indices, cols: Indices) -> Array:
            return whole.prox(values, step, nodes[rows], nodes[cols])

        weights = whole.weights
        part = Regulariser(prox, True, weights and (lambda j, k: weights(nodes[j], nodes[k])))
        return floor.brackets(
            Quadratic(loss.left[nodes], loss.right[nodes], loss.ridge, loss.symmetric), part
        )


def floor_of(loss: Quadratic, penalty: BoundPenalty, name: str, force: float) -> float:
    """The smallest value of the field with a solution. ``force`` is its rough scale."""
    if force == 0 or loss.is_strongly_convex:
        return 0.0

    def at(value: float) -> Brackets:
        return _brackets(loss, penalty.varied(**{name: value}))

    if is_proportional(penalty, name, force):
        lower = upper = np.inf
        for lower, upper in track(at(force), "Floor", None, None):
            if upper <= lower * (1 + _PRECISION):
                break
            if lower == 0 and upper < 5e-3:  # forbidden blocks leave no ray
                return 0.0
            if lower > 1e3 and np.isinf(upper):  # the ray lies on unpenalised blocks
                return np.inf
        else:
            span = f"{force * lower:.4g} and {force * upper:.4g}"
            warn(f"The floor is only known to lie between {span}.", ConvergenceWarning)
        return float(force * upper)
    low, high = 0.0, force
    for _ in range(20):
        if _is_bounded(at(high)):
            break
        low, high = high, 4 * high
    else:
        return np.inf
    while high > low * (1 + _PRECISION):
        if high < 1e-4 * force:
            return 0.0
        middle = (low + high) / 2
        low, high = (low, middle) if _is_bounded(at(middle)) else (middle, high)
    return high


def _is_bounded(bounds: Brackets) -> bool:
    """Too near the floor to tell counts as bounded: the solver then says if it converged."""
    for lower, upper in bounds:
        if lower > 1 or upper <= 1:
            return upper <= 1
    return True


def _brackets(loss: Quadratic, penalty: BoundPenalty) -> Brackets:
    """Ever tighter bounds on the factor by which the penalty must grow to give a solution."""
    if loss.is_strongly_convex:
        yield 0.0, 0.0
        return
    if penalty.exact and sparse_floor.applies(loss, penalty.regulariser):
        yield from sparse_floor.brackets(loss, penalty.regulariser)
    width = loss.n_nodes * loss.size
    require_memory(80 * width**2, f"The floor at pM = {width:,}", "Give λ, or add a ridge.")
    if penalty.exact:
        yield from floor.brackets(loss, penalty.regulariser)
    elif penalty.method == "splitting":
        yield from floor.brackets_by_splitting(loss, penalty.derived.splitting(recession=True))
    else:
        yield (_by_cvxpy(loss, penalty),) * 2


def _by_cvxpy(loss: Quadratic, penalty: BoundPenalty) -> float:
    """max ⟨C, D⟩ over rays with P(tD) / t ≤ 1, for a t far beyond the data's scale."""
    import cvxpy as cp

    from .. import modelling
    from ..penalties.conic import convex_parts

    if len(loss.a_t) > _WIDEST_CONE:
        raise InputError(f"The floor of {penalty.name} is not known at this size. Give λ yourself.")
    unit = penalty.space.unit
    ray, half = (
        cp.Variable(loss.linear.shape, symmetric=loss.symmetric),
        cp.Variable(loss.a_t.T.shape),
    )
    blocks = [modelling.as_blocks(ray, loss.size)]
    cost, constraints = convex_parts(penalty.penalty, blocks, every_pair(loss.n_nodes))
    scale, (cost,), constraints = modelling.in_units([cost], constraints, 1e6 * unit)
    constraints += [half == np.sqrt(unit) * loss.a_t.T @ ray, np.sqrt(unit) * half @ loss.b_t == 0]
    slope = cp.sum(cp.multiply(unit * loss.linear, ray))
    search = cp.Problem(cp.Maximize(slope), [*constraints, cost <= 1])
    modelling.run(search, "scs", 20_000, eps_abs=1e-7, eps_rel=1e-7)
    factor = max(float(search.value or 0.0), 0.0) * 1e6 / scale
    return factor if factor > 1e-3 else 0.0
