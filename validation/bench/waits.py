"""What a user waits for, from the call to the result, in scans.

A scan is one float64 product of pM × 200 by 200 × pM, on one thread.
"""

import pandas as pd

import fudge_cvx as fc

from ..models import draw, rig_cycles
from ..runs import Run
from .large import found_planted, planted
from .timing import in_new_process, scan_seconds, timed

WORK = {
    "estimate(scores)": lambda scores: fc.estimate(scores, n_jobs=1),
    "estimate(scores), two cores": fc.estimate,
    "FuDGE(scores).path(), with its floor": lambda scores: fc.FuDGE(scores).path()[-1],
    "100 permutations": lambda scores: fc.permutation_test(scores, n_permutations=100, n_jobs=1),
}


def wait(name: str, p: int) -> dict:
    scores, threads = planted(p), 2 if "two" in name else 1
    WORK[name](planted(min(p, 100)))  # loads the compiled code
    seconds, result = timed(lambda: WORK[name](scores), threads)
    row = {"work": name, "p": p, "seconds": seconds, "scans": seconds / scan_seconds(5 * p)}
    return row | {"outcome": found_planted(result) if isinstance(result, fc.Fit) else ""}


def in_scans(run: Run) -> None:
    names = list(WORK)
    jobs = [(name, run.pick(50, 250, 500)) for name in names]
    jobs += [(name, 2000) for name in names[: run.pick(0, 0, 2)]]
    rows = [wait(*job) if run.size == "tiny" else in_new_process(wait, *job) for job in jobs]
    run.table("bench_waits", pd.DataFrame(rows))


def defaults(run: Run) -> None:
    """From curves to a graph, with nothing given and all cores free."""
    large, small = run.pick((6, 4), (60, 15), (120, 30))
    cases = [
        (f"Model {m}, p = {large}", draw(m, large, 0).curves, "fudge", None) for m in (1, 2, 3)
    ]
    for method in ("gfgl", "ffgl"):
        cases += [
            (f"Model {m}, p = {small}", draw(m, small, 0).curves, method, None) for m in (2, 3)
        ]
        if run.size == "full" and (rig := rig_cycles()) is not None:
            cases.append(("the hydraulic rig", rig, method, "node"))
    rows = []
    for name, curves, method, scale in cases[:: run.pick(4, 1, 1)]:
        seconds, fit = timed(
            lambda c=curves, m=method, s=scale: fc.estimate(c, m, scale=s), 2, run.pick(0, 3, 3)
        )
        width = len(fit.nodes) * fit.settings["n_components"]
        rows.append({"data": name, "method": method, "pM": width, "seconds": seconds})
    run.table("bench_defaults", pd.DataFrame(rows))
