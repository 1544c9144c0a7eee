"""What the solvers do to be fast must leave their answers exact."""

import numpy as np
import pytest

import fudge_cvx as fc
from fudge_cvx.solvers.blocks import Blocks
from fudge_cvx.solvers.likelihood import gradient, log_det
from fudge_cvx.solvers.quadratic import sparse_floor
from fudge_cvx.solvers.quadratic.loss import Quadratic
from fudge_cvx.solvers.quadratic.scan import Gradient
from fudge_cvx.solvers.tiles import norm_bounds
from tests.helpers import covariances, draws, gap, matrix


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


@pytest.mark.filterwarnings("ignore::fudge_cvx.DataWarning")
@pytest.mark.parametrize("kind", [fc.GFGL, fc.FFGL])
@pytest.mark.parametrize("seed", range(6))
def test_jfgl_copes_with_faint_components(kind, seed):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(2, 100, 1, 3)) * [[[[4]]], [[[3]]]]
    scores = (shared + rng.normal(size=(2, 100, 4, 3))) * [1, 0.03, 0.02] / 4
    problem = fc.JFGL(dict(zip("ab", scores)), kind(5, 3))
    assert len((fit := problem.solve(max_iter=600)).graph("a"))
    assert problem.kkt_residual(fit) < 1e-6 and fit.duality_gap < 1e-3
    assert gap(fit.precision, problem.solve(tol=1e-10).precision) < 1e-3


@pytest.mark.parametrize("symmetric", [False, True])
def test_an_earlier_scan_misses_no_pair_that_has_come_near(symmetric):
    rng, p = np.random.default_rng(0), 150
    left, right = rng.normal(size=(2, p, 2, 30)) * rng.uniform(0.7, 1.3, (2, p, 1, 1)) / 30**0.5
    loss = Quadratic(left, right, 0.0, symmetric)
    s_x, s_y = (f.reshape(2 * p, -1) @ f.reshape(2 * p, -1).T for f in (left, right))
    at_zero, weights = Gradient(loss, Blocks.empty(1, 2)), lambda j, _: np.full(len(j), 1.5)
    before = at_zero.near(weights, 1.0).keys
    at = Blocks(np.array([3, 7]), np.array([7, 3]), np.array([[[0.25, 0, 0, 0.25]] * 2]))
    dense = s_x @ at.dense(p)[0] @ s_y + s_x - s_y
    dense = (dense + dense.T) / 2 if symmetric else dense
    wanted = np.flatnonzero(np.linalg.norm(dense.reshape(p, 2, p, 2), axis=(1, 3)) > 1.5)
    moved = Gradient(loss, at, at_zero)
    assert len(np.setdiff1d(wanted, before))
    assert np.array_equal(moved.near(weights, 1.0).keys, wanted)
    assert "bounds" not in vars(moved)


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_path_that_reuses_scans_is_optimal_on_all_pairs(symmetric):
    groups = draws(40, p=110)
    s_x, s_y = covariances(groups)
    path = fc.FuDGE(groups, symmetric=symmetric).path(n_values=12, tol=1e-8)
    assert len(path[-1].edges) > 10
    for fit in path:
        slope = s_x @ matrix(fit.delta) @ s_y + s_x - s_y
        slope = (slope + slope.T) / 2 if symmetric else slope
        largest = np.linalg.norm(slope.reshape(110, 2, 110, 2), axis=(1, 3)).max()
        assert largest == pytest.approx(fit.penalty.lam, rel=1e-6)


def test_admm_leaves_single_precision_even_if_it_underrates_the_rounding(monkeypatch):
    problem = fc.JFGL(draws(30, p=5, size=2), fc.FFGL(0.1, 0.05))
    expected = problem.solve(solver="scs")
    assert len(expected.edges)
    monkeypatch.setattr(log_det, "_SINGLE_ROUNDING", 1e-9)
    monkeypatch.setattr(gradient, "_WINDOW", 1)
    monkeypatch.setattr(gradient, "_SLOWEST_GAIN", np.inf)  # ADMM takes over at once
    fit = problem.solve(tol=1e-9, max_iter=500)
    assert fit.converged and gap(fit.precision, expected.precision) < 1e-6
