import numpy as np
import pytest

import fudge_cvx as fc
from fudge_cvx.inference.quadratic_forms import tail_probabilities
from fudge_cvx.inference.refit import Equations, Refit
from fudge_cvx.inference.samples import Samples
from tests.helpers import pairs, small_scores


def cut_chain(seed, n=150, null=False):
    """One precision block differs, (1, 2), and every covariance across it."""
    x, y = fc.simulate(4, 6, m=2).precision.values.reshape(2, 12, 12)
    rng = np.random.default_rng(seed)
    roots = [np.linalg.cholesky(np.linalg.inv(omega)) for omega in (x, x if null else y)]
    return {g: (rng.normal(size=(n, 12)) @ r.T).reshape(n, 6, 2) for g, r in zip("xy", roots)}


def test_the_tail_is_that_of_the_multiplier_bootstrap():
    rng = np.random.default_rng(0)
    influence = rng.normal(size=(40, 6)) * [3, 2, 1, 1, 1, 1]
    drawn = np.linalg.norm(rng.normal(size=(200_000, 40)) @ influence, axis=1)
    statistic = np.eye(6)[:1] * np.quantile(drawn, 0.99)
    assert tail_probabilities(statistic, influence[None]) == pytest.approx(0.01, rel=0.1)


def test_a_score_is_the_estimating_equation_at_the_fit_without_that_pair():
    scores = small_scores(50, p=3)
    equations = Equations(Samples.of(scores, fc.FuDGE(scores).moments.labels, None))
    (s_x, s_y), units = equations.covariances, np.zeros((4, 6, 6))
    units[range(4), [0, 0, 1, 1], [4, 5, 4, 5]] = 1
    slopes = np.array([(s_x @ u @ s_y + s_y @ u @ s_x) / 2 for u in units + units.mT])
    weights = np.linalg.solve(slopes[:, :2, 4:].reshape(4, 4).T, (s_y - s_x)[:2, 4:].ravel())
    wanted = (np.tensordot(weights, slopes, 1) - s_y + s_x)[:2, 2:4].ravel()
    assert np.allclose(next(Refit(equations, [(0, 2)])._outside())[1][1], wanted)
    assert np.allclose(next(Refit(equations, [(0, 1), (0, 2)])._inside())[0], wanted)


def test_the_edge_is_found_and_its_echoes_in_the_covariance_are_not():
    tests = [fc.edge_test(cut_chain(seed)) for seed in range(25)]
    assert all(frozenset("12") in pairs(test.edges(0.1)) for test in tests)
    echoes = np.array([test.p_values.values[[0, 0, 0, 1, 1], [2, 3, 4, 3, 4]] for test in tests])
    assert (echoes <= 0.1).mean() < 0.15 and 0.4 < echoes.mean() < 0.65
    assert fc.permutation_test(cut_chain(0), n_permutations=99).edge_p_values[0, 3] <= 0.05


def test_copied_trials_count_once_if_their_subjects_are_given():
    groups = {name: x.repeat(4, axis=0) for name, x in cut_chain(0, 40, null=True).items()}
    scores = fc.as_scores(groups).assign_coords(subject=("sample", np.arange(320) // 4))
    once, clustered = fc.edge_test(scores[::4]), fc.edge_test(scores, cluster="subject")
    assert np.allclose(once.p_values, clustered.p_values, atol=0.03)
    with pytest.warns(fc.DataWarning, match="cluster='subject'"):
        assert len(fc.edge_test(scores).edges()) > 5
    with pytest.warns(fc.DataWarning, match="too few clusters"):
        fc.edge_test(scores[::2][60:100], cluster="subject")


def test_units_do_not_matter_and_q_values_are_benjamini_and_hochbergs():
    test, other = (fc.edge_test(unit * fc.as_scores(cut_chain(1))) for unit in (1, 1e-6))
    assert np.allclose(test.p_values, other.p_values) and np.allclose(
        test.p_values, test.p_values.T
    )
    table = test.edges(1)
    scaled = table["p_value"] * 15 / np.arange(1, 16)
    assert np.allclose(table["q_value"], scaled[::-1].cummin()[::-1])


def test_identical_groups_flat_nodes_and_huge_sizes():
    x = cut_chain(0)["x"] * (np.arange(6) > 0)[:, None]
    with pytest.warns(fc.DataWarning, match="flat"):
        assert (fc.edge_test({"a": x, "b": x[::-1]}).p_values > 0.99).all()
    with pytest.raises(fc.InputError, match="too large"):
        fc.edge_test(dict(zip("ab", np.random.default_rng(0).normal(size=(2, 50, 1500, 5)))))


def test_the_rate_holds_at_one_to_six():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(30, 175, 6, 2)) + 2 * rng.normal(size=(30, 175, 1, 1))
    assert sum(len(fc.edge_test({"a": x[:25], "b": x[25:]}).edges()) > 0 for x in draws) <= 4
