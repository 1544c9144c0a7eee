"""The edge test's false discovery rate and power, on seeds that it was not tuned on (0 to 29)."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

import fudge_cvx as fc

from ..models import precisions
from ..runs import Rows, Run, mean_and_error

FIRST_SEED = 5000
# The model, and how the scores are drawn.
SETTINGS = {
    **{f"Model {model}": {"model": model} for model in (1, 2, 3, 4)},
    "no difference": {"model": 2, "null": True},
    "Model 2, t with 5 degrees of freedom": {"model": 2, "freedom": 5},
    "Model 2, 25 subjects a group": {"model": 2, "n_subjects": 25},
    "Model 2, 10 subjects a group": {"model": 2, "n_subjects": 10},
    "Model 2, groups of n / 2 and 3n / 2": {"model": 2, "ratio": 3},
    "only three nodes' own blocks differ": {"model": 2, "null": True, "own": 3},
    "no difference, groups of 1 : 6": {"model": 2, "null": True, "ratio": 6},
}


def drawn(
    rng: np.random.Generator,
    p: int,
    n: int,
    model: int,
    null: bool = False,
    freedom: int = 0,
    n_subjects: int = 0,
    ratio: int = 1,
    own: int = 0,
) -> tuple[xr.DataArray, np.ndarray]:
    """Exact scores and their precisions. A subject's trials share a third of their variance."""
    x, y = precisions(model, p)
    quieter = np.isin(np.arange(5 * p) // 5, 1 + 4 * np.arange(own))
    y = (x if null else y) + np.diag(1.5 * x.diagonal() * quieter)
    sizes, parts = [2 * n // (1 + ratio), 2 * n * ratio // (1 + ratio)], []
    for omega, size in zip((x, y), sizes):
        z = rng.normal(size=(size, 5 * p))
        if n_subjects:
            shared = rng.normal(size=(n_subjects, 5 * p)).repeat(size // n_subjects, axis=0)
            z = (np.sqrt(2) * z + shared) / np.sqrt(3)
        if freedom:
            z /= np.sqrt(rng.chisquare(freedom, (size, 1)) / freedom)
        parts.append(np.linalg.solve(np.linalg.cholesky(omega).T, z.T).T.reshape(size, p, 5))
    scores = fc.as_scores(dict(zip("xy", parts)))
    subject = np.arange(sum(sizes)) // (n // n_subjects if n_subjects else 1)
    return scores.assign_coords(subject=("sample", subject)), np.stack([x, y])


def replicate(setting: int, p: int, n: int, seed: int) -> Rows:
    name, options = list(SETTINGS.items())[setting]
    scores, pair = drawn(np.random.default_rng(seed), p, n, **options)
    test = fc.edge_test(scores, cluster="subject")
    true, echo = (
        np.triu(np.abs(a - b).reshape(p, 5, p, 5).max(axis=(1, 3)) > 1e-9, 1)
        for a, b in (pair, np.linalg.inv(pair))
    )
    hits = true[*test.edges(0.1)[["node", "node_2"]].to_numpy().T]
    row = {"data": name, "fdr": (~hits).sum() / max(len(hits), 1)}
    row["power"] = hits.sum() / true.sum() if true.any() else np.nan
    if options == {"model": 4}:
        row["echoes"] = (test.p_values.values[echo & ~true] <= 0.1).mean()
    return [row]


def run(run: Run) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + run.pick(1, 3, 50))
    sizes = run.pick([6], [30], [30, 60])
    cells = [*product(range(4), sizes, run.pick([100], [100], [100, 400]))]
    cells += product(range(4, len(SETTINGS)), sizes, [100])
    cases = [dict(zip(("setting", "p", "n", "seed"), (*c, s))) for c in cells for s in seeds]
    rows = run.replicates(replicate, cases)
    columns = {"fdr": "false discovery rate", "power": "power", "echoes": "echoes with p ≤ 0.1"}
    table = rows.groupby(["data", "p", "n"], sort=False)[list(columns)].agg(_summary)
    run.table("edge_test", table.rename(columns=columns).reset_index())


def _summary(values: pd.Series) -> str:
    return mean_and_error(values, 2) if values.notna().any() else ""
