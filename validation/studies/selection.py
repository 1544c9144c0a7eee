"""How well each rule chooses λ, on seeds that the default was not tuned on (0 to 29)."""

from itertools import product

import pandas as pd

import fudge_cvx as fc

from ..models import draw, f1
from ..runs import Rows, Run

FIRST_SEED = 7000
RULES = ["auto", "cv", "scv"]


def replicate(model: int, p: int, seed: int) -> Rows:
    simulation = draw(model, p, seed)
    problem = fc.FuDGE(fc.fpca_scores(simulation.curves))
    best = max(f1(fit.edges, simulation.edges) for fit in problem.path(n_values=30, tol=1e-3))
    return [
        {"best": best}
        | {rule: f1(fc.select(problem, rule).edges, simulation.edges) for rule in RULES}
    ]


def null(model: int, p: int, seed: int) -> Rows:
    return [{"false edges": len(fc.estimate(draw(model, p, seed, null=True).curves).edges)}]


def run(run: Run) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + run.pick(1, 3, 50))
    grid = product(seeds, run.pick([2], [1, 2, 3], [1, 2, 3]), run.pick([8], [30], [30, 60]))
    cases = [{"model": m, "p": p, "seed": s} for s, m, p in grid]
    rows = run.replicates(replicate, cases).merge(run.replicates(null, cases))
    rows = pd.concat([rows.astype({"model": str}), rows.assign(model="all")])
    columns = ["best", *RULES, "false edges"]
    table = rows.groupby(["p", "model"])[columns].agg(lambda x: f"{x.mean():.2f} ± {x.sem():.2f}")
    means = rows.groupby(["p", "model"])[columns].mean()
    table.insert(2, "auto / best", (means["auto"] / means["best"]).map("{:.1%}".format))
    run.table(
        "selection",
        table.rename(columns={"false edges": "auto's false edges, no difference"}).reset_index(),
    )
