"""Small inputs, and answers worked out with none of the package's code."""

import numpy as np

import fudge_cvx as fc


def draws(n=40, p=5, size=2, n_groups=2, seed=0):
    """A chain in every group; in later groups, node 0 also drives the last node."""
    rng, width = np.random.default_rng(seed), p * size
    chain = np.eye(width) + 0.5 * np.eye(width, k=size)
    link = np.eye(width, k=width - size)
    return {
        name: (rng.normal(size=(n + 3 * q, width)) @ (chain + 0.9 * q * link)).reshape(-1, p, size)
        for q, name in enumerate("abcd"[:n_groups])
    }


def small_scores(*arguments, **options):
    return fc.as_scores(draws(*arguments, **options))


def covariances(groups):
    return [np.cov(x.reshape(len(x), -1).T, bias=True) for x in groups.values()]


def matrix(array):
    """A labelled Δ, or a stack of precisions, as plain matrices."""
    width = array.sizes["node"] * array.sizes["component"]
    return array.values.reshape(*array.shape[:-4], width, width)


def gap(got, wanted):
    return np.abs(np.asarray(got) - np.asarray(wanted)).max() / np.abs(np.asarray(wanted)).max()


def pairs(edges):
    return {frozenset(map(str, pair)) for pair in zip(edges["node"], edges["node_2"])}


def assert_not_trivial(fit):
    """Some entries are zero, and some blocks off the diagonal are not."""
    assert not solution_of(fit).all()
    active = solution_of(fit).any(axis=(0, 2, 4))
    assert active[~np.eye(len(active), dtype=bool)].any()


def solution_of(fit):
    return fit.delta.values[None] if fit.problem == "FuDGE" else fit.precision.values
