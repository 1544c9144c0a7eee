"""A `Penalty` as the solvers want it, and its numeric fields as things to vary."""

import dataclasses
from numbers import Real
from typing import Any

import numpy as np

from .._checks import listing
from .._types import Array, Indices
from ..errors import InputError
from ..penalties.base import Pairs, Penalty, fields_of, has_prox
from ..solvers.blocks import Blocks, Regulariser, all_pairs
from ..solvers.symmetry import on_symmetric


def regulariser(penalty: Penalty, n_nodes: int, symmetric: bool) -> Regulariser:
    """Without a prox of its own, the penalty gets CVXPY's: enough to measure a residual."""
    name = type(penalty).__name__

    def prox(values: Array, step: Array, rows: Indices, cols: Indices) -> Array:
        out = np.asarray(penalty.prox(values.copy(), step.copy(), Pairs(rows, cols)), float)
        if out.shape != values.shape:
            raise InputError(f"{name}.prox returned shape {out.shape} for blocks {values.shape}.")
        if not np.isfinite(out.sum()):
            raise InputError(f"{name}.prox returned NaN or infinity. Is a zero norm divided by?")
        return out

    def weights(rows: Indices, cols: Indices) -> Array:
        return np.ascontiguousarray(penalty.norm_weights(Pairs(rows, cols)), float)

    def by_cvxpy(values: Array, step: Array, rows: Indices, cols: Indices) -> Array:
        from .conic import conic_prox

        return conic_prox(penalty, values, step, Pairs(rows, cols), n_nodes if symmetric else None)

    if not has_prox(penalty):
        return Regulariser(by_cvxpy, penalty.separable, probe=1.0)
    is_norm = penalty.norm_weights(Pairs(*all_pairs(1))) is not None
    plain = Regulariser(prox, penalty.separable, weights if is_norm else None)
    if symmetric and not (penalty.transpose_invariant and penalty.separable):
        return on_symmetric(plain, n_nodes)
    return plain


def penalty_value(penalty: Penalty, blocks: Blocks, n_nodes: int) -> float:
    if not penalty.separable:
        blocks = blocks.including(*all_pairs(n_nodes), n_nodes)
    return (
        penalty.value(blocks.values, Pairs(blocks.rows, blocks.cols)) if len(blocks.rows) else 0.0
    )


def numeric_fields(penalty: Penalty) -> dict[str, float]:
    items = fields_of(penalty).items()
    return {k: float(v) for k, v in items if isinstance(v, Real) and not isinstance(v, bool)}


def main_field(penalty: Penalty) -> str:
    """The field that sets the penalty's size."""
    names = list(numeric_fields(penalty))
    if not names:
        raise InputError(f"{type(penalty).__name__} must be a dataclass with a field such as lam.")
    return "lam" if "lam" in names else names[0]


def varied(penalty: Any, **changes: Any) -> Penalty:
    if unknown := set(changes) - set(fields_of(penalty)):
        raise InputError(
            f"{type(penalty).__name__} has no field {listing(unknown)}; "
            f"it has {listing(fields_of(penalty)) or 'none'}."
        )
    return dataclasses.replace(penalty, **changes)
