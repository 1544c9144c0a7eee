import numpy as np
import pytest
from scipy.linalg import sqrtm

from fudge_cvx.solvers.likelihood.log_det import Expansion, LogDetProx


def symmetric(rng, *shape):
    values = rng.normal(size=shape)
    return (values + values.mT) / 2


def closed_form(shifted, ratio):
    return (shifted + sqrtm(shifted @ shifted + 4 * ratio * np.eye(len(shifted)))) / (2 * ratio)


@pytest.mark.parametrize("size", [1e-2, 1e-3, 1e-4])
def test_the_expansion_errs_to_second_order(size):
    rng = np.random.default_rng(0)
    shifted, change = symmetric(rng, 30, 30), size * symmetric(rng, 30, 30)
    expansion, expected = Expansion(shifted, 0.7), closed_form(shifted + change, 0.7)
    remainder = np.linalg.norm(change) * np.linalg.norm(change, 2) / (8 * 0.7**1.5)  # Taylor's
    assert np.linalg.norm(expansion.value - expected) > 10 * remainder
    assert np.linalg.norm(expansion.near(shifted + change, 0.7, np.inf) - expected) < remainder


def test_the_prox_keeps_within_its_slack_along_a_sequence():
    rng = np.random.default_rng(1)
    draws, limit = rng.normal(size=(2, 30, 20)), symmetric(rng, 2, 30, 30)
    covariances, reused = draws @ draws.mT / 20, 0
    prox, spectrum = LogDetProx(covariances), None
    for step in range(60):
        slack, ratios = 0.7**step, np.array([0.5, 2.0]) * (1 if step < 30 else 3)
        matrices = limit + slack * symmetric(rng, 2, 30, 30) / 10
        for found, v, s, ratio in zip(prox(matrices, ratios, slack), matrices, covariances, ratios):
            assert np.linalg.norm(found - closed_form(ratio * v - s, ratio)) < slack
        reused += np.array_equal(spectrum, spectrum := prox.spectrum)
    assert 30 < reused < 58
