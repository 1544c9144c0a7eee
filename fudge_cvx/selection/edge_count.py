"""Search a penalty's size for a given number of edges."""

from collections.abc import Iterator

from .._progress import track
from ..errors import UnboundedError
from ..penalties.base import Penalty
from ..problems.base import Problem
from ..problems.bridge import varied
from ..problems.fit import Fit

_DESCENT = 0.85
_DEEPEST = 1e-4  # of lambda_max
_ABOVE_FLOOR = 1.02  # nearer than this, solutions are huge and slow to find


def search_edges(
    problem: Problem, name: str, n_edges: int, tol: float | None, progress: bool | None
) -> list[Fit]:
    """Walk down until there are enough edges, then bisect. Returns every fit, the closest first."""
    penalty = problem.penalty or problem._default_penalty
    top = problem._saturation(name)
    fits: list[Fit] = []
    bottom, few, many = _DEEPEST * top, top, 0.0

    def next_penalties(value: float) -> Iterator[Penalty]:
        nonlocal few, many
        while True:
            yield varied(penalty, **{name: value})
            count = len(fits[-1]._edge_keys())
            few, many = (value, many) if count < n_edges else (few, value)
            if count == n_edges or few <= max(bottom, many * (1 + 1e-4)):
                return
            value = (few * many) ** 0.5 if many else max(_DESCENT * few, bottom)

    start = top
    while True:
        try:
            for fit in track(
                problem._walk(next_penalties(start), tol=tol), "Edges", None, progress
            ):
                if not fit.converged and fits:
                    break
                fits.append(fit)
            break
        except UnboundedError:
            floor = _ABOVE_FLOOR * problem._floor(name)
            if not fits:
                raise
            if not bottom < floor < few:
                break
            start = bottom = floor
    return sorted(fits, key=lambda fit: abs(len(fit._edge_keys()) - n_edges))
