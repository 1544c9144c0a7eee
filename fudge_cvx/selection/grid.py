"""Minimise a criterion over one or two fields of a penalty, on a grid that grows as needed."""

import numpy as np
import xarray as xr

from .._types import Array
from ..errors import InputError, warn
from ..problems.base import Problem
from ..problems.bridge import varied
from .criteria import Criterion

_DEEPEST = 1e-3  # of the value at the top
_PATIENCE = 3  # values past the best one


def search_line(problem: Problem, name: str, criterion: Criterion, ratio: float) -> xr.Dataset:
    """Go down from where the solution is constant, until the best value is well behind."""
    penalty = problem.penalty or problem._default_penalty
    top = problem._saturation(name)
    if top == 0:  # the field changes nothing
        return _as_curve(np.zeros((1, 1)), {name: np.zeros(1)})
    for _ in range(10):  # with few samples, a fold's floor can lie above the whole data's top
        if np.isfinite(criterion([[varied(penalty, **{name: top})]])).all():
            break
        top /= ratio**3
    ladder = top * ratio ** np.arange(int(np.log(_DEEPEST) / np.log(ratio)) + 1)
    parts: list[Array] = []
    done = 0
    while done < len(ladder):
        values = ladder[done : done + max(_PATIENCE + 1, done // 2)]
        parts.append(criterion([[varied(penalty, **{name: value}) for value in values]]))
        done += len(values)
        mean = np.concatenate(parts).mean(axis=1)
        # Noise near the top can hide a dip further down, so look further while nothing has won.
        patience = _PATIENCE if mean.argmin() else 2 * _PATIENCE
        if np.isinf(mean[-1]) or mean.argmin() < done - patience:
            break
    curve = _as_curve(np.concatenate(parts), {name: ladder[:done]})
    best = int(mean.argmin())
    if best and best == done - 1:
        warn(f"The best {name} is the smallest of its grid, {_DEEPEST:g} of the largest.")
    elif best + 1 < done and np.isinf(mean[best + 1]):
        warn(
            f"The best {name} is at the end of its grid: below it, a fold has no solution. "
            "Fewer components, or a ridge, would let the search go on."
        )
    return curve


def search_plane(problem: Problem, names: tuple[str, str], criterion: Criterion) -> xr.Dataset:
    """Start from a 4 × 4 grid, and add a row or a column while the best point is on its edge."""
    first, second = names
    top = problem.with_penalty(**{second: 0.0})._saturation(first) or problem._force
    top_2 = problem.with_penalty(**{first: top / 4})._saturation(second)
    ratios = 0.4, 0.6
    axes = [top * ratios[0] ** np.arange(4), top_2 * ratios[1] ** np.arange(4 if top_2 else 1)]

    def score(rows: Array, cols: Array) -> Array:
        runs = [[varied(problem.penalty, **{first: a, second: b}) for b in cols] for a in rows]
        return criterion(runs).reshape(len(rows), len(cols), -1)

    losses = score(*axes)
    for _ in range(10):
        edge = _open_edge(losses.mean(axis=2))
        if edge is None:
            break
        axis, end = edge
        new = np.array([axes[axis][end] * ratios[axis] ** (1 if end else -1)])
        part = score(axes[0], new) if axis else score(new, axes[1])
        losses = np.concatenate([losses, part] if end else [part, losses], axis=axis)
        axes[axis] = np.concatenate([axes[axis], new] if end else [new, axes[axis]])
    else:
        warn(f"The best ({first}, {second}) is still at the end of its grid after ten extensions.")
    return _as_curve(losses, dict(zip(names, axes)))


def _open_edge(mean: Array) -> tuple[int, int] | None:
    """The axis and the end (0 or −1) past which the criterion may still fall."""
    best = np.unravel_index(mean.argmin(), mean.shape)
    finite = mean[np.isfinite(mean)]
    for axis, line in enumerate([mean[:, best[1]], mean[best[0]]]):
        for end, inner in ((0, 1), (-1, -2)):
            at_end = len(line) > 1 and len(finite) and best[axis] == end % len(line)
            if at_end and line[inner] - line[end] > 1e-3 * np.ptp(finite):
                return axis, end
    return None


def _as_curve(losses: Array, axes: dict[str, Array]) -> xr.Dataset:
    if np.isinf(losses.mean(axis=-1)).all():
        raise InputError(
            "No penalty on the grid has a solution in every fold: the samples are too few. "
            "Use fewer components or a ridge, or give the penalty's size or n_edges."
        )
    by_fold = xr.DataArray(losses, axes, (*axes, "fold"))
    curve = xr.Dataset({"loss": by_fold.mean("fold")})
    if losses.shape[-1] > 1:
        spread = by_fold.where(np.isfinite(curve["loss"])).fillna(0).std("fold", ddof=1)
        curve["standard_error"] = spread.where(np.isfinite(curve["loss"])) / np.sqrt(
            losses.shape[-1]
        )
        curve["fold_loss"] = by_fold
    return curve
