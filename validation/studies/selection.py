"""How well each rule chooses a graph, on seeds that the defaults were not tuned on (0 to 29)."""

from functools import partial
from itertools import product

import pandas as pd

import fudge_cvx as fc

from ..models import precisions
from ..runs import Run, mean_and_error

FIRST_SEED = 7000
RULES = {
    "best": lambda scores: fc.FuDGE(scores).path(n_values=30, tol=1e-3),
    "auto": "fudge",
    "edge test": lambda scores: fc.edge_test(scores).edges(0.1),
    "cv": lambda scores: fc.estimate(scores, select="cv"),
    "scv": lambda scores: fc.estimate(scores, select="scv"),
}
JOINT = ["gfgl", "ffgl", "ffgl2", "fgl", "ggl"]
two_digits = partial(mean_and_error, digits=2)


def run(run: Run) -> None:
    grid = product(run.pick([8], [30], [30, 60]), run.pick([2], [1, 2, 3], [1, 2, 3]))
    cells = [{"model": model, "p": p} for p, model in grid]
    options = {"seed": FIRST_SEED, "n_replicates": run.pick(1, 3, 30)}
    rows = run.compare("selection", RULES, cells, **options)
    rows["f1"] = rows["f1"].fillna(rows["best_f1"])
    nulls = run.compare("selection", {"null": "fudge"}, cells, null=True, **options)
    rows = pd.concat([rows, nulls.assign(f1=nulls["n_edges"])])
    rows = pd.concat([rows.astype({"model": str}), rows.assign(model="all")])
    table = rows.pivot_table("f1", ["p", "model"], "method", two_digits)[[*RULES, "null"]]
    table = table.rename(columns={"null": "auto's false edges, no difference"})
    run.table("selection", table.reset_index())
    _joint(run)


def _joint(run: Run) -> None:
    methods = {name: name for name in run.pick(["gfgl"], *[JOINT] * 2)}
    cells = [{"model": model, "p": run.pick(5, 30, 30)} for model in run.pick([2], [2, 3], [2, 3])]
    options = {"seed": FIRST_SEED, "n_replicates": run.pick(1, 2, 20)}
    rows = run.compare("joint", methods, cells, **options)
    many = {"n_replicates": run.pick(1, 2, 50)}  # false edges come seldom, but in crowds
    nulls = run.compare("joint", methods, cells, null=True, **options | many)
    table = rows.pivot_table("f1", "method", "model", two_digits, sort=False).add_prefix("Model ")
    table["mean"] = rows.groupby("method")["f1"].agg(two_digits)
    table["false edges, no difference"] = nulls.groupby("method")["n_edges"].agg(two_digits)
    x, y = precisions(3, run.pick(5, 15, 15))
    for name, model, measure in (
        ("three groups: F1", (x, x, y), "f1"),
        ("three groups: false edges", (x, x, x), "n_edges"),
    ):
        study = fc.compare(methods, model, **options, n_jobs=run.n_jobs)
        table[name] = study[measure].to_pandas().T.agg(two_digits)
    run.table("selection_joint", table.reset_index())
