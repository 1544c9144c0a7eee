"""What the solvers do to be fast must leave their answers exact."""

import numpy as np
import pytest

import fudge_cvx as fc
from fudge_cvx.solvers.quadratic import sparse_floor
from fudge_cvx.solvers.tiles import norm_bounds
from tests.helpers import draws, gap


@pytest.mark.parametrize("spread", [0, 8])
def test_single_precision_norms_bound_the_true_ones(spread):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 90, 3, 40)) * 10 ** rng.uniform(
        -spread, spread, (2, 90, 1, 1)
    )
    exact = np.linalg.norm(np.einsum("jar,lbr->jlab", first, second), axis=(2, 3))
    bounds = norm_bounds(first, second, False)
    assert (exact <= bounds).all() and np.median(bounds / exact) < 1.01


def test_the_floor_on_a_working_set_is_the_dense_one(monkeypatch):
    groups = draws(12, p=140, size=3)
    core = fc.FuDGE(groups).core
    assert sparse_floor.applies(core.engine.quadratic, core.bound.regulariser)
    floor = fc.FuDGE(groups).lambda_floor
    monkeypatch.setattr(sparse_floor, "applies", lambda *_: False)
    assert 0 < floor == pytest.approx(fc.FuDGE(groups).lambda_floor, rel=0.005)


@pytest.mark.parametrize("kind", [fc.GFGL, fc.FFGL])
def test_jfgl_copes_with_faint_components(kind):
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(2, 100, 1, 3)) * [[[[4]]], [[[3]]]]
    scores = (shared + rng.normal(size=(2, 100, 4, 3))) * [1, 0.03, 0.02] / 4
    problem = fc.JFGL(dict(zip("ab", scores)), kind(5, 3))
    assert len((fit := problem.solve(max_iter=600)).graph("a"))
    assert problem.kkt_residual(fit) < 1e-6 and fit.duality_gap < 1e-3
    assert gap(fit.precision, problem.solve(tol=1e-10).precision) < 1e-3
