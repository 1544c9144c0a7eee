"""Compiled loops over the blocks of a working set.

Factors are stored by node, as (node, M, rank), so that every inner loop runs over contiguous
memory. Blocks are (k, M, M) and sorted by row.
"""

import numpy as np

from ..._compile import compiled, inlined
from ..._types import Array, Indices


@compiled
def gather(left: Array, right: Array, rows: Indices, cols: Indices) -> Array:
    """left[j] @ right[l].T for each pair (j, l)."""
    size = left.shape[1]
    out = np.empty((len(rows), size, size), left.dtype)
    for k in range(len(rows)):
        _inner_products(left[rows[k]], right[cols[k]], out[k])
    return out


@compiled
def scatter(values: Array, right: Array, rows: Indices, cols: Indices, n_rows: int) -> Array:
    """Σ_l values[j, l] @ right[l] for each row j."""
    out = np.zeros((n_rows, right.shape[1], right.shape[2]), right.dtype)
    for k in range(len(rows)):
        if values[k].any():
            _add_product(values[k], right[cols[k]], out[rows[k]])
    return out


@compiled
def beyond(bounds: Array, top: int, drift: Array, weights: Array, share: float) -> Indices:
    """Where in a strip of rows, from ``top``, bound + Σ min(u_j b_l, a_j v_l) > share × weight.

    The sum is over the (u, b, a, v) in ``drift``.
    """
    height, width = bounds.shape
    found, count, reach = np.empty(bounds.size, np.intp), 0, np.empty(width)
    for j in range(height):
        for k in range(width):
            reach[k] = bounds[j, k]
        for term in drift:
            u, a = term[0, top + j], term[2, top + j]
            for k in range(width):
                reach[k] += min(u * term[1, k], a * term[3, k])
        for k in range(width):
            if reach[k] > share * weights[j * width + k]:
                found[count], count = j * width + k, count + 1
    return found[:count]


@compiled
def sweep(
    values: Array,
    image: Array,
    left: Array,
    right: Array,
    left_spectrum: Array,
    right_spectrum: Array,
    linear: Array,
    weights: Array,
    ridge: float,
    rows: Indices,
    cols: Indices,
) -> float:
    """Minimise over each block in turn, in place, keeping ``image`` = AΔBᵀ up to date.

    Each node's factor has orthogonal rows, so a block's Hessian is diagonal. The image is read
    and written once a row, not once a block. Returns the largest change of a block's gradient.
    """
    size, rank = right.shape[1:]
    pulled, change = np.empty((size, rank)), np.empty((size, rank))
    product, move = np.empty((size, size)), np.empty((size, size))
    target, curvature = np.empty(size * size), np.empty(size * size)
    seen = np.empty((size, size))
    largest, k = 0.0, 0
    while k < len(rows):
        j, moved = rows[k], False
        pulled[:] = 0.0
        _add_product(left[j], image, pulled)
        change[:] = 0.0
        while k < len(rows) and rows[k] == j:
            factor = right[cols[k]]
            _inner_products(pulled, factor, product)
            for a in range(size):
                for b in range(size):
                    own = left_spectrum[j, a] * right_spectrum[cols[k], b]
                    curvature[a * size + b] = own + ridge
                    target[a * size + b] = linear[k, a, b] - product[a, b] + own * values[k, a, b]
            _minimise_block(target, curvature, weights[k])
            squared = 0.0
            for a in range(size):
                for b in range(size):
                    move[a, b] = target[a * size + b] - values[k, a, b]
                    values[k, a, b] = target[a * size + b]
                    seen[a, b] = left_spectrum[j, a] * move[a, b]
                    squared += (curvature[a * size + b] * move[a, b]) ** 2
            if squared > 0.0:
                moved, largest = True, max(largest, squared)
                _add_product(move, factor, change)
                if k + 1 < len(rows) and rows[k + 1] == j:
                    _add_product(seen, factor, pulled)
            k += 1
        if moved:
            _add_product(left[j].T, change, image)
    return np.sqrt(largest)


@compiled
def _minimise_block(target: Array, curvature: Array, weight: float) -> None:
    """Overwrite t with argmin ½ Σ h x² − t·x + weight ‖x‖, by Newton's method on r = ‖x‖."""
    total, steepest = 0.0, 0.0
    for i in range(len(target)):
        total += target[i] ** 2
        steepest = max(steepest, curvature[i])
    if np.sqrt(total) <= weight * (1 + 1e-13) or steepest == 0.0:
        target[:] = 0.0
        return
    # 1 / ‖t / (h r + weight)‖ is concave in r, so Newton's steps rise to the root from below.
    radius = (np.sqrt(total) - weight) / steepest
    for _ in range(50):
        value, slope = 0.0, 0.0
        for i in range(len(target)):
            inverse = 1.0 / (curvature[i] * radius + weight)
            term = (target[i] * inverse) ** 2
            value += term
            slope += term * curvature[i] * inverse
        step = value * (np.sqrt(value) - 1.0) / slope
        radius += step
        if step <= 1e-7 * radius:  # the error left is the square of this
            break
    for i in range(len(target)):
        target[i] *= radius / (curvature[i] * radius + weight)


@compiled
def _inner_products(x: Array, y: Array, out: Array) -> None:
    """out = x @ y.T. Sums share each load; a BLAS call costs more than so small a product."""
    zero, b = x.dtype.type(0), 0
    while b < len(y):
        count = _run_length(len(y) - b)
        for a in range(len(x)):
            s0 = s1 = s2 = s3 = s4 = zero
            if count == 5:
                for i in range(x.shape[1]):
                    s0 += x[a, i] * y[b, i]
                    s1 += x[a, i] * y[b + 1, i]
                    s2 += x[a, i] * y[b + 2, i]
                    s3 += x[a, i] * y[b + 3, i]
                    s4 += x[a, i] * y[b + 4, i]
                out[a, b + 1], out[a, b + 2], out[a, b + 3], out[a, b + 4] = s1, s2, s3, s4
            elif count == 3:
                for i in range(x.shape[1]):
                    s0 += x[a, i] * y[b, i]
                    s1 += x[a, i] * y[b + 1, i]
                    s2 += x[a, i] * y[b + 2, i]
                out[a, b + 1], out[a, b + 2] = s1, s2
            else:
                for i in range(x.shape[1]):
                    s0 += x[a, i] * y[b, i]
            out[a, b] = s0
        b += count


@compiled
def _add_product(x: Array, y: Array, out: Array) -> None:
    """out += x @ y, several terms to a store."""
    b = 0
    while b < len(y):
        count = _run_length(len(y) - b)
        for a in range(len(x)):
            x0 = x[a, b]
            if count == 5:
                x1, x2, x3, x4 = x[a, b + 1], x[a, b + 2], x[a, b + 3], x[a, b + 4]
                for i in range(y.shape[1]):
                    low = x0 * y[b, i] + x1 * y[b + 1, i] + x2 * y[b + 2, i]
                    out[a, i] += low + x3 * y[b + 3, i] + x4 * y[b + 4, i]
            elif count == 3:
                x1, x2 = x[a, b + 1], x[a, b + 2]
                for i in range(y.shape[1]):
                    out[a, i] += x0 * y[b, i] + x1 * y[b + 1, i] + x2 * y[b + 2, i]
            else:
                for i in range(y.shape[1]):
                    out[a, i] += x0 * y[b, i]
        b += count


@inlined
def _run_length(left: int) -> int:
    """Five rows at a time, or three where that leaves fewer over."""
    return 1 if left < 3 else 3 if left in (3, 4, 6, 7, 9, 12) else 5
