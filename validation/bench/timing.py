"""Stopwatches."""

import gc
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from numba.core.event import install_recorder
from threadpoolctl import threadpool_limits

MOST_RUNS = 5


def timed(work: Callable[[], Any], threads: int = 1, patience: float = 1.0) -> tuple[float, Any]:
    """The best of up to five runs, and the result. Work that outlasts ``patience`` is timed once.

    A run in which numba compiled does not count.
    """
    times: list[float] = []
    with threadpool_limits(threads):
        for _ in range(MOST_RUNS):
            gc.collect()  # or an earlier run's arrays would count towards the peak memory
            with install_recorder("numba:compile") as compilations:
                start = time.perf_counter()
                result = work()
                seconds = time.perf_counter() - start
            if not compilations.buffer:
                times.append(seconds)
            if sum(times) > patience:
                break
    return min(times), result


def in_new_process(function: Callable[..., dict], *arguments: Any) -> dict:
    """The function's row, with the peak memory of a process that did nothing else."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def scan_seconds(width: int) -> float:
    """One float64 product of width × 200 by 200 × width, in strips so that it fits in memory."""
    a, b = np.random.default_rng(0).normal(size=(2, width, 200))
    out = np.empty((min(width, 1000), width))
    strips = [a[top : top + len(out)] for top in range(0, width, len(out))]
    return timed(lambda: [np.matmul(x, b.T, out=out[: len(x)]).size for x in strips])[0]


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.log(np.asarray(values, float)).mean()))


def _with_peak(function: Callable[..., dict], arguments: tuple) -> dict:
    row = function(*arguments)
    if sys.platform == "linux":  # there, ru_maxrss would include the parent's peak
        with open("/proc/self/status") as status:
            peak = 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return row | {"peak GB": peak / 1e9}
