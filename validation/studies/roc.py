"""The paper's ROC study, with three more baselines."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import fudge_cvx as fc

from ..models import covariance_difference, draw
from ..runs import Rows, Run, mean_and_error, shared_data

RATES = np.linspace(0, 1, 101)
JOINT = ["FGL", "FFGL", "FFGL2", "GFGL", "separate"]
METHODS = ["FuDGE", "covariance", "multiple", *JOINT]
TOL = 1e-3  # a ranking needs no more


def scored(method: str, ranking: xr.DataArray, truth: pd.DataFrame) -> dict:
    curve = fc.roc_curve(ranking, truth)
    tpr = np.interp(RATES, curve["fpr"], curve["tpr"]).round(4)
    return {"method": method, "auc": float(curve["auc"]), "tpr": tpr}


def direct(model: int, p: int, seed: int) -> Rows:
    simulation = draw(model, p, seed)
    scores = fc.fpca_scores(simulation.curves)
    rankings = {
        "FuDGE": fc.FuDGE(scores).path(tol=TOL).edge_scores,
        "covariance": covariance_difference(scores),
        "multiple": majority_vote(simulation.curves),
    }
    sizes = {"L": scores.attrs["n_basis"], "M": scores.attrs["n_components"]}
    return [scored(name, ranking, simulation.edges) | sizes for name, ranking in rankings.items()]


def majority_vote(curves: xr.DataArray) -> xr.DataArray:
    """A pair is in most of 15 scalar graphs from the median of the λ at which it enters them."""
    rankings = []
    for index in np.linspace(0, curves.sizes["time"] - 1, 15).round().astype(int):
        problem = fc.FuDGE(curves.isel(time=[index]).rename(time="component"))
        grid = problem.lambda_max * np.geomspace(1, 0.25, 10)
        if grid[-1] > 1.1 * problem.lambda_floor:
            path = problem.path(lam=grid, tol=TOL)
        else:  # solves stall at the floor, and the default grid stops short of it
            path = problem.path(n_values=10, tol=TOL)
        rankings.append(path.edge_scores)
    return xr.concat(rankings, "time").median("time")


def joint(model: int, p: int, seed: int, method: str) -> Rows:
    simulation = draw(model, p, seed)
    scores = fc.fpca_scores(simulation.curves)
    if method in ("GFGL", "separate"):
        # These tie nothing, so pairs are ranked by their difference, at the best of four λ.
        top = fc.JFGL(scores, fc.GFGL(0)).lambda_max
        penalties = [
            fc.GFGL(lam / 2, lam / 2) if method == "GFGL" else fc.GFGL(lam)
            for lam in top * 0.5 ** np.arange(1, 5)
        ]
        fits = [fc.JFGL(scores, penalty).solve(tol=TOL) for penalty in penalties]
        return [
            max(
                (scored(method, f.strength, simulation.edges) for f in fits),
                key=lambda row: row["auc"],
            )
        ]
    # λ1 and the weights are the authors'. Two groups stay tied until λ2 is half their difference.
    problem = fc.JFGL(scores, getattr(fc, method)(0.1), "equal" if method == "FGL" else "n")
    covariance = fc.score_covariance(scores)
    gap = covariance_difference(scores) if method == "FFGL" else abs(covariance[1] - covariance[0])
    top = problem.weights[0] * float(gap.where(gap["node"] != gap["node_2"]).max()) / 2
    path = problem.path(lam2=top * np.geomspace(0.8, 0.1, 6), tol=TOL)
    return [scored(method, path.edge_scores, simulation.edges)]


def run(run: Run) -> None:
    sizes = run.pick([8], [30, 60], [30, 60, 90, 120])
    seeds = range(run.pick(2, 4, 30))
    cases = [{"model": m, "p": p, "seed": s} for s, m, p in product(seeds, (1, 2, 3), sizes)]
    counts = run.pick({8: 1}, {30: 2}, {30: 16, 60: 6, 90: 2, 120: 2})
    slow = [c | {"method": m} for c in cases if c["seed"] < counts.get(c["p"], 0) for m in JOINT]
    rows = pd.concat(
        [run.replicates(direct, cases), run.replicates(joint, run.pick(slow[:5], slow, slow))]
    )

    def summary(methods: list[str]) -> pd.DataFrame:
        chosen = rows[rows["method"].isin(methods)]
        table = chosen.pivot_table("auc", ["model", "p"], "method", mean_and_error)[methods]
        table.insert(0, "replicates", chosen.groupby(["model", "p"])["seed"].nunique())
        return table

    cheap, costly = summary(METHODS[:3]), summary(JOINT)
    paired = rows[rows["method"] == "FuDGE"].merge(
        rows.loc[rows["method"] == "FFGL", ["model", "p", "seed"]]
    )
    costly.insert(1, "FuDGE, same draws", paired.groupby(["model", "p"])["auc"].agg(mean_and_error))
    if (folder := shared_data()) is not None:
        theirs = (
            pd.read_csv(folder / "paper" / "auc.csv")
            .set_index(["method", "model", "p"])
            .sort_index()
        )
        error = theirs["auc_sd"] / np.sqrt(theirs["replicates"])
        text = theirs["auc_mean"].map("{:.3f}".format) + " ± " + error.map("{:.3f}".format)
        cheap.insert(2, "authors' FuDGE", text["FuDGE"])
        means = theirs["auc_mean"].map("{:.3f}".format)
        costly["authors' FGL / FFGL / FFGL2"] = (
            means["FGL"] + " / " + means["FFGL"] + " / " + means["FFGL2"]
        )
    chosen = rows.dropna(subset="L").groupby(["model", "p"])[["L", "M"]]
    cheap["median L, M"] = chosen.median().apply(
        lambda row: f"{row['L']:.0f}, {row['M']:.0f}", axis=1
    )
    run.table("auc", cheap.reset_index())
    run.table("auc_joint", costly.reset_index())

    figure = Figure(figsize=(10, 3.2 * len(sizes)), layout="constrained")
    axes = figure.subplots(len(sizes), 3, sharex=True, sharey=True, squeeze=False)
    for (model, p), cell in rows.groupby(["model", "p"]):
        curves = {
            method: xr.Dataset(
                {
                    "fpr": ("x", np.r_[0, RATES]),
                    "tpr": ("x", np.r_[0, np.mean(list(part["tpr"]), axis=0)]),
                    "auc": part["auc"].mean(),
                }
            )
            for method in METHODS
            if len(part := cell[cell["method"] == method])
        }
        ax = fc.plot.roc(curves, ax=axes[sizes.index(p), model - 1])
        ax.set_title(f"Model {model}, p = {p}")
        ax.label_outer()
    run.figure("roc", figure)
