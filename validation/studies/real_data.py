"""One population split at random by subject: how often is a difference found, planted or not?"""

import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

import fudge_cvx as fc

from ..models import draw, eeg_trials, shared_data, stored_curves
from ..runs import Rows, Run

FIRST_SEED = 3000
LINKS = {"fMRI": 0.4, "EEG": 1.0, "rig": 1.0}


@cache
def population(name: str) -> xr.DataArray:
    if name == "EEG":
        return fc.bandpass(eeg_trials(), 8, 12.5, rate=256)
    if name == "fMRI":
        return stored_curves("fmri/adhd.npz")
    cycles = stored_curves("rig/hydraulic.npz")  # a run of consecutive cycles stands for a subject
    return cycles.assign_coords(subject=cycles["run"])


def split(name: str, ratio: int, rng: np.random.Generator) -> xr.DataArray:
    curves = population(name)
    subjects = rng.permutation(np.unique(curves["subject"].values))
    first = np.isin(curves["subject"].values, subjects[: len(subjects) // (1 + ratio)])
    return curves.assign_coords(group=("sample", np.where(first, "a", "b"))).copy()


def prepared(name: str, curves: xr.DataArray) -> xr.DataArray:
    curves = fc.standardize(curves, "subject")
    return fc.windows(curves, 10) if name == "fMRI" else curves


def level(name: str, ratio: int, seed: int) -> Rows:
    """The raw curves at fixed sizes, as well as those prepared as the manual advises."""
    curves, row = split(name, ratio, np.random.default_rng(seed)), {}
    sizes = {"fMRI": (50, 6), "EEG": (40, 40), "rig": (15, 15)}[name]
    for kind, data, n_basis in zip(("raw", "prepared"), (curves, prepared(name, curves)), sizes):
        scores = fc.fpca_scores(data, n_basis=n_basis, n_components=5)
        test = fc.permutation_test(scores, cluster="subject", n_permutations=39, seed=seed)
        row[kind] = test.p_value <= 0.05
    return [row]


def power(name: str, ratio: int, planted: bool, seed: int) -> Rows:
    rng = np.random.default_rng(seed)
    curves = split(name, ratio, rng)
    j, k = rng.choice(curves.sizes["node"], 2, replace=False)
    changed = curves["group"].values == "b"
    if name == "rig":  # its sensors have different units
        curves = curves / curves.std(["sample", "time"])
    curves.values[changed, k] += planted * LINKS[name] * curves.values[changed, j]
    components = fc.fpca(prepared(name, curves))
    found = {
        "default": fc.estimate(components, cluster="subject").edges,
        "test": fc.edge_test(components, cluster="subject").edges(0.1),
    }
    link = set(curves["node"].values[[j, k]])
    return [
        {"default": _found(found["default"][:1], link, planted)}
        | {"test": _found(found["test"], link, planted)}
    ]


def _found(edges: pd.DataFrame, link: set, planted: bool) -> bool:
    pairs = [set(pair) for pair in zip(edges["node"], edges["node_2"])]
    return link in pairs if planted else bool(pairs)


def clean(model: int, p: int, unequal: bool, seed: int) -> Rows:
    curves = draw(model, p, seed, (50, 150) if unequal else 100).curves
    with warnings.catch_warnings(record=True, action="always", category=fc.DataWarning) as caught:
        fc.estimate(curves)
    return [{"warned": bool(caught), "said": [str(each.message) for each in caught]}]


def run(run: Run) -> None:
    def cases(count: int, **levels: list) -> list[dict]:
        levels["seed"] = list(range(FIRST_SEED, FIRST_SEED + count))
        return [dict(zip(levels, values)) for values in product(*levels.values())]

    design = {"model": run.pick([2], *[[1, 2, 3, 4]] * 2), "p": run.pick([6], [30], [10, 30])}
    rows = run.replicates(clean, cases(run.pick(1, 2, 15), **design, unequal=[False, True]))
    table = rows.pivot_table("warned", "p", "model", lambda x: f"{x.sum()} of {len(x)}")
    run.table("warnings", table.add_prefix("Model ").reset_index())
    if shared_data() is None or run.size == "tiny":
        return
    cells, keys = {"name": list(LINKS), "ratio": [1, 3]}, ["name", "ratio"]
    nulls = run.replicates(level, cases(run.pick(0, 10, 200), **cells))
    rows = run.replicates(power, cases(run.pick(0, 2, 25), **cells, planted=[False, True]))
    parts = {
        "5% test rejects, raw": (nulls, "raw"),
        "prepared": (nulls, "prepared"),
        "no link: default has edges": (rows[~rows["planted"]], "default"),
        "edge test has": (rows[~rows["planted"]], "test"),
        "link: default ranks it first": (rows[rows["planted"]], "default"),
        "edge test finds it": (rows[rows["planted"]], "test"),
    }
    table = pd.DataFrame({k: v.groupby(keys)[name].agg(_share) for k, (v, name) in parts.items()})
    table = table.reset_index(names=["data", "sizes"])
    run.table("real_data", table.assign(sizes=table["sizes"].map("1 : {}".format)))


def _share(flags: pd.Series) -> str:
    return f"{100 * flags.mean():.1f} ± {100 * flags.sem():.1f}%"
