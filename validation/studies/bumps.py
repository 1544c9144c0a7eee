"""Model 1 at p = 30 with m = 5 to 9 generating functions, of which M = 4 components are kept."""

from itertools import product

import numpy as np

import fudge_cvx as fc

from ..models import precisions
from ..runs import Rows, Run, mean_and_error

AUTHORS = {5: "1.000", 6: "0.999", 7: "0.996", 8: "0.997", 9: "0.991"}


def with_bumps(p: int, m: int) -> tuple[np.ndarray, np.ndarray]:
    """Model 1's network and changes, in m × m blocks. At m = 5 these are the authors' matrices."""
    x, y = precisions(1, p)
    corners = np.abs(np.subtract.outer(np.arange(m), np.arange(m))) > 2
    first = np.kron(x[::5, ::5], np.eye(m))
    second = first + np.kron((y - x)[::5, 4::5], corners)
    return first, second + max(0.05 - np.linalg.eigvalsh(second)[0], 0) * np.eye(p * m)


def replicate(m: int, p: int, seed: int) -> Rows:
    simulation = fc.simulate(with_bumps(p, m), m=m, seed=seed)
    path = fc.FuDGE(fc.fpca_scores(simulation.curves, n_components=4)).path(tol=1e-3)
    return [{"auc": float(fc.roc_curve(path.edge_scores, simulation.edges)["auc"])}]


def run(run: Run) -> None:
    grid = product(AUTHORS, range(run.pick(1, 5, 30)))
    rows = run.replicates(
        replicate, [{"m": m, "p": run.pick(8, 30, 30), "seed": s} for m, s in grid]
    )
    table = rows.groupby("m")["auc"].agg(replicates="size", AUC=mean_and_error).reset_index()
    run.table("bumps", table.assign(authors=table["m"].map(AUTHORS)))
