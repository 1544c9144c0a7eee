"""`select`: choose a penalty's size from the data, and say why."""

from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from .._checks import choice, generator, integer
from ..errors import InputError, warn
from ..problems.base import Problem
from ..problems.bridge import numeric_fields
from ..problems.fit import Fit
from ..problems.fudge import FuDGE
from . import criteria
from .default import default_graph
from .edge_count import search_edges
from .grid import search_line, search_plane
from .permutation import screen
from .samples import Samples

_NAMES = {
    "cv": "the lowest cross-validated loss",
    "scv": "the lowest selective cross-validated loss",
    "aic": "the lowest AIC",
    "bic": "the lowest BIC",
    "ebic": "the lowest extended BIC",
}


def select(
    problem: Problem,
    rule: str | None = None,
    *,
    n_edges: int | None = None,
    over: str | Sequence[str] | None = None,
    n_folds: int = 5,
    cluster: str | None = None,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Solve a problem with its penalty's size chosen from the data.

    The fit's ``selection`` holds the curve, and its ``notes`` say what decided.

    Args:
        problem: A `FuDGE` or `JFGL` with any penalty, whose own size is ignored.
        rule: "cv" for K-fold cross-validation; "scv" for the paper's selective one;
            "aic", "bic" or "ebic" (JFGL). The default, "auto", cross-validates, reports no edges
            unless a permutation test finds a difference, and drops the faintest edges.
        n_edges: Instead of a rule: this many edges, or the closest number, with a warning.
        over: The one or two fields to vary. By default lam, or lam1 and lam2.
        n_folds: Folds are stratified by group.
        cluster: A coordinate, such as "subject", whose samples stay together.
        seed, n_jobs: The result depends on the seed, and never on the number of workers.
        progress: Forces the progress bars on or off.
    """
    if not isinstance(problem, Problem):
        raise InputError("select takes a FuDGE or JFGL problem. For curves, use estimate.")
    names = _fields(problem, over, n_edges is not None)
    if n_edges is not None:
        if rule is not None:
            raise InputError("Give either n_edges or a selection rule, not both.")
        return _by_edge_count(problem, names[0], integer("n_edges", n_edges, 0), progress)
    rule = "auto" if rule is None else rule
    own = [] if isinstance(problem, FuDGE) else ["aic", "bic", "ebic"]
    choice(f"The selection rule for {problem._name}", rule, ["auto", "cv", "scv", *own])
    if rule in ("aic", "bic", "ebic"):
        criterion = criteria.information(problem, rule, n_jobs, progress)
    else:
        samples = Samples.of(problem._data, problem._moments.labels, cluster)
        folds = samples.folds(n_folds, generator(seed))
        if rule == "scv":
            criterion = criteria.selective_cross_validation(
                problem, samples, folds, n_jobs, progress
            )
        else:
            criterion = criteria.cross_validation(problem, samples, folds, n_jobs, progress)
    if len(names) == 2:
        curve = search_plane(problem, (names[0], names[1]), criterion)
    else:
        curve = search_line(
            problem, names[0], criterion, 0.93 if isinstance(problem, FuDGE) else 0.7
        )
    lowest = curve.isel(curve["loss"].argmin(...))
    best = {name: float(lowest[name]) for name in names}
    notes = [f"{_shown(best)}: {_NAMES.get(rule, _NAMES['cv'])}."]
    if rule == "auto" and len(samples.labels.groups) == 2:
        p_value = screen(samples, seed, n_jobs, progress)
        curve.attrs["p_value"] = p_value
        fit = default_graph(problem, best, curve, p_value, notes)
    else:
        fit = problem.with_penalty(**best).solve()
    curve.attrs |= {"rule": rule, **{name: getattr(fit.penalty, name) for name in names}}
    settings = {"select": rule, "n_folds": n_folds, "cluster": cluster, "seed": seed}
    return replace(fit, selection=curve, notes=tuple(notes), settings=fit.settings | settings)


def _fields(problem: Problem, over: str | Sequence[str] | None, only_one: bool) -> list[str]:
    if over is not None:
        names = [over] if isinstance(over, str) else list(over)
        if not 1 <= len(names) <= (1 if only_one else 2):
            raise InputError(f"over names one field, or two for a selection rule, not {over!r}.")
        return names
    both = {"lam1", "lam2"} <= set(numeric_fields(problem._penalty))
    if both and not only_one and len(problem._weights) > 1:
        return ["lam1", "lam2"]
    return [problem._swept()]


def _by_edge_count(problem: Problem, name: str, n_edges: int, progress: bool | None) -> Fit:
    fits = search_edges(problem, name, n_edges, None, progress)
    (fit,) = problem._explained(iter(fits[:1]))
    counts = {
        getattr(f.penalty, name): len(f._edge_keys()) for f in fits if f.converged or f is fit
    }
    value = getattr(fit.penalty, name)
    if counts[value] != n_edges:
        why = "Several edges enter at once."
        if not fits[-1].converged:
            why = f"The solver stalls at a smaller {name}. Use fewer components or a larger ridge."
        elif max(counts.values()) < n_edges:
            why = "No smaller penalty has a solution with more; fewer components or a ridge may."
        warn(f"No {name} gives {n_edges} edges; the closest graph has {counts[value]}. {why}")
    curve = xr.Dataset({"n_edges": (name, list(counts.values()))}, {name: list(counts)})
    curve = curve.sortby(name, ascending=False).assign_attrs({"rule": "edges", name: value})
    share = f" ({value / max(counts):.2f} of the largest that matters)" if value else ""
    note = f"{_shown({name: value})}{share}: the closest to {n_edges} edges."
    return replace(
        fit, selection=curve, notes=(note,), settings=fit.settings | {"n_edges": n_edges}
    )


def _shown(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
