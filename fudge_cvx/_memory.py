"""Refuse work that cannot fit in memory, before allocating it."""

import contextlib
import os
from functools import cache
from pathlib import Path

from .errors import InputError

_VARIABLE = "FUDGE_CVX_MEMORY_GB"


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    limit = memory_limit()
    if n_bytes > limit:
        raise InputError(
            f"{what} needs about {n_bytes / 1e9:,.2f} GB of memory, and the limit is "
            f"{limit / 1e9:,.2f} GB. {advice} {_VARIABLE} sets another limit."
        )


def memory_limit() -> float:
    """In bytes: the user's setting, or else 80% of what this process may use."""
    setting = os.environ.get(_VARIABLE)
    if not setting:
        return 0.8 * min(_machine_memory(), _address_space_left())
    try:
        return float(setting) * 1e9
    except ValueError:
        raise InputError(f"{_VARIABLE} must be a number, not {setting!r}.") from None


@cache
def _machine_memory() -> float:
    size = 32e9  # where the system does not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ValueError, OSError):
        size = min(size, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return size


def _address_space_left() -> float:
    with contextlib.suppress(ImportError, OSError):
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            return max(cap - pages * resource.getpagesize(), 0)
    return float("inf")
