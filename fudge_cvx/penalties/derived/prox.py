"""Choose how an expression's prox is computed, and compute it on any set of pairs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Array, Expression, Indices
from ...errors import InputError
from ...solvers.blocks import Space, mirror_order, transposed
from ...solvers.terms.ascent import Ascent
from ...solvers.terms.program import Program
from ...solvers.terms.splitting import Splitting
from ..base import Pairs, Penalty, every_pair
from ..conic import convex_parts
from .affine import NotRecognisedError
from .atoms import read_program
from .cone import ConeProx

_CHUNK_ENTRIES = 2**18
_SIEVE_SWEEPS = 25
_KEPT = 6  # compiled sets of pairs


class Route(NamedTuple):
    """The method is "ascent" on each pair's dual, "splitting", or a "cone" solver."""

    method: str
    separable: bool


class DerivedProx:
    """A penalty's prox, with the arguments of `Regulariser.prox`.

    In a symmetric space it is the prox of P((X + Xᵀ) / 2), and needs both triangles.
    """

    def __init__(
        self, penalty: Penalty, space: Space, route: Route, accuracy: float = 1e-10
    ) -> None:
        self._penalty, self._space, self._route, self._accuracy = penalty, space, route, accuracy
        self._compiled: dict[bytes, Callable[..., Array]] = {}

    def splitting(self, recession: bool = False) -> Splitting:
        """The whole penalty, ready to be minimised together with a loss."""
        pairs, space = every_pair(self._space.n_nodes), self._space
        plain = DerivedProx(self._penalty, space._replace(symmetric=False), self._route)
        program, mirror = plain.program(pairs), None
        if space.symmetric:
            index = np.arange(program.n_entries).reshape(program.shape)
            mirror = transposed(index[:, mirror_order(pairs.row, pairs.col)]).ravel()
        return Splitting(program.recession() if recession else program, mirror)

    def program(self, pairs: Pairs) -> Program:
        return read_program(self._declaration(pairs), self._blocks_shape(pairs))

    def sieve(self, values: Array, step: Array, rows: Indices, cols: Indices) -> Array:
        """A few sweeps of the ascent, which leave a block at zero only if its prox is."""
        return self(values, step, rows, cols, _SIEVE_SWEEPS)

    def __call__(
        self, values: Array, step: Array, rows: Indices, cols: Indices, *limit: int
    ) -> Array:
        most = max(_CHUNK_ENTRIES // values[:, :1].size, 1) if len(rows) else 1
        if self._route.separable and not self._space.symmetric and len(rows) > most:
            cuts = [slice(top, top + most) for top in range(0, len(rows), most)]
            parts = [self(values[:, c], step[c], rows[c], cols[c], *limit) for c in cuts]
            return np.concatenate(parts, 1)
        key = (rows * self._space.n_nodes + cols).tobytes()
        self._compiled[key] = prox = self._compiled.pop(key, None) or self._compile(
            Pairs(rows, cols)
        )
        if len(self._compiled) > _KEPT:
            del self._compiled[next(iter(self._compiled))]
        return prox(values, step, *limit)

    def _declaration(self, pairs: Pairs) -> Callable[[list[Expression]], Expression]:
        def symmetrised(part: Expression) -> Expression:
            index = np.arange(part.size).reshape(part.shape)
            twin = transposed(index[mirror_order(pairs.row, pairs.col)]).ravel()
            return (part + part.flatten(order="C")[twin].reshape(part.shape, order="C")) / 2

        def declare(blocks: list[Expression]) -> Expression:
            given = [symmetrised(part) for part in blocks] if self._space.symmetric else blocks
            return convex_parts(self._penalty, given, pairs)

        return declare

    def _blocks_shape(self, pairs: Pairs) -> tuple[int, int, int]:
        return self._space.n_matrices, len(pairs), self._space.size**2

    def _compile(self, pairs: Pairs) -> Callable[..., Array]:
        if self._route.method == "cone":
            return ConeProx(self._declaration(pairs), self._blocks_shape(pairs), self._space.unit)
        program = self.program(pairs)
        if not program.terms:
            return lambda values, *_: values.copy()
        if (ascent := Ascent.of(program)) is not None:
            return ascent
        if self._route == Route("ascent", True):
            raise InputError(
                f"{type(self._penalty).__name__} couples different pairs. Set separable = False."
            )
        splitting = Splitting(program)
        return lambda values, step: splitting.prox(values, step, self._accuracy).blocks


def find_route(penalty: Penalty, space: Space) -> Route:
    """The fastest method that reads the expression, and whether it really is a sum over pairs."""
    space = space._replace(symmetric=False)
    if penalty.separable:
        some = _probe_pairs(space)
        try:
            route = Route(_method(DerivedProx(penalty, space, Route("", True)), some), True)
            if _splits(DerivedProx(penalty, space, route), some, space):
                return route
        except Exception:  # it may treat its pairs as all p² in any way; a true fault recurs below
            pass
    every = every_pair(space.n_nodes)
    return Route(_method(DerivedProx(penalty, space, Route("", False)), every), False)


def _method(prox: DerivedProx, pairs: Pairs) -> str:
    try:
        program = prox.program(pairs)
    except NotRecognisedError:
        return "cone"
    return "ascent" if not program.terms or Ascent.of(program) else "splitting"


def _probe_pairs(space: Space) -> Pairs:
    count = space.n_nodes if space.n_nodes * space.size <= 30 else 6
    nodes = np.unique(np.linspace(0, space.n_nodes - 1, count).round().astype(np.intp))
    return Pairs(nodes.repeat(len(nodes)), np.tile(nodes, len(nodes)))


def _splits(prox: DerivedProx, pairs: Pairs, space: Space) -> bool:
    """Whether the prox of some pairs is the same with and without the others."""
    rng, unit = np.random.default_rng(0), space.unit
    values = unit * rng.normal(size=(space.n_matrices, len(pairs), space.size**2))
    half = np.sort(rng.permutation(len(pairs))[: len(pairs) // 2 + 1])
    step, moved = np.full((len(pairs), 1), unit**2), 0.0
    for _ in range(12):  # find a step that shrinks the values, but not to nothing
        whole = prox(values, step, pairs.row, pairs.col)
        before, moved = moved, float(np.abs(values - whole).mean() / np.abs(values).mean())
        if 0.05 < moved < 0.7 or abs(moved - before) < 1e-9 * moved < 1e-9 * 0.7 or not moved:
            break
        step = step * (0.3 / moved if moved < 0.7 else 0.05)
    part = prox(values[:, half], step[half], pairs.row[half], pairs.col[half])
    return bool(np.abs(part - whole[:, half]).max() <= 1e-6 * unit * max(moved, 1e-3))
