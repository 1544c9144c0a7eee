"""The `Penalty` protocol."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._checks import number
from .._types import Array, Indices

Expression = Any  # of CVXPY, which is imported only where it is needed


@dataclass(frozen=True, eq=False)
class Pairs:
    """Which k blocks a penalty has been given: block i is that of nodes (row[i], col[i])."""

    row: Indices
    col: Indices

    def __len__(self) -> int:
        return len(self.row)

    @property
    def off_diagonal(self) -> Array:
        """Whether each block joins two different nodes."""
        return self.row != self.col

    def off_diagonal_entries(self, n_entries: int) -> Array:
        """A (k, M²) mask of the entries that lie off the whole matrix's diagonal."""
        mask = np.ones((len(self), n_entries), bool)
        mask[~self.off_diagonal, :: round(n_entries**0.5) + 1] = False
        return mask


class Penalty(ABC):
    """A convex penalty on M × M blocks, zero at zero. Subclass it as a frozen dataclass.

    `expression` alone gives the CVXPY solution. `prox` adds the tuned solvers, and `verify`
    checks that the two agree. FuDGE has Q = 1 matrix, and JFGL one for each group. Paths and
    selection vary the field ``lam``, or the first field if there is none of that name.

    Attributes:
        separable: Whether it is a sum over pairs. If so, it may be given any subset of them,
            each with its own step. If not, it gets all p² in row-major order, with one step.
        transpose_invariant: A promise that transposing the matrices never changes its value,
            which lets symmetric problems evaluate one triangle only.
    """

    separable: ClassVar[bool] = True
    transpose_invariant: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A parent's shortcuts would bypass a child's own formula, and must not be inherited.
        if "expression" in vars(cls) or "prox" in vars(cls):
            for name in {"norm_weights", "transpose_invariant"} - set(vars(cls)):
                setattr(cls, name, vars(Penalty)[name])
        if "expression" in vars(cls) and "prox" not in vars(cls):
            cls.prox = Penalty.prox  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        for name, size in fields_of(self).items():
            if name in ("lam", "lam1", "lam2"):
                object.__setattr__(self, name, number(name, size))

    @abstractmethod
    def expression(self, blocks: list[Expression], pairs: Pairs) -> Expression:
        """The penalty in CVXPY. ``blocks[q]`` has shape (k, M²): one row-major block a row."""

    def prox(self, blocks: Array, step: Array, pairs: Pairs) -> Array:
        """argmin_Z Σ_i ‖Z_i − blocks_i‖² / (2 step_i) + P(Z), for (Q, k, M²) and (k, 1) arrays."""
        raise NotImplementedError(f"{type(self).__name__} has no prox(blocks, step, pairs).")

    def norm_weights(self, pairs: Pairs) -> Array | None:
        """The w for which the penalty is Σ_i w_i ‖block_i‖_F, if it has that form.

        Optional. With it, FuDGE's solver uses its compiled kernel and never calls `prox`.
        """
        return None

    def aligned(self, nodes: Array) -> "Penalty":
        """This penalty for a problem with these node labels. Override it to hold labelled data."""
        return self

    def value(self, blocks: Array, pairs: Pairs) -> float:
        """The penalty at (Q, k, M²) numbers."""
        weights = self.norm_weights(pairs)
        if weights is not None:
            length = np.linalg.norm(blocks, axis=2).sum(axis=0)
            return float(weights[length > 0] @ length[length > 0])
        import cvxpy as cp

        total = cp.Constant(0.0) + self.expression([cp.Constant(part) for part in blocks], pairs)
        return float(np.sum(total.value))


def has_prox(penalty: Penalty) -> bool:
    return type(penalty).prox is not Penalty.prox


def fields_of(penalty: Any) -> dict[str, Any]:
    if not dataclasses.is_dataclass(penalty):
        return {}
    return {field.name: getattr(penalty, field.name) for field in dataclasses.fields(penalty)}
