"""The default rule's test of whether the groups differ at all. It stops once that is settled."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.stats import hypergeom

from .._checks import generator
from .._parallel import Workers
from .._types import Array
from .samples import Samples
from .shuffling import TIE, Shuffler

# A cluster's variance at a node is taken from at least this many numbers.
_ENOUGH_FOR_A_GAIN = 20


def gate_p_value(samples: Samples, seed: int | None, workers: Workers) -> float:
    """The p-value of the largest sum of three pairs of S_Y − S_X that share a node.

    That has more power than the largest pair alone where weak edges gather at a hub. With more
    than two groups, it is the smallest over their pairs, with Bonferroni's correction.
    """
    pairs = list(combinations(range(len(samples.labels.groups)), 2))
    found = [_sequential(samples.of_groups(*pair), len(pairs), seed, workers) for pair in pairs]
    return min(len(pairs) * min(found), 1.0)


def _sequential(samples: Samples, n_tests: int, seed: int | None, workers: Workers) -> float:
    """Stop early if the real groups easily beat the first draws, or are beaten ten times.

    The p-value bounds the chance, for exchangeable groups, of an outcome at least as strong.
    """
    samples.require(2, "a permutation test")
    first, most = 40 * n_tests - 1, 200 * n_tests - 1
    plain = np.ones((1, *samples.values.shape[1:]))
    shuffler, rng = Shuffler(_without_gains(samples), plain), generator(seed)
    observed = shuffler.leading_sums(samples.group[None])[0]
    beaten = np.empty(0, bool)
    while len(beaten) < most and beaten.sum() < 10:
        draws = np.array([samples.permuted(rng) for _ in range(40 if len(beaten) else 39)])
        tasks = [(half,) for half in np.array_split(draws, 2)]
        null = np.concatenate(workers.run(shuffler.leading_sums, tasks, "Permutations"))
        beaten = np.r_[beaten, null >= observed * (1 - TIE)]
        if len(beaten) == first and not beaten.any() and observed > null.max() + null.std():
            return 1 / (first + 1)
    count, n_draws = int(beaten.sum()), len(beaten)
    if count >= 10:
        count, n_draws = 9, int(np.flatnonzero(beaten)[9])
    more = np.arange(count + 1, n_draws + 1)
    early = hypergeom.pmf(0, n_draws, more, first).sum() if n_draws > first else 0.0
    return float(count + 1 + early) / (n_draws + 1)


def _without_gains(samples: Samples) -> Array:
    """Each cluster's nodes at unit variance, or only the cluster as a whole if it is too small.

    Subjects' gains would swamp the test. All clusters are treated alike, so it keeps its level.
    """
    values, cluster = samples.values, samples.cluster
    # Centring takes more variance from a small group. Centring on the other clusters alone adds as
    # much, so the geometric mean of the two gains treats groups of any size alike.
    cell = 2 * cluster + samples.group
    others = np.bincount(samples.group)[samples.group] - np.bincount(cell)[cell]
    apart = values + _sums(values, cell)[cell] / others[:, None, None]
    inside, outside = (_sums(np.einsum("ija,ija->ij", x, x), cluster) for x in (values, apart))
    energy, counts = np.sqrt(inside * outside), np.bincount(cluster)
    if np.median(counts) * values.shape[2] < _ENOUGH_FOR_A_GAIN:
        energy = energy.mean(axis=1, keepdims=True)
    spread = np.sqrt(energy / counts[:, None])
    return values / np.where(spread > 0, spread, 1.0)[cluster, :, None]


def _sums(values: Array, codes: Array) -> Array:
    members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    return (members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
