"""The errors and warnings that the package raises."""

import os
import sys
import warnings


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the way out."""


class UnboundedError(ArithmeticError):
    """The objective falls for ever, so the problem has no solution.

    ``floor`` is the smallest λ with a solution, or None where that is not known.
    """

    def __init__(self, message: str, floor: float | None = None) -> None:
        super().__init__(message)
        self.floor = floor


class VerificationError(AssertionError):
    """A check of `verify` failed. The message holds the report."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


class DataWarning(UserWarning):
    """The answer stands, but something about the data or the request deserves a look."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the first line outside the package, so that users see their own code."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
