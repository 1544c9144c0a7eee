"""A symmetric Δ fitted on some pairs with no penalty, and every pair's score there.

Δ solves G = ½(S_X Δ S_Y + S_Y Δ S_X) − (S_Y − S_X) = 0 on its support. If that holds every block
that is not zero, G has mean zero elsewhere too, however dense the two precisions are. G is linear
in each covariance: a sample x of X adds ½(x uᵀ + u xᵀ) / n with u = (S_Y Δ + I) x, and a sample y
of Y adds the same with (S_X Δ − I) y.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._types import Array, Indices
from .quadratic_forms import tail_probabilities
from .samples import Samples

Pair = tuple[int, int]  # with the smaller node first


class Equations:
    """The two groups' scores, with each node at unit variance, ready for any support."""

    def __init__(self, samples: Samples) -> None:
        spread = np.sqrt(np.mean(samples.values**2, axis=(0, 2)))[:, None]
        values = samples.values / np.where(spread > 0, spread, 1.0)
        self.n_nodes, self.size = values.shape[1:]
        self.values, self.group = values.reshape(len(values), -1), samples.group
        parts = [self.values[self.group == code] for code in (0, 1)]
        self.covariances = [part.T @ part / (len(part) - 1) for part in parts]
        counts, clusters = np.bincount(self.group), samples.membership.sum(axis=0)
        member, each = self.group == np.arange(2)[:, None], np.arange(len(values))
        weights = (np.sqrt(clusters / (clusters - 1)) / (counts - 1))[self.group]
        self._sums = sparse.csr_array((weights, (samples.cluster, each)))
        self._means, self._shares = member / counts[:, None], self._sums @ (1.0 * member.T)
        # A small group says little about its own variance. These factors on the clusters' influence
        # give the variance as if the groups shared it.
        ratios, alone = np.sqrt(counts / counts[::-1]), samples.membership.sum(axis=1) == 1
        factors = np.where(alone, samples.membership @ ratios, 1.0)
        self._pooling = factors[:, None] if ratios.max() > 1.02 else None

    def p_values(self, scores: Array, influence: Array) -> Array:
        own = tail_probabilities(scores, influence)
        if self._pooling is None:
            return own
        return np.maximum(own, tail_probabilities(scores, self._pooling * influence))

    def entries(self, pairs: list[Pair]) -> tuple[Indices, Indices]:
        """The rows and the columns of the whole matrix that some blocks cover."""
        corners = self.size * np.array(pairs, np.intp).reshape(-1, 2, 1)
        rows, cols = (corners + np.divmod(np.arange(self.size**2), self.size)).swapaxes(0, 1)
        return rows.ravel(), cols.ravel()

    def partners(self, delta: sparse.csr_array) -> Array:
        """Each sample's u."""
        out = np.where(self.group[:, None], -self.values, self.values)
        active = np.flatnonzero(np.diff(delta.indptr))
        moved = (delta[active] @ self.values.T).T
        for code, other in enumerate(self.covariances[::-1]):
            out[self.group == code] += moved[self.group == code] @ other[active]
        return out

    def totals(self, terms: Array, of_y: Array) -> tuple[Array, Array]:
        """G and each cluster's influence on it, from (sample, entry) terms and S_Y there."""
        means, n_x = self._means @ terms, np.count_nonzero(self.group == 0)
        return means[0] * n_x / (n_x - 1) - of_y.ravel(), self._sums @ terms - self._shares @ means


class Refit:
    """The fit on one support."""

    def __init__(self, equations: Equations, support: list[Pair]) -> None:
        self._of, self._support = equations, support
        self._rows, self._cols = i, j = equations.entries(support)
        x, y = equations.covariances
        hessian = sum(
            a[np.ix_(i, i)] * b[np.ix_(j, j)] + a[np.ix_(i, j)] * b[np.ix_(j, i)]
            for a, b in ((x, y), (y, x))
        )
        # Absent components, and the skew part of a diagonal block, have no curvature.
        self._inverse = np.linalg.inv(hessian / 2 + 1e-8 * np.eye(len(i)))
        self._values = self._inverse @ (y - x)[i, j]

    def p_values(self) -> Array:
        """(node, node), on and above the diagonal."""
        out = np.ones((self._of.n_nodes,) * 2)
        for node, scores, influence in self._outside():
            out[node, node:] = self._of.p_values(scores, influence)
        for pair, (score, influence) in zip(self._support, self._inside()):
            out[pair] = self._of.p_values(score[None], influence[None])[0]
        return out

    def _inside(self) -> Iterator[tuple[Array, Array]]:
        """Each supported pair's score and influence, in a fit that leaves that pair out."""
        for own in np.arange(len(self._values)).reshape(-1, self._of.size**2):
            rows = np.linalg.solve(self._inverse[np.ix_(own, own)], self._inverse[own])
            score, influence = self._on_support(self._values - self._values[own] @ rows)
            yield rows @ score, influence @ rows.T

    def _outside(self) -> Iterator[tuple[int, Array, Array]]:
        """Each node j, with the scores and influences of its pairs (j, l ≥ j)."""
        of, size, (x, y) = self._of, self._of.size, self._of.covariances
        partners = of.partners(self._matrices(self._values[None]))
        # How each cluster moves the fit, which moves the other pairs' scores in turn.
        moves = self._on_support(self._values)[1] @ self._inverse
        active, width = np.union1d(self._rows, self._cols), len(x)
        shifts = self._matrices(moves)[(width * np.arange(len(moves))[:, None] + active).ravel()]
        for node in range(of.n_nodes):
            own, rest = slice(node * size, (node + 1) * size), slice(node * size, None)
            left = np.stack([of.values[:, own], partners[:, own]], axis=2)
            terms = left @ np.stack([partners[:, rest], of.values[:, rest]], axis=1) / 2
            score, influence = of.totals(terms.reshape(len(terms), -1), y[own, rest])
            halves = [(shifts @ s[:, own]).reshape(len(moves), len(active), size) for s in (x, y)]
            first = np.hstack(halves).mT.reshape(len(moves) * size, 2 * len(active))
            second = np.vstack([y[active, rest], x[active, rest]]) / 2
            influence -= (first @ second).reshape(influence.shape)
            score = score.reshape(size, -1, size).swapaxes(0, 1).reshape(-1, size**2)
            influence = influence.reshape(len(moves), size, -1, size).transpose(2, 0, 1, 3)
            yield node, score, influence.reshape(len(score), len(moves), -1)

    def _on_support(self, values: Array) -> tuple[Array, Array]:
        x, u = self._of.values, self._of.partners(self._matrices(values[None]))
        i, j = self._rows, self._cols
        return self._of.totals(
            (x[:, i] * u[:, j] + u[:, i] * x[:, j]) / 2, self._of.covariances[1][i, j]
        )

    def _matrices(self, values: Array) -> sparse.csr_array:
        """A symmetric matrix for each row of values, one above the other."""
        width = self._of.values.shape[1]
        rows = width * np.arange(len(values))[:, None] + np.r_[self._rows, self._cols]
        cols = np.broadcast_to(np.r_[self._cols, self._rows], rows.shape)
        entries = np.hstack([values, values]).ravel(), (rows.ravel(), cols.ravel())
        return sparse.csr_array(entries, (len(values) * width, width))
