"""The prox of a program whose every group lies within one pair, and that has no own variables."""

import numpy as np
from scipy import sparse

from ..._types import Array
from . import kernels
from .program import Groups, Program


class Ascent:
    """Calling it gives the prox, warm-started from the call before."""

    def __init__(self, program: Program, functions: list[Groups]) -> None:
        # A square only rescales, so it commutes with the norms if it comes last.
        ranks = [(bool(f.soft.any()), f.size) for f in functions]
        by_rank = sorted(range(len(ranks)), key=ranks.__getitem__)
        terms, functions = [program.terms[i] for i in by_rank], [functions[i] for i in by_rank]
        matrix = sparse.vstack([term.matrix for term in terms], "csr")
        counts = [len(f.high) for f in functions]
        starts = np.r_[0, np.repeat([f.size for f in functions], counts).cumsum()]
        pointers, columns = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)
        pair, bound = kernels.survey(
            starts, pointers, columns, matrix.data, np.array(program.shape)
        )
        self.couples_pairs = bool((pair == -2).any())
        low, high, soft = (
            np.concatenate([getattr(f, name) for f in functions])
            for name in ("low", "high", "soft")
        )
        kinds = np.repeat([f.kind for f in functions], counts)
        used = np.flatnonzero((pair >= 0) & (bound > 0))
        order = used[np.argsort(pair[used], kind="stable")]
        first = np.r_[0, np.bincount(pair[used], minlength=program.shape[1]).cumsum()]
        offset = np.concatenate([term.offset for term in terms])
        is_bound = np.isin(kinds, (kernels.L2_BOUND, kernels.L1_BOUND))
        self._layout = (
            not (offset.any() or (is_bound | (low > 0) | (high < 0)).any()),
            (first, order),
            (starts, kinds, low, high, soft, bound),
            (pointers, columns, matrix.data, offset),
        )
        self._dual, self._warm = np.zeros(starts[-1]), np.zeros(program.shape[1], bool)

    @classmethod
    def of(cls, program: Program) -> "Ascent | None":
        """None if the program is not of this kind."""
        functions = [term.function for term in program.terms if isinstance(term.function, Groups)]
        if not 0 < len(functions) == len(program.terms) or program.n_variables > program.n_entries:
            return None
        ascent = cls(program, functions)
        return None if ascent.couples_pairs else ascent

    def __call__(self, values: Array, step: Array, most_sweeps: int = 20_000) -> Array:
        out = np.array(values, float, order="C")
        steps = np.array(step[:, 0])
        kernels.ascend(out, steps, self._dual, self._warm, most_sweeps, *self._layout)
        return out
