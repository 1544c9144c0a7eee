"""Model 1 at p = 30 with m = 5 to 9 generating functions, of which M = 4 components are kept."""

from itertools import product

import fudge_cvx as fc

from ..runs import Rows, Run, mean_and_error

AUTHORS = {5: "1.000", 6: "0.999", 7: "0.996", 8: "0.997", 9: "0.991"}


def replicate(m: int, p: int, seed: int) -> Rows:
    simulation = fc.simulate(1, p, m=m, seed=seed)
    path = fc.FuDGE(fc.fpca_scores(simulation.curves, n_components=4)).path(tol=1e-3)
    return [{"auc": float(fc.roc_curve(path.edge_scores, simulation.edges)["auc"])}]


def run(run: Run) -> None:
    grid = product(AUTHORS, range(run.pick(1, 5, 30)))
    rows = run.replicates(
        replicate, [{"m": m, "p": run.pick(8, 30, 30), "seed": s} for m, s in grid]
    )
    table = rows.groupby("m")["auc"].agg(replicates="size", AUC=mean_and_error).reset_index()
    run.table("bumps", table.assign(authors=table["m"].map(AUTHORS)))
