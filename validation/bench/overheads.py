"""Compilation, a second core, and reading the EEG table."""

import os
import subprocess
import sys
import tempfile

import pandas as pd

import fudge_cvx as fc

from ..models import eeg_trials, shared_data
from ..runs import Run
from .fudge import model_scores
from .large import planted
from .timing import timed

FIRST_CALL = """
import time, fudge_cvx as fc
problem = fc.FuDGE(fc.fpca_scores(fc.simulate(p=8).curves), fc.GroupLasso(0.5))
start = time.perf_counter()
problem.solve()
print(time.perf_counter() - start)
"""


def run(run: Run) -> None:
    rows = []
    if run.size != "tiny":
        with tempfile.TemporaryDirectory() as cache:
            command, settings = (
                [sys.executable, "-c", FIRST_CALL],
                os.environ | {"NUMBA_CACHE_DIR": cache},
            )
            cold, warm = (float(subprocess.check_output(command, env=settings)) for _ in range(2))
        rows.append(("First solve of a process: compiling, then cached", cold, warm))
    wide, scores = planted(run.pick(30, 500, 2000)), model_scores(2, run.pick(5, 30, 60))
    for name, work in {
        f"FuDGE at p = {wide.sizes['node']}": lambda: fc.FuDGE(wide, fc.GroupLasso(1.3)).solve(),
        f"Default path at p = {scores.sizes['node']}": lambda: fc.FuDGE(scores).path(),
    }.items():
        rows.append(
            (f"{name}: one BLAS thread, then two", timed(work)[0], timed(work, threads=2)[0])
        )
    if run.size != "tiny":
        one, two = (
            timed(lambda n=n: fc.permutation_test(scores, n_jobs=n), patience=15)[0] for n in (1, 2)
        )
        rows.append(("999 permutations: one worker, then two", one, two))
    if run.size != "tiny" and (folder := shared_data()) is not None:
        bare = timed(lambda: pd.read_csv(folder / "eeg" / "trials.csv.gz"), patience=5)[0]
        rows.append(
            (
                "The EEG table: read_curves, then bare pandas.read_csv",
                timed(eeg_trials, patience=5)[0],
                bare,
            )
        )
    table = pd.DataFrame(rows, columns=["what", "first, s", "second, s"])
    run.table("bench_overheads", table.assign(ratio=table["first, s"] / table["second, s"]))
