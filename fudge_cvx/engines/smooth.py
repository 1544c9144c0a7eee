"""The engine of any loss that has a gradient."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from .._display import brief
from .._memory import require_memory
from .._threads import one_thread
from .._types import Array
from ..errors import InputError, UnboundedError
from ..penalties.base import first_size
from ..penalties.bound import BoundPenalty
from ..solvers import smooth
from ..solvers.blocks import Blocks, Regulariser, Solution, onto_pattern, tile_norms
from .base import Engine, OnStall


class SmoothEngine(Engine):
    solvers = ("tuned",)

    @cached_property
    def force(self) -> float:
        pull = max(tile_norms(part, self.size).max() for part in self._gradient(self._start))
        return float(pull) or self.moments.typical_variance

    @cached_property
    def curvature(self) -> float:
        move = 1e-4 * self._directions(1)[0]
        bend = self._gradient(self._start + move) - self._gradient(self._start)
        return float(np.vdot(bend, move) / np.vdot(move, move)) or super().curvature

    @cached_property
    def fault(self) -> str | None:  # type: ignore[override]
        return None if self.gradient_gap(1) <= 1e-4 else "gradient against the expression's slope"

    def gradient_gap(self, count: int) -> float:
        """The largest relative error of the gradient, against central differences of `value`."""
        gaps = [0.0]
        for offset, noise in zip(self._directions(count), self._directions(2 * count)[count:]):
            for reach in 0.3 ** np.arange(8):
                if np.isfinite(self._value(self._start + 2 * reach * offset)):
                    break
            point = self._start + reach * offset
            gradient = self._gradient(point)
            length = np.linalg.norm(gradient) or 1.0
            # Along the gradient a wrong factor shows most, and across it a missing term.
            for direction in (gradient / length, noise / np.linalg.norm(noise)):
                h = 1e-3 * reach * np.linalg.norm(offset)
                ahead, behind = (self._value(point + k * h * direction) for k in (1, -1))
                gaps.append(abs((ahead - behind) / (2 * h) - np.vdot(gradient, direction)) / length)
        return float(np.max(gaps))

    def solve(
        self, penalty: BoundPenalty, warm: Any, tol: float, max_iter: int, on_stall: OnStall
    ) -> tuple[Solution, Any]:
        unit = self.residual_unit(penalty)
        found = self._minimise(penalty.regulariser, warm, tol * unit, max_iter, on_stall)
        converged = found.converged and self.certain(found.blocks, penalty)
        return found._replace(residual=found.residual / unit, converged=converged), found.blocks

    def refit(self, pattern: Blocks) -> Blocks | None:
        if not len(pattern.rows):
            return pattern
        held = onto_pattern(pattern, self.n_nodes)
        found = self._minimise(held, pattern, 1e-4 * self.force, 500, lambda iterate: None)
        return found.blocks if found.converged else None

    def prox_step(self, blocks: Blocks, penalty: BoundPenalty) -> Blocks:
        matrices, step = blocks.dense(self.n_nodes), 1e-2 / self.curvature
        stepped = self._matrix_prox(penalty)(matrices - step * self._gradient(matrices), step)
        return Blocks.from_dense(stepped, self.size)

    def residual(self, blocks: Blocks, penalty: BoundPenalty) -> float:
        if not np.isfinite(self.value(blocks)):
            return np.inf
        distance = smooth.distance(self._smooth, penalty.regulariser, blocks)
        return distance / self.residual_unit(penalty)

    def pull(self, blocks: Blocks, penalty: BoundPenalty) -> Array:
        gradient = list(self._gradient(blocks.dense(self.n_nodes)))
        if len(gradient) > 1 and penalty.penalty.swept != first_size(penalty.penalty):
            gradient = [a - b for a, b in combinations(gradient, 2)]
        return np.max([tile_norms(part, self.size) for part in gradient], axis=0)

    def certain(self, blocks: Blocks, penalty: BoundPenalty) -> bool:
        """A gradient can also vanish far out on a slope that never ends, as log's does."""
        if np.abs(blocks.values).max(initial=0) < 1e3 * self.space.unit:
            return True
        matrices = blocks.dense(self.n_nodes)
        return not self._falls_for_ever(penalty, matrices, _leading(matrices))

    def watch(self, penalty: BoundPenalty) -> Callable[[Blocks | None], None]:
        seen = [self._start]

        def check(iterate: Blocks | None) -> None:
            if iterate is None:
                return
            matrices = iterate.dense(self.n_nodes)
            travel = matrices - seen[-1]
            seen[:] = [matrices] if travel.any() else seen
            for ray in (travel, self._flattest(travel)) if travel.any() else ():
                if self._falls_for_ever(penalty, matrices, ray):
                    raise UnboundedError(
                        f"{brief(self.loss)} has no solution with {brief(penalty.penalty)}: the "
                        "objective falls for ever. Use a larger penalty, or fewer components."
                    )

        return check

    def _flattest(self, travel: Array) -> Array:
        """The part of a direction that lies in the null space of each group's covariance."""
        out = travel.copy()
        for q, factor in enumerate(self.moments.factors if self.loss.per_group else ()):
            seen = factor @ np.linalg.pinv(factor, 1e-9)
            out[q] = travel[q] - seen @ travel[q]
            out[q] -= out[q] @ seen
        return out

    def _falls_for_ever(self, penalty: BoundPenalty, matrices: Array, ray: Array) -> bool:
        """Whether the objective keeps falling until ten thousand times as far out."""
        if not ray.any():
            return False
        ray = ray * max(np.linalg.norm(matrices), self.space.unit) / np.linalg.norm(ray)
        before = np.inf
        for length in (0, 1, 10, 1e2, 1e3, 1e4):
            value = self.objective(Blocks.from_dense(matrices + length * ray, self.size), penalty)
            if not value < before:
                return False
            before = value
        return True

    def _minimise(
        self,
        penalty: Regulariser,
        warm: Blocks | None,
        tol: float,
        max_iter: int,
        on_stall: OnStall,
    ) -> Solution:
        need = 300 * self.space.n_matrices * self.width**2
        require_memory(need, f"A dense solver at pM = {self.width:,}", "Use fewer nodes.")
        start = warm or Blocks.from_dense(self._start, self.size)
        with one_thread(self.width <= 1000):
            return smooth.minimise(self._smooth, penalty, start, tol, max_iter, on_stall)

    @property
    def _smooth(self) -> smooth.Smooth:
        variance = self.moments.variances.mean(axis=(0, 2))
        variance = np.where(variance > 0, variance / self.moments.typical_variance, 1.0)
        curvature = self.curvature * np.outer(variance, variance).ravel()
        return smooth.Smooth(self._gradient_inside, curvature, self.space.symmetric)

    @cached_property
    def _start(self) -> Array:
        start = np.asarray(self.loss.start(self.moments), float)
        if not np.isfinite(self._value(start)):
            raise InputError(
                f"{type(self.loss).__name__} is not finite at its starting point. Give it a "
                "start(moments) that lies in its domain."
            )
        return start

    @cached_property
    def _has_domain(self) -> bool:
        """Whether the loss is infinite anywhere, as a log-determinant or a constraint is."""
        from .. import modelling

        matrices = self.variables()
        cost, constraints = modelling.declared(self.loss.expression(matrices, self.moments))
        direct = [c for c in constraints if not modelling.own_variables([c], matrices)]
        return any(each.variables() for each in [*direct, *cost.domain])

    def _value(self, matrices: Array) -> float:
        return self.loss.value(matrices, self.moments)

    def _gradient(self, matrices: Array) -> Array:
        out = np.asarray(self.loss.gradient(matrices.copy(), self.moments), float)
        if out.size != matrices.size:
            name = type(self.loss).__name__
            raise InputError(f"{name}.gradient returned shape {out.shape} for {matrices.shape}.")
        out = out.reshape(matrices.shape) * self._present
        return (out + out.mT) / 2 if self.space.symmetric else out

    def _gradient_inside(self, matrices: Array) -> Array | None:
        if self._has_domain and not np.isfinite(self._value(matrices)):
            return None
        with np.errstate(all="ignore"):
            out = self._gradient(matrices)
        return out if np.isfinite(out.sum()) else None

    @cached_property
    def _present(self) -> Array:
        return np.outer(*[self.moments.labels.present.ravel()] * 2)

    def _directions(self, count: int) -> Array:
        """Random matrices of about the natural size, in spectral norm."""
        noise = np.random.default_rng(0).normal(size=(count, *self._start.shape))
        noise = (noise + noise.mT) / 2 if self.space.symmetric else noise
        return noise * self._present * self.space.unit / np.sqrt(self.width)


def _leading(matrices: Array) -> Array:
    """The parts of the matrices along their singular values within a tenth of the largest."""
    left, singular, right = np.linalg.svd(matrices)
    return (left * (singular * (singular > singular.max() / 10))[:, None]) @ right
