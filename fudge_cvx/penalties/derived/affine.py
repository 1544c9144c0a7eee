"""Read an affine CVXPY expression as a sparse matrix and an offset, with entries in C order."""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ..._types import Array, Expression, Indices
from ...modelling.units import is_atom, numbers

# Each entry of these atoms' value is an entry of an argument, or zero.
_REARRANGING = (
    *("index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "Hstack"),
    *("Vstack", "Concatenate", "diag_vec", "diag_mat", "upper_tri", "Wrap"),
)


class NotRecognisedError(Exception):
    """The expression has a part for which no prox is known here."""


class Affine(NamedTuple):
    """matrix @ z + offset."""

    matrix: sparse.csr_array
    offset: Array

    def take(self, rows: Indices) -> "Affine":
        if len(rows) == len(self.offset) and (np.diff(rows) == 1).all():
            return self
        return Affine(self.matrix[rows], self.offset[rows])

    def after(self, linear: sparse.csr_array) -> "Affine":
        return Affine(linear @ self.matrix, linear @ self.offset)

    def scaled(self, by: Array) -> "Affine":
        old = self.matrix
        entries = old.data * by.repeat(np.diff(old.indptr))
        matrix = sparse.csr_array((entries, old.indices, old.indptr), old.shape)
        return Affine(matrix, by * self.offset)


class Reader:
    """Reads expressions in some variables, which z holds one after another."""

    def __init__(self, variables: Sequence[Expression]) -> None:
        self.places: dict[int, Indices] = {}
        self.width = 0
        for variable in variables:
            attributes = {k for k, v in variable.attributes.items() if v not in (None, False)}
            if attributes - {"nonneg", "nonpos", "symmetric", "PSD", "NSD"}:
                raise NotRecognisedError(f"a variable with {', '.join(sorted(attributes))}")
            place = np.arange(variable.size).reshape(variable.shape)
            if attributes & {"symmetric", "PSD", "NSD"}:
                place = np.unique(np.minimum(place, place.T), return_inverse=True)[1]
            self.places[variable.id] = self.width + place.reshape(variable.shape)
            self.width += int(place.max()) + 1
        self._seen: dict[int, tuple[Expression, Affine]] = {}

    def __call__(self, node: Expression, shape: tuple[int, ...] | None = None) -> Affine:
        """The expression, broadcast to ``shape``."""
        if id(node) not in self._seen:
            self._seen[id(node)] = node, self._read(node)
        affine = self._seen[id(node)][1]
        return affine if shape in (None, node.shape) else affine.take(spread(node.shape, shape))

    def _read(self, node: Expression) -> Affine:
        if isinstance(node, cp.Variable):
            columns = self.places[node.id].ravel()
            matrix = (np.ones(node.size), columns, np.arange(node.size + 1))
            return Affine(sparse.csr_array(matrix, (node.size, self.width)), np.zeros(node.size))
        if not node.size:
            return Affine(sparse.csr_array((0, self.width)), np.zeros(0))
        if not node.variables():
            return Affine(sparse.csr_array((node.size, self.width)), numbers(node).ravel())
        if is_atom(node, *_REARRANGING):
            parts = [self(arg) for arg in node.args]
            source = sources(node)
            if (source < 0).any():
                parts.append(Affine(sparse.csr_array((1, self.width)), np.zeros(1)))
            return stacked(parts).take(source)
        if is_atom(node, "AddExpression"):
            matrices, offsets = zip(*(self(arg, node.shape) for arg in node.args))
            return Affine(sum(matrices[1:], matrices[0]), sum(offsets[1:], offsets[0]))
        if (scaling := as_scaling(node)) is not None:
            return self(scaling[0], node.shape).scaled(scaling[1].ravel())
        (arg,) = [arg for arg in node.args if arg.variables()]
        if not arg.size:
            return Affine(sparse.csr_array((node.size, self.width)), np.zeros(node.size))
        return self(arg).after(linear_map(node))


def stacked(parts: Sequence[Affine]) -> Affine:
    if len(parts) == 1:
        return parts[0]
    matrices, offsets = zip(*parts)
    return Affine(sparse.vstack(matrices, "csr"), np.concatenate(offsets))


def spread(shape: tuple[int, ...], to: tuple[int, ...] | None) -> Indices:
    """Which entry broadcasting puts in each place."""
    return np.broadcast_to(np.arange(np.prod(shape, dtype=int)).reshape(shape), to or ()).ravel()


def is_rearranging(node: Expression) -> bool:
    return is_atom(node, *_REARRANGING)


def sources(node: Expression) -> Indices:
    """For each entry of a rearranging atom, its place among all the arguments'; −1 for a zero."""
    ends = np.cumsum([0, *(arg.size for arg in node.args)])
    labels = [
        np.arange(a, b).reshape(arg.shape) + 1.0 for a, b, arg in zip(ends, ends[1:], node.args)
    ]
    moved = node.numeric(labels)
    return (
        np.asarray(moved.toarray() if sparse.issparse(moved) else moved).astype(np.intp).ravel() - 1
    )


def as_scaling(node: Expression) -> tuple[Expression, Array] | None:
    """The argument and the factors, if the atom only multiplies each entry by a constant."""
    if is_atom(node, "NegExpression"):
        return node.args[0], np.full(node.shape, -1.0)
    if not is_atom(node, "multiply", "DivExpression"):
        return None
    arg, constant = node.args if node.args[0].variables() else node.args[::-1]
    factors = np.broadcast_to(numbers(constant), node.shape)
    return arg, 1 / factors if is_atom(node, "DivExpression") else factors


def linear_map(node: Expression) -> sparse.csr_array:
    """The matrix of a linear atom that has one argument with variables."""
    (side,) = [i for i, arg in enumerate(node.args) if arg.variables()]
    arg = node.args[side]
    if is_atom(node, "Sum"):
        groups = along(arg.shape, node.axis)
        pointers = np.arange(len(groups) + 1) * groups.shape[1]
        return sparse.csr_array(
            (np.ones(arg.size), groups.ravel(), pointers), (len(groups), arg.size)
        )
    if is_atom(node, "MulExpression") and max(a.ndim for a in node.args) <= 2:
        value = node.args[1 - side].value
        value = value if sparse.issparse(value) else np.atleast_2d(value if side else value.T)
        value = sparse.csr_array(value.T if sparse.issparse(value) and not side else value)
        same = sparse.eye_array(arg.size // value.shape[1])
        return sparse.csr_array(sparse.kron(value, same) if side else sparse.kron(same, value))
    stand_in = cp.Variable(arg.shape, value=np.zeros(arg.shape))
    copy = node.copy([stand_in if i == side else other for i, other in enumerate(node.args)])
    if not copy.is_affine():
        raise NotRecognisedError(type(node).__name__)
    slopes = copy.grad[stand_in]  # CVXPY counts entries in Fortran's order
    slopes = sparse.csr_array(
        slopes if sparse.issparse(slopes) else np.reshape(slopes, (arg.size, -1))
    )
    before, after = (np.arange(e.size).reshape(e.shape, order="F").ravel() for e in (arg, node))
    return sparse.csr_array(slopes[before][:, after].T)


def along(shape: tuple[int, ...], axis: int | tuple[int, ...] | None) -> Indices:
    """The entries that a reduction along ``axis`` gathers, one result a row."""
    index = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    if axis is None:
        return index.reshape(1, -1)
    axes = np.atleast_1d(axis).tolist()
    moved = np.moveaxis(index, axes, range(-len(axes), 0))
    return moved.reshape(-1, np.prod([shape[a] for a in axes], dtype=int))
