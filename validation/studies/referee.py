"""Our own solvers, GGLasso and a short R script, through the suite of cases."""

import contextlib
import io
import shutil
import subprocess
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import fudge_cvx as fc
from fudge_cvx.checking.exchange import check_answers, write_cases

from ..runs import Run


def ours(solver: str, case: fc.Case) -> fc.Fit:
    return case.problem().solve(solver)


def gglasso(case: fc.Case) -> np.ndarray:
    from gglasso.solver.admm_solver import ADMM_MGL

    if len(set(case.n_samples)) > 1 or (case.method == "fgl" and len(case.n_samples) > 2):
        raise NotImplementedError("It weights the groups equally, and fuses neighbours only.")
    lams = np.array([case.penalty.lam1, case.penalty.lam2]) / case.n_samples[0]
    if not lams.all():
        raise NotImplementedError("It needs both penalties to be positive.")
    start = np.stack([np.eye(case.covariances.shape[1])] * len(case.n_samples))
    with contextlib.redirect_stdout(io.StringIO()):
        found = ADMM_MGL(case.covariances, *lams, case.method.upper(), start, tol=1e-10, rtol=1e-9)
    return found[0]["Theta"]


def in_r() -> fc.Report:
    with tempfile.TemporaryDirectory() as folder:
        write_cases(Path(folder), "fudge")
        subprocess.run(["Rscript", Path(__file__).with_name("fista.R"), folder], check=True)
        return check_answers(Path(folder), 1e-6)


def latent_gap() -> float:
    """The largest relative gap from GGLasso's latent GGL, in the sparse and the low-rank part."""
    from gglasso.solver.admm_solver import ADMM_MGL

    rng = np.random.default_rng(0)
    draws = rng.normal(size=(2, 300, 12)) @ (np.eye(12) + 0.4 * np.eye(12, k=1))
    draws += rng.normal(size=(2, 300, 1))
    covariance = fc.score_covariance(dict(zip("xy", draws)))
    fit = fc.JFGL(covariance, fc.GGL(0.05, 0.04), "equal", latent=0.3).solve("tuned", tol=1e-8)
    matrices, start = covariance.values.reshape(2, 12, 12), np.stack([np.eye(12)] * 2)
    with contextlib.redirect_stdout(io.StringIO()):
        options = {"tol": 1e-11, "rtol": 1e-10, "latent": True, "mu1": 0.3, "max_iter": 20_000}
        theirs = ADMM_MGL(matrices, 0.05, 0.04, "GGL", start, **options)[0]
    parts = ((fit.precision, theirs["Theta"]), (fit.low_rank, theirs["L"]))
    return max(np.abs(a.values.reshape(b.shape) - b).max() / np.abs(b).max() for a, b in parts)


def run(run: Run) -> None:
    methods = run.pick(["fudge"], *[["fudge", "gfgl", "ffgl", "ffgl2", "fgl", "ggl"]] * 2)
    reports = {
        (f"ours, {solver}", method): fc.check_solver(partial(ours, solver), method)
        for solver in run.pick(["tuned"], ["tuned"], ["tuned", "paper", "scs"])
        for method in methods
    }
    if run.size != "tiny" and find_spec("gglasso"):
        reports |= {("GGLasso", name): fc.check_solver(gglasso, name) for name in ("ggl", "fgl")}
        run.table("latent", pd.DataFrame({"latent GGL, from GGLasso": [f"{latent_gap():.0e}"]}))
    if run.size != "tiny" and shutil.which("Rscript"):
        reports["FISTA in R", "fudge"] = in_r()
    rows = []
    for (solver, method), report in reports.items():
        table, beyond = report.table, " ".join(n for n in report.notes if "NotImplemented" in n)
        posed = table[[repr(name) not in beyond for name in table["check"]]]
        row = {"solver": solver, "method": method, "cases": len(table), "it can pose": len(posed)}
        failed = list(posed.loc[~posed["ok"], "check"])
        rows.append(row | {"passed": posed["ok"].sum(), "failed": failed})
    table = pd.DataFrame(rows).groupby("solver", sort=False).sum()
    table["method"] = pd.DataFrame(rows).groupby("solver")["method"].agg(", ".join)
    table["failed"] = [", ".join(dict.fromkeys(names)) for names in table["failed"]]
    run.table("referee", table.reset_index())
