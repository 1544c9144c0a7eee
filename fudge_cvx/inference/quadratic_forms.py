"""The tail of a squared norm under the Gaussian multiplier bootstrap, with no draws."""

import numpy as np
from scipy.special import chdtrc

from .._types import Array


def tail_probabilities(statistics: Array, influence: Array) -> Array:
    """P(‖Σ_i ε_i ψ_i‖ > ‖statistic‖) for (k, d) statistics, (k, cluster, d) terms ψ, and normal ε.

    The square is a weighted sum of chi-squares. A shifted chi-square matches three cumulants of it;
    with two, the tail is too light.
    """
    wide = influence.shape[2] > influence.shape[1]
    gram = influence @ influence.mT if wide else influence.mT @ influence
    mean = np.einsum("kaa->k", gram)
    live = mean > 1e-20  # the scores have unit variance, so this is a flat node
    gram /= np.where(live, mean, 1.0)[:, None, None]
    second, third = (np.einsum("kab,kab->k", gram, power)[live] for power in (gram, gram @ gram))
    freedom, size = second**3 / third**2, (statistics[live] ** 2).sum(axis=1) / mean[live]
    out = np.ones(len(mean))
    out[live] = chdtrc(freedom, np.maximum(freedom + (size - 1) * second / third, 0.0))
    return out
