"""`verify`: check a penalty's prox and a tuned solution against CVXPY."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ._checks import generator, integer, number
from ._display import Summarised
from ._types import Array, Indices
from .errors import InputError, UnboundedError, VerificationError
from .penalties.base import Expression, Pairs, Penalty, has_prox
from .penalties.thresholds import shrink
from .problems import conic
from .problems.base import Problem
from .problems.bridge import regulariser
from .problems.fit import Fit
from .problems.fudge import FuDGE
from .problems.reference import conic_point
from .solvers.blocks import all_pairs, norms

_SOLVE_TOL = 1e-9
_PROX_TOL = 1e-5
# Clarabel stops at a small gap, which bounds only the square of its distance from the solution.
_DISTANCE_TOL = {"scs": 1e-6, "clarabel": 1e-3}


class Check(NamedTuple):
    """One row of a `Report`. It passes if the gap is within the tolerance."""

    check: str
    gap: float
    tolerance: float


@dataclass(frozen=True, eq=False, repr=False)
class Report(Summarised):
    """The result of `verify`. It is true if every check passed, so it can be asserted."""

    subject: str
    _checks: tuple[Check, ...]
    notes: tuple[str, ...]
    _most_rows = 30

    @property
    def table(self) -> pd.DataFrame:
        """One row a check: check, gap, tolerance, ok."""
        table = pd.DataFrame(self._checks)
        return table.assign(ok=table["gap"] <= table["tolerance"])

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return bool(self.table["ok"].all())

    def __bool__(self) -> bool:
        return self.ok

    def raise_if_failed(self) -> None:
        """Raise `VerificationError`, an ``AssertionError``, unless every check passed."""
        if not self.ok:
            raise VerificationError(repr(self))

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        table = self.table
        table["ok"] = np.where(table["ok"], "ok", "FAILED")
        table["gap"] = table["gap"].map("{:.1e}".format)
        title = f"{'Verified' if self.ok else 'FAILED'}: {self.subject}"
        return [title, *self.notes], table.rename(columns={"ok": "result"})


def verify(
    problem: Problem, *, tol: float = 1e-6, max_size: int | None = None, seed: int | None = 0
) -> Report:
    """Check that a problem's tuned solution is the solution of its CVXPY declaration.

    The checks are: that the expression is convex; the prox against CVXPY's prox of the expression,
    on points from well inside to far outside each threshold; the optimality residual; and the
    objective, the distance and the support against Clarabel's and SCS's.

    Args:
        problem: A `FuDGE` or `JFGL` with a penalty.
        tol: For the residual and the relative gaps in the objective.
        max_size: Above this pM (by default 40 for FuDGE and 24 for JFGL), the solvers are compared
            on the most active nodes only, and the report says so.
        seed: For the prox's test points.

    >>> import fudge_cvx as fc
    >>> cov = fc.as_covariance({"x": [[1, 0.5], [0.5, 1]], "y": np.eye(2)}, n_samples=50)
    >>> fc.verify(fc.FuDGE(cov, fc.GroupLasso(0.1))).ok
    True
    """
    if not isinstance(problem, Problem) or problem.penalty is None:
        raise InputError("verify takes a problem with a penalty: FuDGE(scores, GroupLasso(0.3)).")
    default = 40 if isinstance(problem, FuDGE) else 24
    limit = default if max_size is None else integer("max_size", max_size)
    notes: list[str] = []
    checks = tuple(_checks(problem, number("tol", tol, strict=True), limit, generator(seed), notes))
    return Report(repr(problem), checks, tuple(notes))


def _checks(
    problem: Problem, tol: float, limit: int, rng: np.random.Generator, notes: list[str]
) -> Iterator[Check]:
    n_nodes, size = problem._moments.shape
    count = min(n_nodes, max(limit // size, 2))
    small = _on_nodes(problem, np.arange(count))
    try:
        small.to_cvxpy(max_size=count * size)
    except InputError as error:
        notes.append(str(error))
        yield Check("expression is convex", 1, 0)
        return
    yield Check("expression is convex", 0, 0)
    if has_prox(small._penalty):
        try:
            failed = False
            for check in _prox_checks(small, rng):
                failed |= not check.gap <= check.tolerance
                yield check
        except Exception as error:  # a broken prox is a finding
            notes.append(f"The prox raised {type(error).__name__}: {error}")
            yield Check("prox runs", 1, 0)
            return
        if failed:
            notes.append("The prox, or a promise about it, does not match the expression.")
            return
        fit = _solved(problem)
        yield Check("optimality residual", fit.kkt_residual, tol)
        if count < n_nodes:
            small = _on_nodes(problem, _most_active(fit, count))
    else:
        notes.append("The penalty has no prox, so SCS stands in for the tuned solver.")
    if count < n_nodes:
        notes.append(
            f"Too large for CVXPY: solvers compared on a subset, {count} of {n_nodes} nodes."
        )
    if count < n_nodes or not has_prox(small._penalty):
        fit = _solved(small)
    if not len(fit._edge_keys()):
        notes.append("The solution has no edges, so the comparison says little. Try a smaller λ.")
    for solver in ("clarabel", "scs") if has_prox(small._penalty) else ("clarabel",):
        yield from _agreement(small, fit, solver, tol)


def _solved(problem: Problem) -> Fit:
    size = problem._moments.labels.present.size
    try:
        return next(problem._walk([problem._penalty], tol=_SOLVE_TOL, max_size=size))
    except UnboundedError as error:
        raise problem._explain(error) from None


def _prox_checks(problem: Problem, rng: np.random.Generator) -> Iterator[Check]:
    penalty, (n_nodes, size) = problem._penalty, problem._moments.shape
    pairs, n_groups = Pairs(*all_pairs(n_nodes)), len(problem._weights)
    unit = 1 / problem._moments.typical_variance
    gaps: dict[str, list[float]] = {}
    for reach in (0.2, 1.0, 5.0):
        points = unit * _test_points((n_groups, len(pairs), size * size), rng)
        # Steps that would shrink a typical block by ``reach`` times its size.
        allowed = penalty.prox(points.copy(), np.full((len(pairs), 1), 1e-9 * unit**2), pairs)
        slope = penalty.value(allowed, pairs) / (np.linalg.norm(allowed, axis=2).sum() or 1.0)
        step = reach * unit / (slope if 0 < slope < np.inf else 1 / unit)
        steps = step * np.exp(rng.uniform(-0.7, 0.7, (len(pairs) if penalty.separable else 1, 1)))
        steps = np.broadcast_to(steps, (len(pairs), 1))
        own = regulariser(penalty, n_nodes, symmetric=False)
        got, wanted = (
            own.prox(points, steps, pairs.row, pairs.col),
            conic.conic_prox(penalty, points, steps, pairs),
        )
        found = {"prox against CVXPY's": got - wanted}
        if penalty.separable:
            some = np.sort(rng.permutation(len(pairs))[: len(pairs) // 3 + 1])
            part = own.prox(points[:, some], steps[some], pairs.row[some], pairs.col[some])
            found["prox on a subset of pairs"] = part - got[:, some]
        if own.weights is not None:
            weights = own.weights(pairs.row, pairs.col)[:, None]
            found["norm_weights against CVXPY's prox"] = shrink(points, steps * weights) - wanted
        for name, difference in found.items():
            gaps.setdefault(name, []).append(np.abs(difference).max() / (reach * unit))
    return (Check(name, float(np.max(values)), _PROX_TOL) for name, values in gaps.items())


def _test_points(shape: tuple[int, int, int], rng: np.random.Generator) -> Array:
    """Blocks of widely varying size, with groups from nearly tied to unrelated, and some zeros."""
    n_groups, n_pairs, n_entries = shape
    apart = 10 ** rng.uniform(-1.5, 0.5, (n_groups, n_pairs, 1))
    points = rng.normal(size=shape[1:]) + apart * rng.normal(size=shape)
    points *= 10 ** rng.uniform(-1, 0.7, (n_pairs, 1)) / np.sqrt(n_entries)
    return points * (rng.random((n_groups, n_pairs, 1)) > 0.05)


def _agreement(problem: Problem, fit: Fit, solver: str, tol: float) -> Iterator[Check]:
    n_nodes, _ = problem._moments.shape
    try:
        point, _, objective = conic_point(problem, problem._penalty, solver)
    except ArithmeticError:
        yield Check(f"{solver} finds a solution", 1, 0)
        return
    yield Check(
        f"objective against {solver}", abs(fit.objective - objective) / max(abs(objective), 1), tol
    )
    ours = fit._blocks.including(*all_pairs(n_nodes), n_nodes).values
    theirs = problem._published(point).values
    scale = max(float(np.linalg.norm(ours)), 1 / problem._moments.typical_variance)
    limit = max(_DISTANCE_TOL[solver], tol)
    yield Check(f"distance from {solver}", float(np.linalg.norm(ours - theirs) / scale), limit)
    # A conic solver has no exact zeros, so only its clearly zero and clearly non-zero blocks count.
    mine, other = norms(ours) / scale, norms(theirs) / scale
    differing = ((mine == 0) & (other > limit / 10)) | (
        (mine > limit / 10) & (other < limit / 1000)
    )
    yield Check(f"blocks whose support differs from {solver}", float(differing.sum()), 0)


def _most_active(fit: Fit, count: int) -> Indices:
    """The ends of the strongest edges, and then other nodes."""
    ends = [
        fit.nodes.index(node) for pair in fit.edges.head(count**2).values[:, :2] for node in pair
    ]
    return np.sort(pd.unique(np.array([*ends, *range(count)]))[:count])


def _on_nodes(problem: Problem, nodes: Indices) -> Problem:
    if len(nodes) == problem._moments.shape[0]:
        return problem
    penalty = problem.penalty
    if problem._penalty.separable:
        kind = _RenumberedWithProx if has_prox(problem._penalty) else _Renumbered
        penalty = kind(problem._penalty, nodes)
    return problem._on(problem._moments.on_nodes(nodes), penalty)


@dataclass(frozen=True, eq=False)
class _Renumbered(Penalty):
    """A penalty on some of its nodes, which it goes on knowing by their old numbers."""

    whole: Penalty
    nodes: Indices

    def _old(self, pairs: Pairs) -> Pairs:
        return Pairs(self.nodes[pairs.row], self.nodes[pairs.col])

    def expression(self, blocks: list[Expression], pairs: Pairs) -> Expression:
        return self.whole.expression(blocks, self._old(pairs))


class _RenumberedWithProx(_Renumbered):
    def prox(self, blocks: Array, step: Array, pairs: Pairs) -> Array:
        return self.whole.prox(blocks, step, self._old(pairs))

    def norm_weights(self, pairs: Pairs) -> Array | None:
        return self.whole.norm_weights(self._old(pairs))
