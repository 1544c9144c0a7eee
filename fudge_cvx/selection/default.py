"""The default rule: what becomes of the cross-validated penalty.

Cross-validation aims at prediction. It finds edges where there are none, misses weak ones, and
keeps faint false ones. docs/selection.md says how the constants were set, and how they fare.
"""

import numpy as np
import xarray as xr

from .._types import Array
from ..errors import UnboundedError
from ..penalties.group import GroupLasso, WeightedGroupLasso
from ..problems.base import Problem
from ..problems.fit import Fit
from ..problems.fudge import FuDGE

_GATE = 0.05
_RELAXATION = 0.85
_PRUNING = 0.36
# A large diagonal block absorbs its node's real edges, and its noise makes false ones.
_DIAGONAL_WEIGHT = 1.5


def default_graph(
    problem: Problem, best: dict[str, float], curve: xr.Dataset, p_value: float, notes: list[str]
) -> Fit:
    """Gate, relax and prune. Each step adds its reason to ``notes``."""
    name = next(iter(best))
    direct = isinstance(problem, FuDGE) and len(best) == 1
    if p_value > _GATE:
        notes.append(f"No edges: a permutation test finds no difference (p = {p_value:.3g}).")
        fit = problem.with_penalty(**({name: float(curve[name][0])} if direct else best)).solve()
        return fit.with_threshold(fit.edges["strength"].max()) if len(fit.edges) else fit
    notes.append(f"A permutation test of any difference gives p = {p_value:.3g}.")
    problem = problem.with_penalty(**best)
    plain = type(problem.penalty) is GroupLasso
    weights = np.ones((problem._moments.shape[0],) * 2)
    if plain and direct:
        np.fill_diagonal(weights, _DIAGONAL_WEIGHT)

    def solve(share: float, weights: Array) -> Fit:
        size = share * best[name]
        if not plain:
            return problem.with_penalty(**{name: size}).solve()
        labelled = problem._moments.labels.square(weights, "weights")
        return problem.with_penalty(WeightedGroupLasso(size, labelled)).solve()

    share = _RELAXATION if direct else 1.0
    try:
        fit = solve(share, weights)
    except UnboundedError:
        share, fit = 1.0, solve(1.0, weights)
    if share < 1:
        notes.append(f"Solved at {share} of that, so that weak edges can enter.")
    if not len(fit.edges):
        return fit

    strength = fit.strength.values
    strength = (strength + strength.T) / 2
    np.fill_diagonal(strength, 0)
    leading = np.sort(strength, axis=None)[-6:]
    cut = _PRUNING * leading[leading > 0].mean()
    if direct:
        # With many samples, even a faint edge can stand far above what the penalty takes off it.
        cut = min(cut, 0.5 * share * best[name] / problem._moments.typical_variance**2)
    kept = (strength > cut) | np.eye(len(strength), dtype=bool)
    pruned = solve(share, np.where(kept, weights, np.inf)) if plain else fit.with_threshold(cut)
    notes.append(
        f"Kept {len(pruned.edges)} of {len(fit.edges)} edges: those stronger than {cut:.3g}."
    )
    return pruned
