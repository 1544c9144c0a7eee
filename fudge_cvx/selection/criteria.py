"""Scores of candidate penalties, lower being better. Infinity stands for "no solution"."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from .._types import Array
from ..errors import UnboundedError
from ..penalties.base import Penalty, has_prox
from ..problems.base import Problem
from ..problems.fit import Fit
from ..problems.moments import factor_of
from .parallel import run_all
from .samples import Samples

# Candidates come as runs, each warm-started along its length. The answer is (candidate, fold).
Criterion = Callable[[Sequence[Sequence[Penalty]]], Array]

_TOL = 1e-3  # far below the noise of a held-out loss
_MAX_ITER = 1000


def cross_validation(
    problem: Problem,
    samples: Samples,
    folds: list[Array],
    n_jobs: int | None,
    progress: bool | None,
) -> Criterion:
    """The held-out loss of each fold's own fit."""
    splits = [_split(problem, samples, held) for held in folds]

    def criterion(runs: Sequence[Sequence[Penalty]]) -> Array:
        tasks = [(train, test, run) for train, test in splits for run in runs]
        losses = run_all(_held_out, tasks, "Cross-validation", n_jobs, progress)
        return np.concatenate(losses).reshape(len(splits), -1).T

    return criterion


def selective_cross_validation(
    problem: Problem,
    samples: Samples,
    folds: list[Array],
    n_jobs: int | None,
    progress: bool | None,
) -> Criterion:
    """The paper's rule: each fold refits the whole data's zeros and ties, with no penalty."""
    splits = [_split(problem, samples, held) for held in folds]

    def criterion(runs: Sequence[Sequence[Penalty]]) -> Array:
        patterns = run_all(_solved, [(problem, run) for run in runs], "Patterns", n_jobs, progress)
        tasks = [(train, test, run) for train, test in splits for run in patterns]
        losses = run_all(_refitted, tasks, "Selective cross-validation", n_jobs, progress)
        return np.concatenate(losses).reshape(len(splits), -1).T

    return criterion


def information(
    problem: Problem, rule: str, n_jobs: int | None, progress: bool | None
) -> Criterion:
    """Σ_q n_q (tr S_q Θ_q − log det Θ_q) plus a price for each distinct non-zero entry."""
    labels = problem._moments.labels
    total = labels.n_samples.sum()
    price = {
        "aic": 2,
        "bic": np.log(total),
        "ebic": np.log(total) + 2 * np.log(labels.present.sum()),
    }

    def criterion(runs: Sequence[Sequence[Penalty]]) -> Array:
        tasks = [(problem, run, price[rule]) for run in runs]
        return np.concatenate(run_all(_priced, tasks, rule.upper(), n_jobs, progress))[:, None]

    return criterion


def _split(problem: Problem, samples: Samples, held: Array) -> tuple[Problem, tuple[Array, ...]]:
    train, test = samples.by_group(~held), samples.by_group(held)
    # Centring on the training mean lets a fold hold as little as one sample.
    factors = tuple(factor_of(new - old.mean(axis=0)) for old, new in zip(train, test))
    return problem._on(problem._moments.resampled(train), problem.penalty), factors


def _solved(problem: Problem, run: Sequence[Penalty]) -> list[Fit | None]:
    """Fits along falling penalties. Past the first with no solution, there are none."""
    fits: list[Fit | None] = []
    with contextlib.suppress(UnboundedError):
        for fit in problem._walk(run, tol=_TOL, max_iter=_MAX_ITER if has_prox(run[0]) else None):
            if not fit.converged:
                break
            fits.append(fit)
    return fits + [None] * (len(run) - len(fits))


def _held_out(train: Problem, test: tuple[Array, ...], run: Sequence[Penalty]) -> list[float]:
    return [
        np.inf if fit is None else train._held_out_loss(fit._blocks, test)
        for fit in _solved(train, run)
    ]


def _refitted(train: Problem, test: tuple[Array, ...], patterns: list[Fit | None]) -> list[float]:
    """Patterns grow along a run, so the first whose refit runs away ends it."""
    losses = [np.inf] * len(patterns)
    for index, fit in enumerate(patterns):
        if fit is None or (blocks := train._refit(fit._blocks)) is None:
            break
        losses[index] = train._held_out_loss(blocks, test)
    return losses


def _priced(problem: Problem, run: Sequence[Penalty], price: float) -> list[float]:
    total, factors = problem._moments.labels.n_samples.sum(), problem._moments.factors
    return [
        np.inf
        if fit is None
        else total * problem._held_out_loss(fit._blocks, factors) + price * _n_parameters(fit)
        for fit in _solved(problem, run)
    ]


def _n_parameters(fit: Fit) -> float:
    """Entries on or above the diagonal that are not zero, those tied across groups counted once."""
    rows, cols, values = fit._blocks
    values = np.sort(values, axis=0)
    distinct = (np.diff(values, axis=0, prepend=np.nan) != 0) & (values != 0)
    return (distinct.sum() + distinct[:, rows == cols, :: fit._blocks.size + 1].sum()) / 2
