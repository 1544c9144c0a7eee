"""Penalties that have an expression and no prox, beside a hand-written prox and SCS."""

import multiprocessing
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import xarray as xr

import fudge_cvx as fc

from ..runs import Run
from .fudge import model_scores
from .large import planted
from .timing import in_new_process, timed

TOL = 1e-6


@dataclass(frozen=True)
class Nested(fc.Penalty):
    lam: float

    def expression(self, blocks, pairs):
        return self.lam / 2 * (cp.sum(cp.abs(blocks[0])) + cp.sum(cp.norm(blocks[0], 2, axis=1)))


class ByHand(Nested):
    def prox(self, blocks, step, pairs):
        amount = self.lam * step / 2
        blocks = np.sign(blocks) * np.maximum(np.abs(blocks) - amount, 0)
        length = np.linalg.norm(blocks, axis=2, keepdims=True)
        return blocks * (np.maximum(length - amount, 0) / np.maximum(length, 1e-300))


class ElasticNet(Nested):
    def expression(self, blocks, pairs):
        return super().expression(blocks, pairs) + self.lam * cp.sum_squares(blocks[0]) / 100


class Overlapping(Nested):
    def expression(self, blocks, pairs):
        entries = np.arange(25).reshape(5, 5)
        lines = [blocks[0][:, line] for line in (*entries, *entries.T)]
        return self.lam * sum(cp.sum(cp.norm(line, 2, axis=1)) for line in lines)


class PerturbedNodes(Nested):
    separable = False

    def expression(self, blocks, pairs):
        v = cp.Variable(blocks[0].shape)
        columns = [cp.norm(v[pairs.col == node], "fro") for node in np.unique(pairs.col)]
        both = pairs.matrix(v) + pairs.matrix(v).T
        return self.lam * sum(columns), [pairs.matrix(blocks[0]) == both]


class SparsePlusLowRank(Nested):
    separable = False

    def expression(self, blocks, pairs):
        low = cp.Variable(blocks[0].shape)
        sparse = cp.sum(cp.norm(blocks[0] - low, 2, axis=1))
        return self.lam * (sparse + 4 * cp.normNuc(pairs.matrix(low)))


def paths(run: Run) -> None:
    scores = model_scores(2, run.pick(5, 30, 60))
    rows, n_values = [], run.pick(2, 20, 20)
    for kind in (ByHand, Nested, ElasticNet, Overlapping)[: run.pick(2, 4, 4)]:
        fc.FuDGE(scores, kind(1)).solve("tuned")  # loads the compiled code
        made = partial(fc.FuDGE, scores, kind(1))
        top = made().lambda_max
        # Down to just above the sparse group lasso's floor, which is a quarter of its top.
        lams = top * np.geomspace(1, 0.28, n_values)
        seconds, path = timed(lambda made=made, lams=lams: made().path(lam=lams, solver="tuned"))
        row = {"penalty": kind.__name__, "edges at the end": str(len(path[-1].edges))}
        rows.append(row | {"path, s": seconds})
        if kind is not ElasticNet:  # it has no floor, so its default path is a far longer one
            whole = timed(lambda made=made: made().path(n_values=n_values, solver="tuned"))[0]
            rows[-1]["with its top and floor, s"] = whole
    table = pd.DataFrame(rows)
    for name in ("path", "with its top and floor"):
        table[f"{name}: times as long"] = table[f"{name}, s"] / table[f"{name}, s"][0]
    run.table("bench_derived", table)
    if run.size != "tiny":
        run.table(
            "bench_derived_large", pd.DataFrame([in_new_process(wide, run.pick(0, 250, 1000))])
        )


def wide(p: int) -> dict:
    scores = planted(p)
    seconds, fit = timed(lambda: fc.FuDGE(scores, Nested(0.65)).solve())
    return {"p": p, "edges": len(fit.edges), "residual": fit.kkt_residual, "seconds": seconds}


def by_scs(scores: xr.DataArray, penalty: fc.Penalty) -> float:
    return timed(lambda: fc.FuDGE(scores, penalty).to_cvxpy().solve("SCS", eps=1e-4))[0]


def against_scs(run: Run) -> None:
    """SCS gets a far looser tolerance, and is stopped after a minute."""
    scores, rows = model_scores(2, run.pick(4, 15, 30)), []
    for kind in (PerturbedNodes, SparsePlusLowRank)[: run.pick(1, 2, 2)]:
        penalty = kind(0.6 * fc.FuDGE(scores, kind(1)).lambda_max)
        ours, fit = timed(lambda p=penalty: fc.FuDGE(scores, p).solve("tuned", tol=TOL))
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(by_scs, (scores[:, -2:], penalty))  # so that no import is timed
            try:
                theirs, more = pool.apply_async(by_scs, (scores, penalty)).get(60), ""
            except multiprocessing.TimeoutError:
                theirs, more = 60.0, "over "
        row = {"penalty": kind.__name__, "edges": len(fit.edges), "tuned, s": ours}
        rows.append(
            row | {"SCS, s": f"{more}{theirs:.3g}", "times faster": f"{more}{theirs / ours:.3g}"}
        )
    run.table("bench_splitting", pd.DataFrame(rows))
