"""The permutation test's level and power."""

import numpy as np
import pandas as pd
import xarray as xr

import fudge_cvx as fc

from ..models import draw
from ..runs import Rows, Run

BATCH = 10


def subjects(rng: np.random.Generator, paired: bool, unequal: bool) -> xr.DataArray:
    """20 subjects × 6 trials, alike in both groups. Each subject has its own mean and gain."""
    subject = np.arange(20).repeat(6)
    gain = rng.lognormal(0, 0.3, (20, 8, 1))[subject]
    values = gain * rng.normal(size=(120, 8, 3)) + rng.normal(size=(20, 8, 3))[subject]
    group = np.arange(120) % 2 if paired else subject < (6 if unequal else 10)
    coords = {"group": ("sample", np.where(group, "a", "b")), "subject": ("sample", subject)}
    return xr.DataArray(values + 2 * group[:, None, None], coords, ("sample", "node", "component"))


def of_model(model: int, p: int, seed: int, null: bool) -> xr.DataArray:
    return fc.fpca_scores(draw(model, p, seed, null=null).curves, n_basis=20, n_components=5)


NULLS = {
    "Model 2, p = 30, one distribution": (lambda s: of_model(2, 30, s, True), None),
    "10 + 10 subjects, by subject": (
        lambda s: subjects(np.random.default_rng(s), False, False),
        "subject",
    ),
    "6 + 14 subjects, by subject": (
        lambda s: subjects(np.random.default_rng(s), False, True),
        "subject",
    ),
    "20 subjects in both groups, by subject": (
        lambda s: subjects(np.random.default_rng(s), True, False),
        "subject",
    ),
    "10 + 10 subjects, wrongly by trial": (
        lambda s: subjects(np.random.default_rng(s), False, False),
        None,
    ),
}


def level(setting: int, batch: int, size: int) -> Rows:
    name, (make, cluster) = list(NULLS.items())[setting]
    seeds = range(batch * BATCH, batch * BATCH + size)
    tests = (
        fc.permutation_test(make(s), cluster=cluster, n_permutations=99, seed=s) for s in seeds
    )
    return [{"data": name, "p_value": test.p_value} for test in tests]


def power(model: int, p: int, seed: int) -> Rows:
    test = fc.permutation_test(of_model(model, p, seed, False), n_permutations=99, seed=seed)
    return [{"data": f"Model {model}, p = {p}, groups differ", "p_value": test.p_value}]


def run(run: Run) -> None:
    batches, size = range(run.pick(1, 10, 50)), run.pick(1, BATCH, BATCH)
    nulls = [{"setting": k, "batch": b, "size": size} for k in range(len(NULLS)) for b in batches]
    sizes, seeds = run.pick([8], [30], [30, 60]), range(2000, 2000 + run.pick(1, 5, 30))
    others = [{"model": m, "p": p, "seed": s} for p in sizes for m in (1, 2, 3) for s in seeds]
    rows = pd.concat([run.replicates(level, nulls), run.replicates(power, others)])
    table = rows.groupby("data", sort=False)["p_value"].agg(
        draws="size", rejected=lambda p: f"{(p <= 0.05).mean():.1%}"
    )
    run.table("permutation", table.rename(columns={"rejected": "rejected at 5%"}).reset_index())
