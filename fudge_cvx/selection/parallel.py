"""Independent tasks through joblib, with the same results for any number of workers."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, TypeVar

from joblib import Parallel, delayed

from .._progress import track
from .._threads import one_thread
from ..errors import InputError

Result = TypeVar("Result")


def run_all(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    what: str,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Result]:
    """``function(*task)`` for each task, in order. ``n_jobs=None`` defers to joblib's settings."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    try:
        pool = Parallel(n_jobs, return_as="generator")
    except ValueError:  # this backend cannot stream its results
        pool = Parallel(n_jobs)
    results = pool(delayed(_on_one_thread)(function, task) for task in tasks)
    return list(track(results, what, len(tasks), progress))


def _on_one_thread(function: Callable[..., Result], task: tuple[Any, ...]) -> Result:
    with one_thread():
        return function(*task)
