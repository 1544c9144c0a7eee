"""A permutation test of whether two groups' covariances differ, and where."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import generator, integer, listing
from .._display import Summarised
from .._memory import require_memory
from .._types import Array, Indices
from ..data.scores import inverse_roots
from ..errors import InputError
from ..problems.moments import Labels, Moments
from ..solvers.blocks import tile_norms
from .parallel import run_all
from .samples import Samples

_BATCH = 50


@dataclass(frozen=True, eq=False, repr=False)
class PermutationTest(Summarised):
    """The result of `permutation_test`.

    Attributes:
        p_value: For the hypothesis that the groups' centred scores share one distribution.
        edge_p_values: (node, node_2), adjusted for all pairs. Each is for the hypothesis that the
            two nodes' centred scores have one joint distribution in both groups; the diagonal is
            for one node. This is about covariances: it does not test an edge of Δ.
        statistic: (node, node_2), in standard deviations above the typical largest block.
        null: The largest statistic in each permutation.
    """

    p_value: float
    edge_p_values: xr.DataArray
    statistic: xr.DataArray
    null: Array
    _labels: Labels

    @property
    def edges(self) -> pd.DataFrame:
        """Every pair of different nodes with its statistic and p-value, strongest first."""
        rows, cols = np.triu_indices(len(self.statistic), 1)
        table = self._labels.edge_table(rows, cols, self.statistic.values[rows, cols], "statistic")
        return table.assign(p_value=_p_values(table["statistic"].to_numpy(), self.null))

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        edges = self.edges.query("p_value <= 0.05")
        return [
            f"Permutation test of any difference in covariance: p = {self.p_value:.3g}",
            f"{len(self.null)} permutations; {len(edges)} pairs have an adjusted p ≤ 0.05",
        ], edges


def permutation_test(
    scores: Any,
    *,
    cluster: str | None = None,
    n_permutations: int = 999,
    groups: Sequence[Any] | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> PermutationTest:
    """Test whether two groups differ in anything but their means.

    Each pair's block of S_Y − S_X is measured twice: as it is, and with each node whitened. The
    first finds changes in the leading components, and the second changes in quiet ones. The
    larger is compared with the largest of each permutation, which controls the family-wise
    error rate. A pair whose covariance differs need not be an edge of Δ, nor the
    reverse; but Δ = 0 exactly when no covariance differs.

    Args:
        scores: Anything that `as_scores` takes.
        cluster: A coordinate, such as "subject", whose samples move together.
        n_permutations: The smallest possible p-value is 1 / (n_permutations + 1).
        groups: Which two groups.
        seed, n_jobs: The result depends on the seed, and never on the number of workers.
        progress: Forces a progress bar on or off.
    """
    labels = Moments.of(scores, groups).labels
    if len(labels.groups) != 2:
        raise InputError(
            f"The test compares two groups, not {listing(labels.groups)}. Give groups=."
        )
    samples = Samples.of(scores, labels, cluster)
    batches = _permutations(samples, n_permutations, seed)
    by_node = samples.values.swapaxes(0, 1)
    white = (by_node @ inverse_roots(by_node.mT @ by_node)).swapaxes(0, 1)
    views = np.stack([samples.values, white])
    tasks = [(views, batch) for batch in batches]
    null = np.concatenate(run_all(_largest, tasks, "Permutations", n_jobs, progress))
    observed = np.stack([_differences(view, samples.group) for view in views])
    # Both views go on one scale: how far out they lie among all the maxima, the real ones too.
    # Treating the real groups as one more permutation keeps the test exact.
    maxima = np.vstack([null, observed.max(axis=(1, 2))])
    centre, spread = maxima.mean(axis=0), maxima.std(axis=0) + 1e-6
    null = ((null - centre) / spread).max(axis=1)
    statistic = ((observed.T - centre) / spread).max(axis=2)
    statistic = np.maximum(statistic, statistic.T)
    p_values = _p_values(statistic, null)
    return PermutationTest(
        float(p_values.min()),
        labels.square(p_values, "p_value"),
        labels.square(statistic, "statistic"),
        null,
        labels,
    )


def screen(samples: Samples, seed: int | None, n_jobs: int | None, progress: bool | None) -> float:
    """The p-value of the largest sum of three pairs of S_Y − S_X that share a node.

    That has more power than the largest pair alone where weak edges gather at a hub.
    """
    tasks = [(samples.values, batch) for batch in _permutations(samples, 199, seed)]
    null = np.concatenate(run_all(_leading_sums, tasks, "Permutations", n_jobs, progress))
    return float(_p_values(_leading_sums(samples.values, samples.group[None]), null)[0])


def _permutations(samples: Samples, count: int, seed: int | None) -> list[Array]:
    samples.require(2, "a permutation test")
    require_memory(32 * samples.values[0].size ** 2, "The permutation test", "Use fewer nodes.")
    rng = generator(seed)
    draws = np.array([samples.permuted(rng) for _ in range(integer("n_permutations", count))])
    return [draws[start : start + _BATCH] for start in range(0, count, _BATCH)]


def _leading_sums(values: Array, draws: Array) -> Array:
    off_diagonal = 1 - np.eye(values.shape[1])
    by_node = (np.sort(_differences(values, group) * off_diagonal) for group in draws)
    return np.array([pairs[:, -3:].sum(axis=1).max() for pairs in by_node])


def _differences(values: Array, group: Indices) -> Array:
    """The block norms of S_Y − S_X, relative to the nodes' mean variance within the groups."""
    parts = [values[group == code] for code in (0, 1)]
    x, y = (
        (part - part.mean(axis=0)).reshape(len(part), -1) / np.sqrt(len(part)) for part in parts
    )
    # Centring the permuted groups again costs them variance that the real ones keep. Dividing by
    # the variance that is left keeps the test's level when clusters are few.
    variance = (len(x) * np.vdot(x, x) + len(y) * np.vdot(y, y)) / (len(values) * x.shape[1])
    difference = np.vstack([y, -x]).T @ np.vstack([y, x])
    size = np.sqrt(len(x) * len(y) / len(values))
    return size * tile_norms(difference, values.shape[2]) / (variance or 1.0)


def _largest(views: Array, draws: Array) -> Array:
    return np.array([[_differences(view, group).max() for view in views] for group in draws])


def _p_values(statistic: Array, null: Array) -> Array:
    # A permutation that redraws the real groups ties with them, whatever the rounding.
    below = np.searchsorted(np.sort(null), statistic - 1e-9)
    return (1 + len(null) - below) / (1 + len(null))
