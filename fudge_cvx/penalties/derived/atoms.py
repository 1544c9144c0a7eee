"""Read a convex CVXPY expression as a `Program`: a sum of known functions of affine maps.

The walk goes from the root down, and carries the weight that each entry of a node has in the
total. To teach it another atom, add a rule to `_RULES`.
"""

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np

from ... import modelling
from ..._types import Array, Expression
from ...modelling.units import is_atom, numbers
from ...solvers.terms import kernels
from ...solvers.terms.program import Groups, Program, SortedNorms, Spectral, Term
from .affine import (
    Affine,
    NotRecognisedError,
    Reader,
    along,
    as_scaling,
    is_rearranging,
    linear_map,
    sources,
    spread,
    stacked,
)

Terms = Iterator[Term]


def read_program(declare: Callable[[list[Expression]], Any], shape: tuple[int, ...]) -> Program:
    """The declaration on (Q, k, M²) blocks. Raises `NotRecognisedError` if it cannot be read."""
    blocks = [cp.Variable(shape[1:]) for _ in range(shape[0])]
    cost, constraints = modelling.declared(declare(blocks))
    own = modelling.own_variables([cost, *constraints], blocks)
    read = Reader([*blocks, *own])
    terms = list(_weighted(cost, np.ones(1), read))
    for constraint in [*constraints, *(each for variable in own for each in variable.domain)]:
        terms += _constrained(constraint, read)
    places = [read.places[variable.id] for variable in own]

    def named(point: Array) -> dict[str, Array]:
        return modelling.named_values(own, (point[place] for place in places))

    return Program(_merged(terms), shape, read.width, named)


def _weighted(node: Expression, weights: Array, read: Reader) -> Terms:
    """The terms of Σ weights · node."""
    if not node.variables() or node.is_zero() or not min(arg.size for arg in [node, *node.args]):
        return
    if node.is_affine():
        yield _entries(read(node), weights, weights)
    elif is_atom(node, "AddExpression"):
        for arg in node.args:
            yield from _weighted(arg, _gathered(weights, arg, node), read)
    elif (scaling := as_scaling(node)) is not None:
        arg, factors = scaling
        yield from _weighted(arg, _gathered(weights * factors.ravel(), arg, node), read)
    elif is_rearranging(node):
        ends = np.cumsum([arg.size for arg in node.args])
        shares = np.bincount(sources(node) + 1, weights, ends[-1] + 1)[1:]
        for arg, share in zip(node.args, np.split(shares, ends[:-1])):
            yield from _weighted(arg, share, read)
    elif is_atom(node, "AffAtom"):
        (arg,) = [arg for arg in node.args if arg.variables()]
        yield from _weighted(arg, linear_map(node).T @ weights, read)
    else:
        rule = next((rule for name, rule in _RULES.items() if is_atom(node, name)), None)
        if rule is None:
            raise NotRecognisedError(type(node).__name__)
        yield from rule(node, weights, read)


def _abs(node: Expression, weights: Array, read: Reader) -> Terms:
    yield _entries(_inside(node.args[0], read), -weights, weights)


def _norm(node: Expression, weights: Array, read: Reader) -> Terms:
    order, affine, size = _as_norms(node, read)
    if order == 1 or size == 1:
        yield _entries(affine, -weights.repeat(size), weights.repeat(size))
    else:
        yield _groups(kernels.L2_NORM if order == 2 else kernels.MAX_NORM, affine, size, weights)


def _smooth(arg: Expression, weights: Array, read: Reader, knee: float = np.inf) -> Terms:
    """Squares, which turn linear past the ``knee``, of entries or of ℓ2 norms."""
    order, affine, size = (2, read(arg), 1) if arg.is_affine() else _as_norms(arg, read)
    if order != 2 and size > 1:
        raise NotRecognisedError("the square of a norm other than ℓ2")
    on = weights > 0
    slope, soft = np.where(on, 2 * knee, 0.0) * weights, on / np.where(on, 2 * weights, 1.0)
    yield (
        _entries(affine, -slope, slope, soft)
        if size == 1
        else _groups(kernels.L2_NORM, affine, size, slope, soft)
    )


