"""Pick a solver, and walk it along some penalties."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._checks import choice, integer, number
from .._fields import fields_of
from ..engines import Engine
from ..errors import ConvergenceWarning, InputError, warn
from ..penalties.base import Penalty
from ..penalties.bound import BoundPenalty
from ..results.fit import Fit
from ..solvers.blocks import Blocks, Solution
from . import reference

# Up to these pM, a penalty with no prox of its own goes to SCS by default.
_SCS_BY_DEFAULT = {"ascent": 30, "splitting": 30, "cone": 60, "own": 0}
_PROX = {"own": "own", "ascent": "derived", "splitting": "derived", "cone": "cone solver"}


def walk(
    engine: Engine,
    name: str,
    penalties: Iterable[Penalty],
    solver: str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_size: int | None = None,
) -> Iterator[Fit]:
    """Fits for each penalty in turn, warm-started, and made only when asked for."""
    choice("solver", solver, (None, "tuned", "paper", "clarabel", "scs"))
    tol = engine.tol if tol is None else number("tol", tol, strict=True)
    max_iter = None if max_iter is None else integer("max_iter", max_iter)
    warm: Any = None
    method = None
    for given in penalties:
        penalty = engine.bind(given)
        solver = solver or _default_solver(engine, penalty)
        warm, method = warm if method == penalty.method else None, penalty.method
        watch = engine.watch(penalty)
        if solver == "tuned":
            engine.precheck(penalty)
            solution, warm = engine.solve(penalty, warm, tol, max_iter or engine.max_iter, watch)
        elif solver == "paper":
            watch(None)
            limit = max_iter or 10 * engine.max_iter
            solution = reference.solve_as_paper(engine, penalty, warm, tol, limit)
            warm = solution.blocks
        else:
            require_small(engine, solver, max_size)
            watch(None)
            solution = reference.solve_conic(engine, penalty, solver, tol, max_iter)
        if not solution.converged:
            watch(solution.blocks)
        settings = {"solver": solver, "tol": tol, "prox": _PROX[penalty.method]}
        yield _as_fit(engine, name, given, penalty, solution, settings)


def fastest_solver(engine: Engine) -> str:
    """For searches, whose many fits nobody sees."""
    return "tuned" if engine.solvers else "scs"


def require_small(engine: Engine, solver: str, max_size: int | None) -> None:
    limit = dict(engine.max_size)[solver] if max_size is None else integer("max_size", max_size)
    if engine.width > limit:
        way = "Use the tuned solver"
        if not engine.solvers:
            way = f"Add {type(engine.loss).__name__}.gradient(matrices, moments) to solve it"
        raise InputError(
            f"This problem has pM = {engine.width}, too large for CVXPY's limit of {limit}: it "
            f"could take hours. {way}, or raise max_size."
        )


def warn_unless_converged(fit: Fit) -> None:
    if fault := fit.settings.get("fault"):
        warn(f"{fault} The fit does not count as converged; run verify.", ConvergenceWarning)
    elif not fit.converged:
        warn(
            f"The {fit.settings['solver']} solver stopped after {fit.n_iter} steps at a residual "
            f"of {fit.kkt_residual:.1e}, short of a solution for {fit.penalty!r}. Raise max_iter "
            "or the penalty.",
            ConvergenceWarning,
        )


def duality_gap(engine: Engine, penalty: Penalty, near: Blocks, objective: float) -> float:
    return float(np.maximum(objective - engine.lower_bound(near, engine.bind(penalty)), 0.0))


def _default_solver(engine: Engine, penalty: BoundPenalty) -> str:
    small = engine.width <= _SCS_BY_DEFAULT[penalty.method]
    return "scs" if small or not engine.solvers else "tuned"


def _as_fit(
    engine: Engine,
    name: str,
    given: Penalty,
    penalty: BoundPenalty,
    solution: Solution,
    settings: dict[str, Any],
) -> Fit:
    blocks = engine.published(solution.blocks)
    cost, parts = solution.own or penalty.value_and_parts(blocks)
    objective = engine.value(solution.blocks) + cost
    for owner, fault in ((penalty.name, penalty.fault), (type(engine.loss).__name__, engine.fault)):
        if fault:
            settings = settings | {"fault": f"{owner} fails the check '{fault}'."}
    sound = "fault" not in settings and np.isfinite(objective)
    return Fit(
        blocks=blocks,
        labels=engine.moments.labels,
        problem=name,
        penalty=given,
        objective=objective,
        kkt_residual=float(solution.residual),
        converged=bool(solution.converged and sound),
        n_iter=int(solution.n_iter),
        settings=fields_of(engine.loss) | settings,
        per_group=bool(engine.loss.per_group),
        variables=engine.parts(solution.blocks) | parts,
        certificate=partial(duality_gap, engine, given, solution.blocks, objective)
        if sound
        else np.nan,
    )
