"""Time and peak memory at thousands of nodes, and as each dimension of the data grows."""

import tracemalloc

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import fudge_cvx as fc

from ..runs import Run
from .timing import in_new_process, scan_seconds, timed


def planted(p: int, n: int = 100) -> xr.DataArray:
    """Independent nodes, but for ten pairs that are correlated in the second group."""
    x, y = np.random.default_rng(0).normal(size=(2, n, p, 5))
    y[:, 1:20:2] = 0.8 * y[:, 0:20:2] + 0.6 * y[:, 1:20:2]
    return fc.as_scores({"x": x, "y": y})


def clustered(p: int) -> xr.DataArray:
    """Chains of 50 nodes, with weaker links in the second group."""
    draws = np.random.default_rng(0).normal(size=(2, 100, p, 5))
    for values, link in zip(draws, (0.75, 0.65)):
        for node in range(p):
            if node % 50:
                values[:, node] = (
                    link * values[:, node - 1] + np.sqrt(1 - link**2) * values[:, node]
                )
    return fc.as_scores(dict(zip("xy", draws)))


def fudge_solve(p: int) -> dict:
    scores, penalty = planted(p), fc.GroupLasso(1.3)
    fc.FuDGE(planted(20), penalty).solve()
    seconds, fit = timed(lambda: fc.FuDGE(scores, penalty).solve())
    outcome = f"{seconds / scan_seconds(5 * p):.1f} scans; {found_planted(fit)}"
    return {"problem": "FuDGE", "p": p, "seconds": seconds, "outcome": outcome}


def found_planted(fit: fc.Fit) -> str:
    edges = fit.edges
    found = ((edges["node_2"] == edges["node"] + 1) & edges["node"].isin(range(0, 20, 2))).sum()
    return f"{len(edges)} edges, {found} planted"


def jfgl_solve(p: int) -> dict:
    from scipy.sparse.csgraph import connected_components

    scores, penalty = clustered(p), fc.FFGL(100, 20)
    fc.JFGL(clustered(5), penalty).solve()
    seconds, fit = timed(lambda: fc.JFGL(scores, penalty).solve())
    links = np.zeros((p, p), bool)
    for group in fit.groups:
        links[fit.graph(group)["node"], fit.graph(group)["node_2"]] = True
    largest = np.bincount(connected_components(links)[1]).max()
    return {
        "problem": "JFGL (FFGL)",
        "p": p,
        "seconds": seconds,
        "outcome": f"{links.sum()} edges; largest component {largest} nodes",
    }


def large_problems(run: Run) -> None:
    jobs = [
        (fudge_solve, p) for p in run.pick([30], [250, 1000], [125, 250, 500, 1000, 2500, 5000])
    ]
    jobs += [(jfgl_solve, p) for p in run.pick([], [250], [125, 250, 500, 1000])]
    table = pd.DataFrame([in_new_process(*job) for job in jobs])
    run.table("bench_large", table[["problem", "p", "seconds", "peak GB", "outcome"]])
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for ax, column in zip(figure.subplots(1, 2), ("seconds", "peak GB")):
        for (name, part), style in zip(
            table.groupby("problem"), ({"color": "#0072B2"}, {"color": "#D55E00", "ls": "--"})
        ):
            ax.plot(part["p"], part[column], marker="o", label=name, **style)
        ax.set(xlabel="nodes, p", ylabel=column, xscale="log")
        ax.set(yscale="log") if column == "seconds" else ax.set_ylim(0)
        ax.set_xticks(sizes := sorted(set(table["p"])), map(str, sizes))
        ax.set_xticks([], minor=True)
        ax.legend(frameon=False)
    run.figure("scaling", figure)


def pipeline(p: int, n: int, n_times: int) -> dict:
    curves = fc.simulate(3, p, n, n_times=n_times).curves
    fc.estimate(fc.simulate(p=5).curves, n_edges=1)
    to_scores, scores = timed(lambda: fc.fpca_scores(curves))
    tracemalloc.start()
    fc.fpca_scores(curves)
    peak = 1 + tracemalloc.get_traced_memory()[1] / curves.nbytes
    tracemalloc.stop()
    to_path, _ = timed(lambda: fc.FuDGE(scores).path())
    return {
        "curves": f"{2 * n} × {p} × {n_times}",
        "data GB": curves.nbytes / 1e9,
        "L, M": f"{scores.attrs['n_basis']}, {scores.attrs['n_components']}",
        "to scores, s": to_scores,
        "its peak / data": peak,
        "default path, s": to_path,
    }


def scaling(run: Run) -> None:
    p = run.pick(5, 30, 120)
    shapes = [(100, 200), (1000, 200), (100, 2000)][: run.pick(1, 3, 3)]
    run.table(
        "bench_pipeline", pd.DataFrame([in_new_process(pipeline, p, *shape) for shape in shapes])
    )
