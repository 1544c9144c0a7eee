"""The penalty variants and the plain covariance difference, on the paper's models and on ours."""

import contextlib
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import fudge_cvx as fc

from ..models import covariance_difference
from ..runs import Run, mean_and_error

TOL = 1e-3
_MOST_EDGES = 60  # larger graphs never win, and are slow to find


def along(
    problem: fc.FuDGE,
    solve: Callable[[fc.FuDGE], fc.Fit] = lambda problem: problem.solve(tol=TOL),
    shares: Iterable[float] = tuple(0.93 ** np.arange(40)),
) -> list[fc.Fit]:
    top, fits = problem.lambda_max, []
    with contextlib.suppress(fc.UnboundedError):
        for share in shares:
            fits.append(solve(problem.with_penalty(lam=share * top)))
            if len(fits[-1].edges) > _MOST_EDGES:
                break
    return fits


def adaptive(scores: xr.DataArray) -> list[fc.Fit]:
    weights = fc.adaptive_weights(along(fc.FuDGE(scores))[-1])
    return along(fc.FuDGE(scores, fc.WeightedGroupLasso(1, weights)), shares=0.8 ** np.arange(20))


def concave(slope: Callable, scores: xr.DataArray) -> list[fc.Fit]:
    return along(fc.FuDGE(scores), lambda problem: fc.reweight(problem, slope, 3, TOL).fit)


def with_penalty(penalty: fc.Penalty | None, scores: xr.DataArray, **options: bool) -> list[fc.Fit]:
    return along(fc.FuDGE(scores, penalty, **options))


METHODS = {
    "group lasso": partial(with_penalty, None),
    "symmetric": partial(with_penalty, None, symmetric=True),
    "free diagonal": partial(with_penalty, fc.WeightedGroupLasso(1, penalize_diagonal=False)),
    "adaptive": adaptive,
    "sparse group": partial(with_penalty, fc.SparseGroupLasso(1)),
    "hub": partial(with_penalty, fc.HubLasso(1)),
    "log-sum": partial(concave, fc.LogSum()),
    "SCAD": partial(concave, fc.SCAD()),
    "MCP": partial(concave, fc.MCP()),
    "covariance difference": covariance_difference,
}


def run(run: Run) -> None:
    cells = [{"model": m, "p": run.pick(5, 30, 30)} for m in run.pick([4], *[range(1, 5)] * 2)]
    options = {"n_basis": 20, "n_components": run.pick(2, 5, 5), "n_replicates": run.pick(1, 2, 10)}
    rows = run.compare("variants", METHODS, cells, **options)
    table = rows.pivot_table(
        "best_f1", "method", "model", partial(mean_and_error, digits=2), sort=False
    )
    run.table("variants", table.add_prefix("Model ").reset_index())

    simulation = fc.simulate(4, 15, seed=0)
    scores = fc.fpca_scores(simulation.curves, n_basis=20, n_components=5)
    covariance, truth = fc.score_covariance(scores), simulation.precision
    panels: dict[str, xr.DataArray] = {
        "True Ω_X − Ω_Y": truth[0] - truth[1],
        "Covariance difference": covariance[0] - covariance[1],
        "FuDGE's Δ": fc.estimate(scores, n_edges=2).delta,
    }
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for ax, (title, array) in zip(figure.subplots(1, 3), panels.items()):
        fc.plot.delta(array, norms=True, ax=ax).set_title(title)
    run.figure("cut_chain", figure)
