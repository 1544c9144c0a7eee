"""Compiled loops over the dual variables of `Groups`."""

import numpy as np

from ..._compile import compiled, inlined
from ..._types import Array, Indices

INTERVAL, L2_NORM, MAX_NORM, L2_BOUND, L1_BOUND = range(5)


@compiled
def project_all(
    dual: Array, kind: int, size: int, low: Array, high: Array, soft: Array, step: float
) -> None:
    """The prox of each group's conjugate, in place."""
    for g in range(len(high)):
        _project(dual, g * size, (g + 1) * size, kind, low[g], high[g], soft[g], step)


@compiled
def survey(
    starts: Indices, pointers: Indices, columns: Indices, entries: Array, shape: Indices
) -> tuple[Indices, Array]:
    """Each group's pair (−1 if it has none, −2 if several), and a bound on ‖K‖² over its rows."""
    pair, bound = np.full(len(starts) - 1, -1), np.zeros(len(starts) - 1)
    by_column = np.zeros(shape[0] * shape[1] * shape[2])
    for g in range(len(pair)):
        widest = tallest = 0.0
        for row in range(starts[g], starts[g + 1]):
            total = 0.0
            for i in range(pointers[row], pointers[row + 1]):
                total += abs(entries[i])
                by_column[columns[i]] += abs(entries[i])
                tallest = max(tallest, by_column[columns[i]])
                own = columns[i] // shape[2] % shape[1]
                pair[g] = own if pair[g] in (-1, own) else -2
            widest = max(widest, total)
        for i in range(pointers[starts[g]], pointers[starts[g + 1]]):
            by_column[columns[i]] = 0.0
        bound[g] = widest * tallest
    return pair, bound


@compiled
def ascend(
    x: Array,
    steps: Array,
    dual: Array,
    warm: Array,
    most_sweeps: int,
    rests_at_zero: bool,
    by_pair: tuple[Indices, Indices],
    groups: tuple[Indices, Indices, Array, Array, Array, Array],
    rows: tuple[Indices, Indices, Array, Array],
) -> None:
    """Turn the (Q, k, M²) values ``x`` into their prox, by ascent on each pair's dual.

    One sweep from zero is exact for nested groups, which come innermost first. A pair that needs
    more gets momentum, and starts its next prox from this dual. If each term is least at zero, a
    feasible dual that leaves nothing, with no pull from the smooth terms, proves the prox zero.
    """
    (first, order), (starts, kinds, low, high, soft, bound) = by_pair, groups
    pointers, columns, entries, offset = rows
    flat, trial, last = x.reshape(-1), np.empty(len(dual)), np.empty(len(dual))
    given = np.empty((x.shape[0], x.shape[2]))
    for k in range(x.shape[1]):
        mine, step, largest = order[first[k] : first[k + 1]], steps[k], 0.0
        for q in range(x.shape[0]):
            for m in range(x.shape[2]):
                given[q, m] = x[q, k, m]
                largest = max(largest, abs(x[q, k, m]))
        if rests_at_zero and largest == 0.0:
            continue
        for g in mine:
            for row in range(starts[g], starts[g + 1]):
                dual[row] = last[row] = dual[row] if warm[k] else 0.0
                if warm[k]:
                    _push(flat, row, step * dual[row], pointers, columns, entries)
        age = sweep = 0
        tol = 0.0
        for sweep in range(most_sweeps):
            change = agreement = smooth_pull = 0.0
            for g in mine:
                rate = 1.0 / (step * bound[g])
                for row in range(starts[g], starts[g + 1]):
                    image = offset[row]
                    for i in range(pointers[row], pointers[row + 1]):
                        image += entries[i] * flat[columns[i]]
                    trial[row] = dual[row] + rate * image
                _project(trial, starts[g], starts[g + 1], kinds[g], low[g], high[g], soft[g], rate)
                for row in range(starts[g], starts[g + 1]):
                    move = trial[row] - dual[row]
                    if move != 0.0:
                        _push(flat, row, step * move, pointers, columns, entries)
                        change = max(change, move * move * bound[g])
                        agreement += move * (trial[row] - last[row]) * bound[g]
                        dual[row] = trial[row]
                    if soft[g]:
                        smooth_pull += abs(dual[row])
            shrinkage = left = 0.0
            for q in range(x.shape[0]):
                for m in range(x.shape[2]):
                    shrinkage = max(shrinkage, abs(x[q, k, m] - given[q, m]))
                    left = max(left, abs(x[q, k, m]))
            tol = 1e-13 * shrinkage + 2e-15 * largest
            if step * np.sqrt(change) <= tol or (rests_at_zero and left <= tol and not smooth_pull):
                break
            age = age + 1 if agreement > 0 and sweep > 1 else 0
            for g in mine:
                for row in range(starts[g], starts[g + 1]):
                    ahead = age / (age + 3) * (dual[row] - last[row])
                    last[row] = dual[row]
                    if ahead != 0.0:
                        dual[row] += ahead
                        _push(flat, row, step * ahead, pointers, columns, entries)
        warm[k] = sweep > 2 or (warm[k] and left > 1e3 * tol)
        _snap(x, k, tol * (4 + 30 * min(sweep, 100)))


@inlined
def _push(
    x: Array, row: int, amount: float, pointers: Indices, columns: Indices, entries: Array
) -> None:
    for i in range(pointers[row], pointers[row + 1]):
        x[columns[i]] -= amount * entries[i]


@inlined
def _snap(x: Array, k: int, tol: float) -> None:
    """Make exact the zeros, and the ties between groups, that hold to rounding."""
    for q in range(x.shape[0]):
        for m in range(x.shape[2]):
            if abs(x[q, k, m]) <= tol:
                x[q, k, m] = 0.0
            for earlier in range(q):
                if x[q, k, m] != 0.0 and abs(x[q, k, m] - x[earlier, k, m]) <= tol:
                    x[q, k, m] = x[earlier, k, m]


@inlined
def _project(
    u: Array, start: int, stop: int, kind: int, low: float, high: float, soft: float, step: float
) -> None:
    if kind == INTERVAL:
        u[start] = min(max(u[start] / (1 + step * soft), low), high)
    elif kind in (L2_NORM, L2_BOUND):
        length = 0.0
        for i in range(start, stop):
            length += u[i] * u[i]
        length = np.sqrt(length)
        kept = min(length / (1 + step * soft), high)
        if kind == L2_BOUND:
            kept = max(length - step * high, 0.0)
        if kept != length:
            for i in range(start, stop):
                u[i] *= kept / length
    else:
        level = _l1_threshold(u, start, stop, high if kind == MAX_NORM else step * high)
        for i in range(start, stop):
            clipped = min(max(u[i], -level), level)
            u[i] = u[i] - clipped if kind == MAX_NORM else clipped


@compiled
def _l1_threshold(u: Array, start: int, stop: int, radius: float) -> float:
    """The soft threshold that projects onto an ℓ1 ball, by Michelot's iteration."""
    level, before = 0.0, -1
    while True:
        total, count = 0.0, 0
        for i in range(start, stop):
            if abs(u[i]) > level:
                total, count = total + abs(u[i]), count + 1
        if count in (0, before) or (level == 0.0 and total <= radius):
            return level
        level, before = max((total - radius) / count, level), count
