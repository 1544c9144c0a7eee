import numpy as np
import pytest

import fudge_cvx as fc
from tests.helpers import assert_not_trivial, matrix, small_scores

SCORES = small_scores(60, p=4)
DIRECT, JOINT = fc.FuDGE(SCORES, fc.GroupLasso(0.3)), fc.JFGL(SCORES, fc.FGL(5, 3))
SINGULAR = fc.FuDGE(small_scores(7))
SINGULAR = SINGULAR.with_penalty(lam=1.2 * SINGULAR.lambda_floor)


def solution(problem):
    assert_not_trivial(fit := problem.solve(tol=1e-11))
    return matrix(fit.precision if fit.problem == "JFGL" else fit.delta)


@pytest.mark.parametrize("problem", [DIRECT, JOINT])
def test_a_right_answer_needs_no_exact_zeros(problem):
    right = solution(problem)
    noisy = right + 1e-14 * np.random.default_rng(0).normal(size=right.shape)
    assert fc.verify(problem, candidate=noisy).ok and problem.kkt_residual(noisy) < 1e-8


@pytest.mark.filterwarnings("ignore::fudge_cvx.ConvergenceWarning")
@pytest.mark.parametrize("problem", [DIRECT, JOINT, SINGULAR])
def test_a_fits_duality_gap_bounds_its_distance_from_cvxpys_optimum(problem):
    declared = problem.to_cvxpy()
    declared.solve("SCS", eps=1e-10)
    rough, fine = problem.solve(max_iter=1), problem.solve(tol=1e-10)
    assert 1e-7 < rough.objective - declared.value <= rough.duality_gap
    assert fine.duality_gap < 1e-6 * abs(declared.value)


def test_asymmetry_and_indefiniteness_are_caught():
    right, below = solution(JOINT), np.kron(np.tril(np.ones((4, 4)), -1), np.ones((2, 2)))
    for wrong, check in ((right + 100 * below, "symmetric"), (-right, "positive definite")):
        assert check in set(fc.verify(JOINT, candidate=wrong).table.query("not ok")["check"])
        assert JOINT.objective(wrong) == JOINT.kkt_residual(wrong) == np.inf


def test_a_labelled_candidate_is_matched_by_its_labels():
    precision = JOINT.solve(tol=1e-10).precision
    assert fc.verify(JOINT, candidate=precision.isel(group=[1, 0], node=[2, 0, 3, 1])).ok
    with pytest.raises(fc.InputError, match="group labels"):
        fc.verify(JOINT, candidate=precision.assign_coords(group=["u", "v"]))


@pytest.mark.parametrize(
    ("problem", "slip", "words"),
    [
        (DIRECT, lambda: solution(DIRECT).T, "transposed"),
        (DIRECT, lambda: -solution(DIRECT).T, "groups swapped"),
        (DIRECT, lambda: solution(DIRECT.with_penalty(lam=0.6)), "2 times this λ"),
        (JOINT, lambda: solution(JOINT)[::-1], "groups swapped"),
        (JOINT, lambda: matrix(fc.JFGL(SCORES, JOINT.penalty, "equal").solve().precision), "equal"),
    ],
)
def test_the_usual_slips_are_named(problem, slip, words):
    report = fc.verify(problem, candidate=slip())
    assert not report.ok and words in report.notes[-1]
