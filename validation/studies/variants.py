"""The penalty variants and the plain covariance difference, on the paper's models and on ours."""

import contextlib
from collections.abc import Callable
from itertools import product

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import fudge_cvx as fc

from ..models import covariance_difference, draw, f1
from ..runs import Rows, Run

TOL = 1e-3


def replicate(model: int, p: int, seed: int) -> Rows:
    """Each method's best F1 along its own path: what it could do, were λ known."""
    simulation = draw(model, p, seed)
    scores = fc.fpca_scores(simulation.curves, n_basis=20, n_components=5)
    plain = fc.FuDGE(scores)
    path = plain.path(n_values=15, tol=TOL)
    # Graphs of many times the true size never win, and are slow to find.
    fits = [fit for fit in path if len(fit.edges) <= 6 * len(simulation.edges)]
    shares = np.array([fit.penalty.lam for fit in fits]) / plain.lambda_max

    def along(solve: Callable[[float], fc.Fit], shares: np.ndarray = shares) -> list[fc.Fit]:
        found = []
        with contextlib.suppress(fc.UnboundedError):
            for share in shares:
                found.append(solve(share))
        return found

    def with_penalty(problem: fc.FuDGE, shares: np.ndarray = shares) -> list[fc.Fit]:
        top = problem.lambda_max
        return along(lambda share: problem.with_penalty(lam=share * top).solve(tol=TOL), shares)

    def concave(slope: Callable) -> list[fc.Fit]:
        return along(
            lambda s: fc.reweight(plain.with_penalty(lam=s * plain.lambda_max), slope, 3, TOL).fit
        )

    adaptive = fc.FuDGE(scores, fc.WeightedGroupLasso(1, fc.adaptive_weights(fits[-1])))
    methods = {
        "group lasso": fits,
        "symmetric": with_penalty(fc.FuDGE(scores, symmetric=True)),
        "free diagonal": with_penalty(
            fc.FuDGE(scores, fc.WeightedGroupLasso(1, penalize_diagonal=False))
        ),
        "adaptive": with_penalty(adaptive, np.geomspace(1, 0.02, 15)),
        "sparse group": with_penalty(fc.FuDGE(scores, fc.SparseGroupLasso(1))),
        "hub": with_penalty(fc.FuDGE(scores, fc.HubLasso(1))),
        "log-sum": concave(fc.LogSum()),
        "SCAD": concave(fc.SCAD()),
        "MCP": concave(fc.MCP()),
    }
    best = {
        name: max(f1(f.edges, simulation.edges) for f in found) for name, found in methods.items()
    }
    curve = fc.roc_curve(covariance_difference(scores), simulation.edges)
    n_true, n_pairs = len(simulation.edges), p * (p - 1) / 2
    hits, misses = n_true * curve["tpr"], (n_pairs - n_true) * curve["fpr"]
    best["covariance difference"] = float((2 * hits / (hits + misses + n_true)).max())
    return [{"method": name, "f1": value} for name, value in best.items()]


def run(run: Run) -> None:
    grid = product(run.pick([4], range(1, 5), range(1, 5)), range(run.pick(1, 2, 10)))
    rows = run.replicates(
        replicate, [{"model": m, "p": run.pick(5, 30, 30), "seed": s} for m, s in grid]
    )
    table = rows.pivot_table(
        "f1",
        "method",
        "model",
        lambda x: f"{x.mean():.2f} ± {np.nan_to_num(x.sem()):.2f}",
        sort=False,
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
