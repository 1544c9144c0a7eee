"""The prox of any convex expression, by a warm-started cone solver."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scs
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from scipy import sparse

from ... import modelling
from ..._types import Array, Expression
from ...solvers.blocks import snapped


class ConeProx:
    """CVXPY puts the penalty in conic form once. Each prox only changes the quadratic term."""

    def __init__(
        self, declare: Callable[[list[Expression]], Any], shape: tuple[int, ...], unit: float
    ) -> None:
        entries = cp.Variable(np.prod(shape, dtype=int))
        cuts = np.arange(shape[0] + 1) * shape[1] * shape[2]
        blocks = [cp.reshape(entries[a:b], shape[1:], order="C") for a, b in zip(cuts, cuts[1:])]
        cost, constraints = modelling.declared(declare(blocks))
        scale, (cost,), constraints = modelling.in_units([cost], constraints, unit)
        # The last constraint keeps every entry in the problem, and the list from being empty.
        constraints.append(cp.Variable() == cp.sum(0 * entries))
        data = cp.Problem(cp.Minimize(cost), constraints).get_problem_data("SCS")[0]
        self._place = data["param_prob"].var_id_to_col[entries.id] + np.arange(entries.size)
        self._data, self._cones = data, dims_to_solver_dict(data["dims"])
        self._unit, self._scale, self._warm = unit, scale, dict[str, Array]()

    def __call__(self, values: Array, step: Array) -> Array:
        data, unit = self._data, self._unit
        stiffness = np.broadcast_to(unit**2 / (self._scale * step), values.shape).ravel()
        typical = float(np.exp(np.log(stiffness).mean()))
        diagonal, linear = np.zeros(len(data["c"])), data["c"] / typical
        diagonal[self._place] = stiffness / typical
        linear[self._place] -= stiffness / typical * values.ravel() / unit
        quadratic = sparse.diags(diagonal)
        if data.get("P") is not None:
            quadratic = quadratic + sparse.triu(data["P"]) / typical
        matrices = {"P": sparse.csc_matrix(quadratic), "A": sparse.csc_matrix(data["A"])}
        size = float(np.abs(values).max()) / unit
        settings = {"eps_abs": 1e-11 * size, "eps_rel": 1e-11, "max_iters": 20_000}
        solver = scs.SCS(
            matrices | {"b": data["b"], "c": linear}, self._cones, verbose=False, **settings
        )
        result = solver.solve(bool(self._warm), **self._warm) if size else None
        if result is None:
            return np.zeros_like(values)
        if not np.isfinite(result["x"]).all():
            raise ArithmeticError(f"SCS finds no prox: it reports {result['info']['status']}.")
        self._warm = {name: result[name] for name in "xys"}
        return unit * snapped(result["x"][self._place].reshape(values.shape), 1e-9 * size)
