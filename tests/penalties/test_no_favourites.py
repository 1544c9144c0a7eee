from dataclasses import dataclass

import cvxpy as cp
import pytest

import fudge_cvx as fc
from tests.helpers import gap, pairs, small_scores


@dataclass(frozen=True)
class Declared(fc.Penalty):
    lam: float

    def expression(self, blocks, pairs):
        return self.lam * sum(cp.sum(cp.norm(b, 2, axis=1)) for b in blocks)


class Copy(Declared):
    def prox(self, blocks, step, pairs):
        return fc.shrink(blocks, self.lam * step)


@dataclass(frozen=True)
class Fused(fc.Penalty):
    lam1: float
    lam2: float
    swept = "lam2"

    def expression(self, blocks, pairs):
        return fc.FFGL(self.lam1, self.lam2).expression(blocks, pairs)

    def prox(self, blocks, step, pairs):
        return fc.FFGL(self.lam1, self.lam2).prox(blocks, step, pairs)


@pytest.mark.parametrize("kind", [Declared, Copy])
def test_a_copy_of_the_group_lasso_has_its_grid_floor_and_default_graph(kind, scores):
    copy, own = (fc.FuDGE(scores[::3], penalty) for penalty in (kind(1), fc.GroupLasso(1)))
    assert (copy.lambda_max, copy.lambda_floor) == (own.lambda_max, own.lambda_floor)
    fit, wanted = fc.estimate(scores, penalty=kind(1)), fc.estimate(scores)
    assert len(wanted.edges) and gap(fit.delta, wanted.delta) < 1e-9


def test_a_copy_of_ffgl_sweeps_the_same_field_and_gives_the_same_graph():
    scores = small_scores(150)
    copy, own = (fc.JFGL(scores, kind(5, 8)).path(n_values=3) for kind in (Fused, fc.FFGL))
    assert copy.parameter == "lam2" and copy.values == pytest.approx(own.values)
    for options in ({}, {"lam": 10}):
        fit = fc.estimate(scores, "jfgl", penalty=Fused(1, 1), **options)
        assert pairs(fit.edges) == pairs(fc.estimate(scores, "ffgl", **options).edges) != set()
    assert fc.FuDGE(scores, Fused(1, 1)).path(n_values=2).parameter == "lam1"


class PlusRidge:
    def expression(self, blocks, pairs):
        return super().expression(blocks, pairs) + cp.sum_squares(blocks[0]) / 2


class WithInit(fc.GroupLasso):
    def __init__(self, lam, ridge=0.0):
        super().__init__(lam)
        self.ridge = ridge

    def expression(self, blocks, pairs):
        return super().expression(blocks, pairs) + self.ridge / 2 * cp.sum_squares(blocks[0])


def test_a_mixins_formula_and_an_inits_parameter_are_kept():
    class Mixed(PlusRidge, fc.GroupLasso):
        pass

    wanted = fc.FuDGE(small_scores(), fc.GroupLasso(0.4), ridge=1).solve()
    for penalty in (Mixed(1), WithInit(1, ridge=1.0)):
        fit = fc.FuDGE(small_scores(), penalty).path(lam=[0.4], solver="tuned")[0]
        assert gap(fit.delta, wanted.delta) < 1e-5
    assert fc.estimate(small_scores(150), penalty=WithInit(1, 1.0)).penalty.ridge == 1


def test_classes_that_would_lose_something_are_refused():
    with pytest.raises(fc.InputError, match="PlusRidge first"):
        type("Backwards", (fc.GroupLasso, PlusRidge), {})

    class Forgetful(WithInit):
        def __init__(self, lam, half=0.0):
            super().__init__(lam, 2 * half)

    patched = WithInit(1)
    patched.extra = 2
    for penalty, name in ((Forgetful(1, 0.5), "half"), (patched, "extra")):
        with pytest.raises(fc.InputError, match=f"would lose '{name}'"):
            fc.FuDGE(small_scores(), penalty).path(lam=[0.4])
