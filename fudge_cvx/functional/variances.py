"""How much (sample, node, time) values vary, found with no copy of them. NaN is not observed."""

from functools import cached_property

import numpy as np

from .._types import Array


class Variances:
    """The variance of each curve about its own mean, and what follows for each node."""

    def __init__(self, values: Array) -> None:
        self._values = values
        self._counts, self._means, self.of_curves = np.stack([_moments(x) for x in values], axis=1)
        self.centres = self._by_node(self._means)
        self.of_nodes = self._by_node(self.of_curves + (self._means - self.centres) ** 2)

    @cached_property
    def spreads(self) -> Array:
        """Each node's standard deviation from sample to sample, or over time if that is none."""
        sums, counts = np.zeros((2, *self._values.shape[1:]))
        for sample in self._values:
            seen = ~np.isnan(sample)
            np.add(sums, sample - self.centres[:, None], out=sums, where=seen)
            counts += seen
        between = self.of_nodes - (sums**2 / np.maximum(counts, 1)).sum(axis=1) / counts.sum(axis=1)
        spreads = np.sqrt(np.where(between > 1e-10 * self.of_nodes, between, self.of_nodes))
        return np.where(spreads > 0, spreads, 1.0)

    def standardised(self, curves: Array, nodes: Array) -> Array:
        """Curves, with ``nodes`` along their last axis but one, in units of their node's spread."""
        return (curves - self.centres[nodes, None]) / self.spreads[nodes, None]

    def _by_node(self, of_curves: Array) -> Array:
        return np.average(of_curves, axis=0, weights=self._counts)


def _moments(curves: Array) -> Array:
    """Each row's count, mean and variance."""
    if np.isnan(means := curves.mean(axis=1)).any():
        counts = (~np.isnan(curves)).sum(axis=1)
        return np.array([counts, np.nanmean(curves, axis=1), np.nanvar(curves, axis=1)])
    deviations, counts = curves - means[:, None], np.full(len(curves), curves.shape[1])
    return np.array([counts, means, np.einsum("jt,jt->j", deviations, deviations) / counts])