def _power(node: Expression, weights: Array, read: Reader) -> Terms:
    if float(node.p.value) != 2:
        raise NotRecognisedError(f"the power {float(node.p.value):g}")
    yield from _smooth(node.args[0], weights, read)


def _sum_of_squares(node: Expression, weights: Array, read: Reader) -> Terms:
    arg, divisor = node.args
    if divisor.variables():
        raise NotRecognisedError("quad_over_lin with a variable below")
    each = np.empty(arg.size)
    each[along(arg.shape, getattr(node, "axis", None))] = weights[:, None] / numbers(divisor)
    yield from _smooth(arg, each, read)


def _huber(node: Expression, weights: Array, read: Reader) -> Terms:
    yield from _smooth(node.args[0], weights, read, float(node.M.value))


def _hinge(node: Expression, weights: Array, read: Reader) -> Terms:
    """max(a, b) = b + (a − b)₊. A minimum has negative weights, and is the same with a sign."""
    if len(node.args) != 2:
        raise NotRecognisedError("the maximum of more than two")
    sign = 1.0 if is_atom(node, "maximum") else -1.0
    a, b = (_inside(arg, read, node.shape) for arg in node.args)
    excess = Affine(sign * (a.matrix - b.matrix), sign * (a.offset - b.offset))
    yield _entries(excess, 0 * weights, sign * weights)
    if b.matrix.nnz or b.offset.any():
        yield _entries(b, weights, weights)


def _nuclear(node: Expression, weights: Array, read: Reader) -> Terms:
    yield Term(Spectral(node.args[0].shape, weights), *_inside(node.args[0], read))


def _sorted(node: Expression, weights: Array, read: Reader) -> Terms:
    """dotsort, sum_largest and max, of absolute values or of ℓ2 norms."""
    if is_atom(node, "max") and is_atom(node.args[0], "abs"):
        return (yield from _norm(node, weights, read))
    order, affine, size = _as_norms(node.args[0], read)
    count = node.args[0].size
    if is_atom(node, "dotsort"):
        ranked = np.r_[numbers(node.args[1]).ravel(), np.zeros(count)][:count]
    else:
        ranked = np.clip(getattr(node, "k", 1) - np.arange(count), 0, 1)
    if node.size > 1 or (order != 2 and size > 1) or ranked.min() < 0:
        raise NotRecognisedError(f"{type(node).__name__} of this form")
    yield Term(SortedNorms(size, weights[0] * np.sort(ranked)[::-1]), *affine)


_RULES: dict[str, Callable[[Expression, Array, Reader], Terms]] = {
    "abs": _abs,
    **dict.fromkeys(["Pnorm", "norm1", "norm_inf"], _norm),
    **dict.fromkeys(["power", "Power"], _power),
    "quad_over_lin": _sum_of_squares,
    "huber": _huber,
    **dict.fromkeys(["maximum", "minimum"], _hinge),
    "normNuc": _nuclear,
    **dict.fromkeys(["dotsort", "sum_largest", "max"], _sorted),
}


def _constrained(constraint: Any, read: Reader) -> Terms:
    if not constraint.variables() or not constraint.size:
        return
    if is_atom(constraint, "PSD"):
        yield Term(Spectral(constraint.args[0].shape, None), *_inside(constraint.args[0], read))
        return
    if not is_atom(constraint, "Equality", "Zero", "Inequality", "NonNeg"):
        raise NotRecognisedError(f"a constraint of the kind {type(constraint).__name__}")
    if constraint.expr.is_affine():
        endless = np.full(constraint.size, np.inf)
        low = np.zeros(constraint.size) if is_atom(constraint, "Inequality") else -endless
        high = np.zeros(constraint.size) if is_atom(constraint, "NonNeg") else endless
        yield _entries(read(constraint.expr), low, high)
        return
    norms, bound = constraint.args[0], constraint.args[-1]
    if not bound.is_affine() or norms.size != constraint.size:
        raise NotRecognisedError("this constraint")
    order, affine, size = _as_norms(norms, read)
    limit = read(bound, constraint.shape)
    if order == np.inf or size == 1:
        limit = limit.take(np.arange(norms.size).repeat(size))
        for sign in (1.0, -1.0):
            excess = Affine(
                sign * affine.matrix - limit.matrix, sign * affine.offset - limit.offset
            )
            yield _entries(excess, np.zeros(len(limit.offset)), np.full(len(limit.offset), np.inf))
    elif bound.variables():
        raise NotRecognisedError("a norm with a variable bound")
    else:
        kind = kernels.L2_BOUND if order == 2 else kernels.L1_BOUND
        yield _groups(kind, affine, size, limit.offset)


