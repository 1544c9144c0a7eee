"""Hold BLAS to one thread.

numpy and scipy each bring a thread pool. On small products the two fight each other, and joblib's
workers; and the rounding would depend on the number of cores.
"""

import contextlib
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def one_thread(when: bool = True) -> contextlib.AbstractContextManager[Any]:
    return _controller().limit(limits=1, user_api="blas") if when else contextlib.nullcontext()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded in order to be found)

    return ThreadpoolController()
