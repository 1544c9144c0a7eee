"""`edge_test`: a p-value for each block of Δ, and a false discovery rate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import generator, number
from .._display import Summarised
from .._memory import require_memory
from .._parallel import Workers
from .._progress import track
from .._types import Array
from ..data.moments import Labels
from ..errors import InputError, warn
from ..penalties.group import WeightedGroupLasso
from ..problems.fudge import FuDGE
from ..problems.grids import until_unbounded
from .refit import Equations, Pair, Refit
from .samples import Samples

_FEWEST_CLUSTERS = 15  # a group
_MOST_WORK = 3e11  # multiplications in one pass over the pairs
_MOST_ENTRIES = 3000  # in the refit
_ROUNDS = 8
# The first support: the group lasso's pairs above this share of its strongest. A diagonal block
# can stand in for its node's edges, and then hides them, so it must pay more.
_SHARE, _DIAGONAL_WEIGHT = 0.4, 2.5
# A pair joins the support if about this many would be as significant by chance.
_BY_CHANCE, _DIAGONAL_LEVEL = 0.5, 0.01


@dataclass(frozen=True, eq=False, repr=False)
class EdgeTest(Summarised):
    """The result of `edge_test`.

    Attributes:
        p_values: (node, node_2), each for the hypothesis Δ_jl = 0. They are not adjusted.
    """

    p_values: xr.DataArray
    _labels: Labels

    def edges(self, fdr: float = 0.1) -> pd.DataFrame:
        """The discoveries by Benjamini and Hochberg's rule: node, node_2, p_value, q_value."""
        from scipy.stats import false_discovery_control

        rows, cols = np.triu_indices(len(self.p_values), 1)
        table = self._labels.edge_table(rows, cols, -self.p_values.values[rows, cols], "p_value")
        table["p_value"] *= -1
        table["q_value"] = false_discovery_control(table["p_value"].to_numpy())
        return table[table["q_value"] <= number("fdr", fdr, 0, 1)]

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        edges = self.edges()
        return [f"Edge test: {len(edges)} edges at a false discovery rate of 10%"], edges


def edge_test(
    scores: Any,
    *,
    cluster: str | None = None,
    groups: Sequence[Any] | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> EdgeTest:
    """Test Δ_jl = 0 for every pair. Δ must be sparse; the groups' own precisions need not be.

    Δ is refitted with no penalty on the group lasso's strongest pairs, and each pair gets a score
    test, with the refit's error allowed for. The support then grows until no pair outside it
    stands out. A pair's p-value is the larger of those on the first support and the last. The
    error rate is measured, not proved: see the manual.

    Args:
        scores: Anything that `as_scores` takes, or the result of `fpca`.
        cluster, groups, progress: As for `permutation_test`.
        seed, n_jobs: Accepted as elsewhere. The null distribution has a closed form, so nothing
            is drawn, and the result depends on neither.

    >>> import fudge_cvx as fc
    >>> scores = fc.fpca_scores(fc.simulate(model=4, p=10).curves)
    >>> fc.edge_test(scores).edges(fdr=0.05)[["node", "node_2"]].values.tolist()
    [[1, 2]]
    """
    generator(seed)
    problem = FuDGE(scores, groups=groups)
    labels, (n_nodes, size) = problem.moments.labels, problem.moments.shape
    samples = Samples.of(scores, labels, cluster)
    _require_feasible(samples, n_nodes, size)
    room = int(min(_MOST_ENTRIES, labels.n_samples.prod() / 8) / size**2)
    equations, support = Equations(samples), _strongest(problem)[: room // 2]
    rounds: list[Array] = []
    for _ in track(range(_ROUNDS), "Testing the pairs", None, progress):
        rounds += Workers(n_jobs).run(_p_values, [(equations, support)], None)
        if not (new := _standing_out(rounds[-1], support)) or len(support) == room:
            break
        support = (support + new)[:room]
    if len(new) > 2:
        warn(
            f"The groups differ in more blocks than the {len(support)} that could be refitted, so "
            "the false discovery rate may not hold. Use fewer components, or standardize."
        )
    upper = np.maximum(rounds[0], rounds[-1])
    return EdgeTest(labels.square(np.minimum(upper, upper.T), "p_value"), labels)


def _p_values(equations: Equations, support: list[Pair]) -> Array:
    return Refit(equations, support).p_values()


def _require_feasible(samples: Samples, n_nodes: int, size: int) -> None:
    samples.require(3, "an edge test")
    count, width = len(samples.values), n_nodes * size
    if n_nodes < 2:
        raise InputError("An edge test needs two nodes.")
    if width**2 * (len(samples.membership) * (size**2 + 300) + 10 * count) > _MOST_WORK:
        raise InputError(
            f"An edge test of {n_nodes:,} nodes × {size} components on {count:,} samples is too "
            "large: it could take hours. Use fewer nodes or components, or try stability."
        )
    need = 40 * width**2 + 64 * count * (size * width + _MOST_ENTRIES) + 40 * _MOST_ENTRIES**2
    require_memory(need, "The edge test", "Use fewer nodes or components.")
    if (fewest := samples.membership.sum(axis=0).min()) < _FEWEST_CLUSTERS:
        warn(
            f"A group has only {fewest} {samples.noun}, too few clusters for the edge test, which "
            f"needs about {_FEWEST_CLUSTERS}. Its p-values are unreliable."
        )


def _strongest(problem: FuDGE) -> list[Pair]:
    """The leading pairs of a loose solution with a few more edges than can matter."""
    n_nodes, top = problem.moments.shape[0], problem.lambda_max
    weights = 1 + (_DIAGONAL_WEIGHT - 1) * np.eye(n_nodes)
    labelled = problem.moments.labels.square(weights, "weights")
    penalties = (WeightedGroupLasso(top * 0.85**k, labelled) for k in range(14))
    for fit in until_unbounded(problem.core.walk(penalties, tol=1e-2, max_iter=100)):
        if len(fit.edge_keys) >= max(15, n_nodes / 4):
            break
    strength = fit.strength.values + fit.strength.values.T
    cut = _SHARE * np.sort(strength, axis=None)[-6:].mean()
    pairs = [(j, k) for j, k in np.argwhere(np.triu(strength) > cut).tolist()]
    return sorted(pairs, key=lambda pair: -strength[pair])


def _standing_out(p_values: Array, support: list[Pair]) -> list[Pair]:
    """The significant pairs outside the support; one a node, since the others may be echoes."""
    n_nodes, chosen = len(p_values), []
    level = 2 * _BY_CHANCE * (1 + len(support) / 3) / (n_nodes * (n_nodes - 1))
    found = np.argwhere(p_values < np.where(np.eye(n_nodes), _DIAGONAL_LEVEL, min(level, 0.02)))
    used: set[int] = set()
    for j, k in sorted(found.tolist(), key=lambda pair: p_values[*pair]):
        if (j, k) not in support and not used & {j, k}:
            chosen.append((j, k))
            used |= {j, k}
    return chosen
