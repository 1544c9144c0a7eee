"""The `Loss` protocol."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from .._fields import drop_stale_shortcuts
from .._types import Array, Expression
from ..data.moments import Moments

_SHORTCUTS = {
    **{name: ["expression"] for name in ("gradient", "value", "parts", "held_out")},
    **{name: ["expression", "gradient"] for name in ("dtrace_ridge", "likelihood_weights")},
}


class Loss(ABC):
    """A convex function of pM × pM matrices, given the data's `Moments`. Make it a dataclass.

    `expression` alone gives the CVXPY solution, and `gradient` adds a tuned solver. `verify`
    checks that the two agree. Everything else is optional.

    Attributes:
        per_group: False for one matrix, read as ``fit.delta``. True for one a group, read as
            ``fit.precision``.
        symmetric: Whether the matrices must be.
    """

    per_group: ClassVar[bool] = False
    symmetric: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        drop_stale_shortcuts(cls, Loss, _SHORTCUTS)

    @abstractmethod
    def expression(self, matrices: list[Expression], moments: Moments) -> Expression:
        """The loss in CVXPY, or ``(cost, constraints)``. It may make variables of its own."""

    def gradient(self, matrices: Array, moments: Moments) -> Array:
        """The gradient at (k, pM, pM) numbers, in that shape. It need not be symmetrised."""
        raise NotImplementedError(f"{type(self).__name__} has no gradient(matrices, moments).")

    def value(self, matrices: Array, moments: Moments) -> float:
        """The loss at numbers, infinite outside its domain. By default CVXPY evaluates it."""
        from .. import modelling

        return modelling.evaluate(lambda given: self.expression(given, moments), matrices)[0]

    def parts(self, matrices: Array, moments: Moments) -> dict[str, Array]:
        """The loss's own named variables at their best, for ``fit.parts``."""
        from .. import modelling

        return modelling.evaluate(lambda given: self.expression(given, moments), matrices)[1]

    def held_out(self, matrices: Array, moments: Moments, held: Moments) -> float:
        """What cross-validation scores a fit to ``moments`` by. By default, `value` on ``held``."""
        return self.value(matrices, held)

    def start(self, moments: Moments) -> Array:
        """A point in the domain. By default zero, or the inverse variances if `per_group`."""
        variances = moments.variances.reshape(len(moments.n_samples), -1)
        if not self.per_group:
            return np.zeros((1, *variances.shape[1:] * 2))
        inverse = np.divide(1, variances, out=np.zeros_like(variances), where=variances > 0)
        return inverse[:, None] * np.eye(variances.shape[1])

    def dtrace_ridge(self, moments: Moments) -> float | None:
        """The r for which this is FuDGE's loss plus ½r‖Δ‖², if it has that form.

        With it, the loss gets FuDGE's solver and floor, and needs no pM × pM array.
        """
        return None

    def likelihood_weights(self, moments: Moments) -> Array | None:
        """The w for which this is Σ_q w_q (tr S_q Θ_q − log det Θ_q), if it has that form.

        With it, the loss gets JFGL's solver, and the information criteria.
        """
        return None


def has_gradient(loss: Loss) -> bool:
    return type(loss).gradient is not Loss.gradient
