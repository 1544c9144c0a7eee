from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

import fudge_cvx as fc
from tests.helpers import assert_not_trivial, gap, pairs, small_scores


@dataclass(frozen=True)
class Declared(fc.Penalty):
    lam: float

    def expression(self, blocks, pairs):
        return self.lam * sum(cp.sum(cp.norm(b[pairs.off_diagonal], 2, axis=1)) for b in blocks)


@dataclass(frozen=True)
class WithProx(Declared):
    def prox(self, blocks, step, pairs):
        return fc.shrink(blocks, self.lam * step * pairs.off_diagonal[:, None])


@dataclass(frozen=True)
class ElasticNet(fc.Penalty):
    """Not a norm, with no field called lam, and a prox that overwrites its input."""

    alpha: float

    def expression(self, blocks, pairs):
        return self.alpha * sum(cp.sum(cp.abs(b)) + cp.sum_squares(b) / 2 for b in blocks)

    def prox(self, blocks, step, pairs):
        blocks[:] = fc.soft_threshold(blocks, self.alpha * step) / (1 + self.alpha * step)
        return blocks


@dataclass(frozen=True)
class Rows(fc.Penalty):
    """Neither separable nor the same for a matrix and its transpose."""

    lam: float
    separable = False

    def expression(self, blocks, pairs):
        rows = [pairs.row == j for j in np.unique(pairs.row)]
        return self.lam * sum(cp.norm(b[row], "fro") for b in blocks for row in rows)

    def prox(self, blocks, step, pairs):
        by_row = blocks.reshape(len(blocks), pairs.row.max() + 1, -1)
        return fc.shrink(by_row, self.lam * step[0, 0]).reshape(blocks.shape)


class TwoPercentOff(Declared):
    def prox(self, blocks, step, pairs):
        return WithProx(1.02 * self.lam).prox(blocks, step, pairs)


class ForgetsTheStep(Declared):
    def prox(self, blocks, step, pairs):
        return WithProx(self.lam).prox(blocks, np.ones_like(step), pairs)


class PenalisesTheDiagonal(Declared):
    def prox(self, blocks, step, pairs):
        return fc.shrink(blocks, self.lam * step)


class NotConvex(WithProx):
    def expression(self, blocks, pairs):
        return self.lam * cp.sum(cp.sqrt(cp.norm(blocks[0], 2, axis=1)))


class ClaimsToBeSeparable(Rows):
    separable = True


class Raises(Declared):
    def prox(self, blocks, step, pairs):
        return blocks[0]


def both(kind, size=0.5, scores=None):
    scores = small_scores(p=4) if scores is None else scores
    return fc.FuDGE(scores, kind(size)), fc.JFGL(scores, kind(30 * size))


def test_an_expression_alone_is_solved_by_cvxpy():
    for declared, tuned in zip(both(Declared), both(WithProx)):
        fit, wanted = declared.solve(), tuned.solve(tol=1e-9)
        assert_not_trivial(wanted)
        assert (fit.settings["solver"], wanted.settings["solver"]) == ("scs", "tuned")
        assert fit.converged and gap(fit.delta, wanted.delta) < 1e-6
        assert pairs(fit.edges) == pairs(wanted.edges) and fc.verify(declared)


def test_an_expression_alone_has_a_floor_and_a_path():
    declared, tuned = (fc.FuDGE(small_scores(6), kind(1)) for kind in (Declared, WithProx))
    assert declared.lambda_floor == pytest.approx(tuned.lambda_floor, rel=0.01)
    assert declared.lambda_max == pytest.approx(tuned.lambda_max, rel=0.01)
    assert len(declared.path(n_values=3)[-1].edges)
    with pytest.raises(fc.UnboundedError):
        declared.with_penalty(lam=0.9 * tuned.lambda_floor).solve()


def test_an_expression_alone_reaches_the_tuned_solver():
    declared, own = (fc.FuDGE(small_scores(200, p=40), kind(0.6)) for kind in (Declared, WithProx))
    fit, wanted = declared.solve(), own.solve()
    assert_not_trivial(wanted)
    assert (fit.settings["solver"], fit.settings["prox"]) == ("tuned", "derived")
    assert pairs(fit.edges) == pairs(wanted.edges) and gap(fit.delta, wanted.delta) < 1e-4


@pytest.mark.parametrize(("kind", "size"), [(WithProx, 0.5), (ElasticNet, 0.2), (Rows, 0.9)])
def test_a_users_prox_works_in_both_problems(kind, size):
    for problem in (*both(kind, size), fc.FuDGE(small_scores(), kind(size), symmetric=True)):
        assert len(problem.solve().edges)
        fc.verify(problem).raise_if_failed()


def test_a_strongly_convex_penalty_has_no_floor():
    problem = fc.FuDGE(small_scores(6), ElasticNet(1))
    assert problem.lambda_floor == 0 and problem.path(n_values=4)[-1].converged


@pytest.mark.parametrize(
    ("kind", "failing"),
    [
        (TwoPercentOff, "prox against"),
        (ForgetsTheStep, "prox against"),
        (PenalisesTheDiagonal, "prox against"),
        (NotConvex, "convex"),
        (ClaimsToBeSeparable, "prox"),
        (Raises, "prox runs"),
    ],
)
def test_verify_catches_faults(kind, failing):
    for problem in both(kind):
        report = fc.verify(problem)
        assert not report.ok and failing in report.table.query("not ok")["check"].iloc[0]
        with pytest.raises(AssertionError, match="FAILED"):
            report.raise_if_failed()


def test_verify_catches_a_wrong_solver(monkeypatch):
    from fudge_cvx.solvers.quadratic.loss import Quadratic

    right = Quadratic.linear_blocks
    monkeypatch.setattr(Quadratic, "linear_blocks", lambda *a: 1.001 * right(*a))
    table = fc.verify(fc.FuDGE(small_scores(), fc.GroupLasso(0.5))).table
    assert "distance from scs" in list(table.query("not ok")["check"])


def test_a_wrong_prox_does_not_change_cvxpys_answer():
    with pytest.warns(fc.ConvergenceWarning):
        fit = both(TwoPercentOff)[0].solve("scs")
    assert gap(fit.delta, both(WithProx)[0].solve(tol=1e-9).delta) < 1e-6


def test_a_subclass_does_not_inherit_the_kernel_of_another_formula():
    class Doubled(fc.GroupLasso):
        def expression(self, blocks, pairs):
            return 2 * super().expression(blocks, pairs)

        def prox(self, blocks, step, pairs):
            return super().prox(blocks, 2 * step, pairs)

    fit, wanted = (fc.FuDGE(small_scores(), p).solve() for p in (Doubled(0.25), fc.GroupLasso(0.5)))
    assert gap(fit.delta, wanted.delta) < 1e-4


@pytest.mark.parametrize(
    "penalty", [fc.WeightedGroupLasso(1, 1 + np.eye(40, k=1)), fc.HubLasso(1.1)]
)
def test_a_large_problem_is_verified_on_a_subset_and_says_so(penalty):
    report = fc.verify(fc.FuDGE(small_scores(100, p=40), penalty), max_size=16)
    assert report.ok and "8 of 40 nodes" in repr(report) and "no edges" not in repr(report)
