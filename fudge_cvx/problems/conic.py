"""What the CVXPY declarations share: blocks of a variable, the penalty's term, and the solvers."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from .._types import Array
from ..errors import InputError
from ..penalties.base import Expression, Pairs, Penalty
from ..solvers.blocks import all_pairs, mirror_order, to_blocks, transposed
from .bridge import numeric_fields

_SETTINGS: dict[str, dict[str, Any]] = {
    "clarabel": {
        "tol_gap_abs": 1e-12,
        "tol_gap_rel": 1e-12,
        "tol_feas": 1e-12,
        "max_step_fraction": 0.9,
    },
    "scs": {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iters": 100_000},
}


def run(problem: cp.Problem, solver: str, max_iter: int | None = None) -> str:
    """Solve at a tight tolerance, and return the status for the caller to judge."""
    settings = dict(_SETTINGS[solver])
    if max_iter is not None:
        settings["max_iters" if solver == "scs" else "max_iter"] = max_iter
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver=solver.upper(), **settings)
        except cp.SolverError:
            return "solver_error"
    return str(problem.status)


def as_blocks(matrix: Expression, size: int) -> Expression:
    """A pM × pM expression as (p², M²), one block a row."""
    index = to_blocks(np.arange(matrix.size).reshape(1, *matrix.shape), size)[0]
    return cp.reshape(cp.vec(matrix, order="C")[index.ravel()], index.shape, order="C")


def penalty_term(
    penalty: Penalty, blocks: Sequence[Expression], pairs: Pairs, unit: float = 1.0
) -> Expression:
    """P(unit · blocks). Where P is a norm the unit moves outside, and out of the solver's way."""
    if unit != 1.0 and is_homogeneous(penalty, len(blocks), blocks[0].shape[1], pairs, unit):
        return unit * penalty_term(penalty, blocks, pairs)
    term = cp.Constant(0.0) + penalty.expression(
        [b if unit == 1 else unit * b for b in blocks], pairs
    )
    if not (term.is_scalar() and term.is_convex()):
        raise InputError(
            f"{type(penalty).__name__}.expression must be one number, and convex by CVXPY's rules; "
            f"it has shape {term.shape} and is {term.curvature.lower()}. For a concave penalty, "
            "see reweight."
        )
    return term


def parametrised_term(penalty: Penalty, blocks: Sequence[Expression], pairs: Pairs) -> Expression:
    """P(blocks), with each λ a `Parameter` if the expression allows that."""
    plain = penalty_term(penalty, blocks, pairs)
    symbolic = copy.copy(penalty)
    for name, size in numeric_fields(penalty).items():
        if name.startswith("lam") and size >= 0:
            object.__setattr__(symbolic, name, cp.Parameter(name=name, nonneg=True, value=size))
    try:
        return penalty_term(symbolic, blocks, pairs)
    except Exception:  # a user's expression may treat λ as a plain number in any way
        return plain


def is_homogeneous(
    penalty: Penalty, n_groups: int, n_entries: int, pairs: Pairs, unit: float
) -> bool:
    point = np.random.default_rng(0).normal(size=(n_groups, len(pairs), n_entries))
    slopes = [penalty.value(size * point, pairs) / size for size in (1.0, 7.0, unit)]
    return bool(np.allclose(slopes, slopes[0], rtol=1e-9, atol=0))


def conic_prox(
    penalty: Penalty, values: Array, step: Array, pairs: Pairs, symmetric_nodes: int | None = None
) -> Array:
    """The prox of the penalty's expression, by SCS; among symmetric matrices if p is given."""
    unit = float(np.abs(values).max())
    if unit == 0:
        return values
    blocks = [cp.Variable(part.shape) for part in values]
    typical = float(np.exp(np.log(step).mean()))
    roots = np.broadcast_to(np.sqrt(typical / step), values.shape[1:])
    given, given_pairs = blocks, pairs
    if symmetric_nodes is not None:
        given, given_pairs, counts = _both_triangles(blocks, pairs, symmetric_nodes)
        roots = roots * np.sqrt(counts)[:, None]
    distance = sum(cp.sum_squares(cp.multiply(roots, z - v / unit)) for z, v in zip(blocks, values))
    term = typical / unit**2 * penalty_term(penalty, given, given_pairs, unit)
    status = run(cp.Problem(cp.Minimize(distance / 2 + term)), "scs")
    if not status.startswith("optimal"):
        raise InputError(f"CVXPY finds no prox for {type(penalty).__name__}: it reports {status}.")
    out = np.stack([z.value for z in blocks])
    return unit * np.where(np.abs(out) > 1e-9, out, 0.0)


def _both_triangles(
    blocks: list[Expression], pairs: Pairs, n_nodes: int
) -> tuple[list[Expression], Pairs, Array]:
    """Symmetric matrices' blocks from some of them, and how often each given block then counts."""
    own, mirrored = pairs.row * n_nodes + pairs.col, pairs.col * n_nodes + pairs.row
    keys, source = np.unique(np.concatenate([own, mirrored]), return_index=True)
    rows, cols = np.divmod(keys, n_nodes)
    index = np.arange(blocks[0].size).reshape(blocks[0].shape)
    index = np.concatenate([index, transposed(index)])[source]
    twin = transposed(index[mirror_order(rows, cols)])
    flat = [cp.vec(part, order="C") for part in blocks]
    whole = [
        cp.reshape((f[index.ravel()] + f[twin.ravel()]) / 2, index.shape, order="C") for f in flat
    ]
    return whole, Pairs(rows, cols), np.where(np.isin(mirrored, own), 1.0, 2.0)


def every_pair(n_nodes: int) -> Pairs:
    return Pairs(*all_pairs(n_nodes))
