"""`select`: choose a penalty's size from the data, and say why."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from .._checks import choice, generator, integer
from ..errors import InputError, UnboundedError, warn
from ..penalties.group import GroupLasso, WeightedGroupLasso
from ..problems.base import Problem
from ..problems.bridge import numeric_fields
from ..problems.fit import Fit
from ..problems.fudge import FuDGE
from . import criteria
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
# The default rule's constants. docs/selection.md says how they were set and how they fare.
_GATE = 0.1
_RELAXATION = 0.9
_PRUNING = 0.4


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
        fit = _gated_and_pruned(problem, best, curve, p_value, notes)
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


def _gated_and_pruned(
    problem: Problem, best: dict[str, float], curve: xr.Dataset, p_value: float, notes: list[str]
) -> Fit:
    """Cross-validation aims at prediction, so it keeps faint false edges beside the true ones."""
    name = next(iter(best))
    direct = isinstance(problem, FuDGE) and len(best) == 1
    if p_value > _GATE:
        notes.append(f"No edges: a permutation test finds no difference (p = {p_value:.3g}).")
        fit = problem.with_penalty(**({name: float(curve[name][0])} if direct else best)).solve()
        return fit.with_threshold(fit.edges["strength"].max()) if len(fit.edges) else fit
    weak = ", which is weak evidence" if p_value > 0.05 else ""
    notes.append(f"A permutation test of any difference gives p = {p_value:.3g}{weak}.")
    fit = problem.with_penalty(**best).solve()
    if direct and best[name] < curve[name][0]:
        try:
            fit = problem.with_penalty(**{name: _RELAXATION * best[name]}).solve()
            notes.append(f"Solved at {_RELAXATION} of that, so that weak edges can enter.")
        except UnboundedError:
            pass
    if not len(fit.edges):
        return fit
    strength = fit.strength.values
    strength = (strength + strength.T) / 2
    np.fill_diagonal(strength, 0)
    leading = np.sort(strength, axis=None)[-6:]
    cut = _PRUNING * leading[leading > 0].mean()
    if direct:
        # With many samples, even a faint edge can stand far above what the penalty takes off it.
        cut = min(cut, 0.5 * getattr(fit.penalty, name) / problem._moments.typical_variance**2)
    if type(fit.penalty) is GroupLasso:
        weights = np.where((strength > cut) | np.eye(len(strength), dtype=bool), 1.0, np.inf)
        kept = WeightedGroupLasso(fit.penalty.lam, fit._labels.square(weights, "weights"))
        pruned = problem.with_penalty(kept).solve()
    else:
        pruned = fit.with_threshold(cut)
    notes.append(
        f"Kept {len(pruned.edges)} of {len(fit.edges)} edges: those stronger than {cut:.3g}."
    )
    return pruned


def _shown(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
