"""Anderson acceleration of a fixed-point iteration x ← f(x)."""

import numpy as np

from .._types import Array


class Anderson:
    """Proposes the mix of the last few outputs whose moves f(x) − x cancel best."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._count = 0
        self._gram = np.zeros((depth, depth))
        self._moves = self._outputs = np.empty((depth, 0))

    def reset(self) -> None:
        self._count = 0

    def propose(self, output: Array, move: Array) -> Array:
        """The next input, given the newest output and its move, both flat."""
        if not self._outputs.size:
            self._outputs = np.empty((self._depth, output.size))
            self._moves = np.empty((self._depth, move.size))
        slot = self._count % self._depth
        self._count += 1
        used = min(self._count, self._depth)
        self._outputs[slot], self._moves[slot] = output, move
        self._gram[slot, :used] = self._gram[:used, slot] = self._moves[:used] @ move
        gram = self._gram[:used, :used].copy()
        if not gram.diagonal().all():
            return output.copy()
        gram.flat[:: used + 1] *= 1 + 1e-9  # old moves become nearly dependent
        mix = np.linalg.solve(gram, np.ones(used))
        return (mix / mix.sum()) @ self._outputs[:used]
