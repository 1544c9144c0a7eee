import numpy as np
import pytest

import fudge_cvx as fc
from validation import theory
from validation.studies.theory import error

CHAIN = {(0, 1), (1, 2)}


def test_example_1_has_terms_of_order_k_to_the_minus_beta_less_two_alpha():
    delta, k = theory.population_delta(*theory.example_1(1.5, 4, 8), 6), np.arange(1.0, 7)
    assert np.allclose(delta[0, :, 1], np.diag(-(k ** -(4 - 3)) / (1 + k ** -(4 - 1.5))))
    nu1, nu2, tau = theory.signal(delta, CHAIN)
    assert nu1 == pytest.approx(np.linalg.norm(delta[0, :, 1])) and nu2 < 1e-12 and tau == nu1 - nu2


def test_example_2_shows_nothing_until_the_last_component():
    x, y = theory.example_2(1, 3, 5)
    assert not theory.population_delta(x, y, 4).any()
    assert theory.signal(theory.population_delta(x, y, 5), CHAIN)[0] == pytest.approx(5 / 26)


@pytest.mark.parametrize("triple", [1, 2, 4])
def test_example_3_has_an_edge_that_comes_and_goes(triple):
    x, y = theory.example_3(1.5, 4)
    outer = [
        theory.block_norms(theory.population_delta(x, y, 3 * triple - k))[0, 2] for k in (1, 0)
    ]
    assert outer == pytest.approx([triple**1.5 / 4, 0])


@pytest.mark.parametrize("seed", range(3))
def test_theorem_1_holds_on_a_case_that_meets_its_conditions(seed):
    x, y = theory.example_1(0.5, 0.6, 2)
    guarantee = theory.theorem_1(x, y, 2, CHAIN, error=1e-6)
    assert guarantee.holds and not theory.theorem_1(x, y, 2, CHAIN, error=1e-2).holds
    noise = np.random.default_rng(seed).uniform(-5e-7, 5e-7, (2, 6, 6))
    covariance = fc.as_covariance(
        dict(zip("xy", np.reshape([x, y], (2, 6, 6)) + noise + noise.mT)), 99, 2
    )
    fit = fc.FuDGE(covariance, fc.GroupLasso(guarantee.lam)).solve()
    assert (
        0 < np.linalg.norm(fit.delta.values - theory.population_delta(x, y, 2)) <= guarantee.gamma
    )
    for threshold in guarantee.thresholds:
        edges = fit.with_threshold(threshold).edges
        assert set(zip(edges["node"], edges["node_2"])) == CHAIN


def test_the_error_falls_as_n_grows():
    small, large = (error(n, 0)[0]["error"] for n in (400, 25600))
    assert large < small / 3