def _as_norms(node: Expression, read: Reader) -> tuple[float, Affine, int]:
    """A node whose entries are norms: their order, their arguments in turn, and each one's size."""
    if is_atom(node, "abs"):
        return 2, _inside(node.args[0], read), 1
    if is_rearranging(node) and (source := sources(node)).min() >= 0:
        orders, parts, sizes = zip(*(_as_norms(arg, read) for arg in node.args))
        if len({*zip(orders, sizes)}) == 1:
            rows = source[:, None] * sizes[0] + np.arange(sizes[0])
            return orders[0], stacked(parts).take(rows.ravel()), sizes[0]
    if (scaling := as_scaling(node)) is not None and scaling[0].size == node.size:
        order, affine, size = _as_norms(scaling[0], read)
        return order, affine.scaled(scaling[1].ravel().repeat(size)), size
    arg = node.args[0] if node.args else node
    if is_atom(node, "max", "Sum") and is_atom(arg, "abs"):
        order, arg = np.inf if is_atom(node, "max") else 1, arg.args[0]
    elif is_atom(node, "norm1", "norm_inf") or (is_atom(node, "Pnorm") and node.p == 2):
        order = 1 if is_atom(node, "norm1") else np.inf if is_atom(node, "norm_inf") else 2
    else:
        raise NotRecognisedError(f"{type(node).__name__} inside another function")
    groups = along(arg.shape, node.axis)
    return order, _inside(arg, read).take(groups.ravel()), groups.shape[1]


def _inside(arg: Expression, read: Reader, shape: tuple[int, ...] | None = None) -> Affine:
    if not arg.is_affine():
        raise NotRecognisedError(f"{type(arg).__name__} inside another function")
    return read(arg, shape)


def _gathered(weights: Array, arg: Expression, node: Expression) -> Array:
    """The weights of an argument that is broadcast to the node's shape."""
    if arg.size == node.size:
        return weights
    return np.bincount(spread(arg.shape, node.shape), weights, arg.size)


def _entries(affine: Affine, low: Array, high: Array, soft: Array | None = None) -> Term:
    return Term(
        Groups(kernels.INTERVAL, 1, low, high, 0 * affine.offset if soft is None else soft), *affine
    )


def _groups(kind: int, affine: Affine, size: int, high: Array, soft: Array | None = None) -> Term:
    return Term(
        Groups(kind, size, -high, high, np.zeros(len(high)) if soft is None else soft), *affine
    )


def _merged(terms: list[Term]) -> list[Term]:
    """Like terms as one, since an expression written as a loop has thousands."""

    def family(term: Term) -> tuple[Any, ...]:
        f = term.function
        if isinstance(f, Groups):
            return 0, f.kind, f.size, bool(f.soft.any())
        return (1, f.shape, f.weights is None) if isinstance(f, Spectral) else (2, id(f))

    merged = []
    for _, same in groupby(sorted(terms, key=family), family):
        functions, *maps = zip(*same)
        arrays = [
            name for name, value in vars(functions[0]).items() if isinstance(value, np.ndarray)
        ]
        joined = {name: np.concatenate([vars(f)[name] for f in functions]) for name in arrays}
        function = type(functions[0])(**vars(functions[0]) | joined)
        merged.append(Term(function, *stacked([Affine(*each) for each in zip(*maps)])))
    return merged
