"""Penalties that have an expression and no prox, beside a hand-written prox and SCS."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd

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
        return self.lam * (cp.sum(cp.norm(blocks[0], 2, axis=1)) + cp.sum_squares(blocks[0]) / 20)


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
    rows = []
    # Each path spans the range over which the hand-written one goes from no edges to the floor.
    by_hand = fc.FuDGE(scores, ByHand(1))
    shares = np.geomspace(
        1, max(1.1 * by_hand.lambda_floor / by_hand.lambda_max, 0.3), run.pick(2, 20, 20)
    )
    for kind in (ByHand, Nested, ElasticNet, Overlapping):
        problem = fc.FuDGE(scores, kind(1))
        lams = problem.lambda_max * np.maximum(
            shares, 1.1 * problem.lambda_floor / problem.lambda_max
        )
        seconds, path = timed(
            lambda k=kind, lams=lams: fc.FuDGE(scores, k(1)).path(
                lam=lams, tol=TOL, solver="tuned"
            ),
            patience=run.pick(0, 3, 3),
        )
        rows.append(
            {
                "penalty": kind.__name__,
                "edges at the end": str(len(path[-1].edges)),
                "seconds": seconds,
            }
        )
    table = pd.DataFrame(rows)
    run.table(
        "bench_derived", table.assign(**{"times as long": table["seconds"] / table["seconds"][0]})
    )
    if run.size != "tiny":
        run.table(
            "bench_derived_large", pd.DataFrame([in_new_process(wide, run.pick(0, 250, 1000))])
        )


def wide(p: int) -> dict:
    scores = planted(p)
    seconds, fit = timed(lambda: fc.FuDGE(scores, Nested(0.6)).solve())
    return {"p": p, "edges": len(fit.edges), "residual": fit.kkt_residual, "seconds": seconds}


def against_scs(run: Run) -> None:
    """SCS gets the declared problem at the loosest tolerance that comes within 1e-4."""
    scores, rows = model_scores(2, run.pick(4, 15, 30)), []
    for kind in (PerturbedNodes, SparsePlusLowRank)[: run.pick(1, 2, 2)]:
        problem = fc.FuDGE(scores, kind(1))
        problem = problem.with_penalty(lam=0.6 * problem.lambda_max)
        exact = problem.solve("tuned", tol=1e-9).delta.values.ravel()
        ours, fit = timed(lambda p=problem: fc.FuDGE(scores, p.penalty).solve("tuned", tol=TOL))

        def by_scs(eps: float, problem: fc.FuDGE = problem) -> np.ndarray:
            declared = problem.to_cvxpy()
            declared.solve("SCS", eps=eps)
            return declared.var_dict["delta"].value.ravel()

        for eps in (1e-5, 1e-6, 1e-7, 1e-8):
            theirs, delta = timed(lambda eps=eps: by_scs(eps))
            errors = [
                np.linalg.norm(x - exact) / np.linalg.norm(exact)
                for x in (fit.delta.values.ravel(), delta)
            ]
            if errors[1] <= 1e-4:
                break
        row = {
            "penalty": kind.__name__,
            "tuned, s": ours,
            "SCS, s": theirs,
            "times faster": theirs / ours,
        }
        rows.append(row | {"their errors": f"{errors[0]:.0e}, {errors[1]:.0e}"})
    run.table("bench_splitting", pd.DataFrame(rows))
