"""Every problem, penalty and solver against CVXPY, and against other programs' stored answers."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import fudge_cvx as fc

from ..models import shared_data
from ..runs import Rows, Run

WEIGHTS = np.array([[1, 0, 1, 2], [0, 1, np.inf, 1], [1, np.inf, 0.5, 1], [3, 1, 1, 1]])
# Sizes for FuDGE. JFGL's loss is weighted by n, so its penalties are scaled up.
PENALTIES = {
    "GroupLasso": lambda s: fc.GroupLasso(0.5 * s),
    "WeightedGroupLasso": lambda s: fc.WeightedGroupLasso(0.5 * s, WEIGHTS),
    "SparseGroupLasso": lambda s: fc.SparseGroupLasso(0.35 * s),
    "HubLasso": lambda s: fc.HubLasso(0.55 * s),
    "GFGL": lambda s: fc.GFGL(0.3 * s, 0.3 * s),
    "FFGL": lambda s: fc.FFGL(0.45 * s, 0.15 * s),
    "FFGL2": lambda s: fc.FFGL2(0.45 * s, 0.08 * s),
    "FGL": lambda s: fc.FGL(0.25 * s, 0.08 * s),
    "GGL": lambda s: fc.GGL(0.15 * s, 0.15 * s),
}
PROBLEMS = ["FuDGE", "FuDGE, symmetric", "JFGL, Q = 1", "JFGL, Q = 2", "JFGL, Q = 3", "JFGL, Q = 4"]


def small_problem(problem: str, penalty: str) -> fc.FuDGE | fc.JFGL:
    """Four nodes of two components, in groups that share part of their network."""
    rng = np.random.default_rng(1)
    n_groups = int(problem[-1]) if problem.startswith("JFGL") else 2
    shared = np.eye(8) + 0.6 * np.eye(8, k=2) * (np.arange(8) < 6)
    draws = [
        rng.normal(size=(40 + 5 * q, 8)) @ (shared + 0.7 * q % 1.5 * np.eye(8, k=6))
        for q in range(n_groups)
    ]
    scores = fc.as_scores({f"g{q}": x.reshape(-1, 4, 2) for q, x in enumerate(draws)})
    if problem.startswith("JFGL"):
        return fc.JFGL(scores, PENALTIES[penalty](30))
    return fc.FuDGE(scores, PENALTIES[penalty](1), symmetric="symmetric" in problem)


def solution(fit: fc.Fit) -> np.ndarray:
    return (fit.delta if fit.problem == "FuDGE" else fit.precision).values


def gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.abs(ours - theirs.reshape(ours.shape)).max() / np.abs(theirs).max())


def against_cvxpy(problem: str, penalty: str) -> Rows:
    """The reference is the declared problem, solved by SCS with no help from the package."""
    made = small_problem(problem, penalty)
    declared = made.to_cvxpy()
    declared.solve(solver="SCS", eps_abs=1e-11, eps_rel=1e-11)
    names = sorted(name for name in declared.var_dict if name.startswith(("delta", "theta")))
    reference = np.stack([declared.var_dict[name].value for name in names])
    return [
        {"solver": solver, "gap": gap(solution(made.solve(solver, tol=1e-9)), reference)}
        for solver in ("tuned", "paper", "scs", "clarabel")
    ]


def against_peers(solver: str) -> Iterator[tuple[str, float]]:
    stored = np.load(shared_data() / "peers" / "reference.npz")
    scores = fc.as_scores({name: stored[f"scores_{name}"] for name in "abc"})
    problem = fc.FuDGE(scores, fc.GroupLasso(stored["fudge_lambda"].item()), groups=("a", "b"))
    delta = solution(problem.solve(solver, tol=1e-9)).reshape(18, 18)
    yield "FuDGE, the authors' R code", gap((delta + delta.T) / 2, stored["fudge_symmetrised"])
    for name, penalty in {"fgl": fc.FGL(6, 3, fuse_diagonal=True), "ggl": fc.GGL(6, 3)}.items():
        for count in (2, 3):
            fit = fc.JFGL(scores, penalty, groups=list("abc")[:count]).solve(solver, tol=1e-9)
            yield (
                f"{name.upper()}, Q = {count}, R JGL",
                gap(solution(fit), stored[f"{name}_q{count}"]),
            )
    fit = fc.JFGL(scores, fc.GFGL(0.25), "equal", groups=["a"]).solve(solver, tol=1e-9)
    yield "functional graphical lasso, GGLasso", gap(solution(fit), stored["fglasso"])


def run(run: Run) -> None:
    cases = [{"problem": a, "penalty": b} for a in PROBLEMS for b in PENALTIES]
    rows = run.replicates(against_cvxpy, run.pick(cases[::18], cases, cases))
    rows["problem"] = (
        rows["problem"]
        .str.replace(r"JFGL.*", "JFGL, Q = 1 to 4", regex=True)
        .replace("FuDGE, symmetric", "FuDGE")
    )
    table = rows.pivot_table("gap", ["problem", "penalty"], "solver", "max", sort=False)
    table.loc[("all", "largest gap"), :] = table.max()
    run.table("agreement", table.map("{:.0e}".format).reset_index())
    if shared_data() is not None:
        solvers = run.pick(["tuned"], *[["tuned", "paper", "scs", "clarabel"]] * 2)
        peers = pd.DataFrame({solver: dict(against_peers(solver)) for solver in solvers})
        run.table("peers", peers.map("{:.0e}".format).reset_index(names="stored answer"))
