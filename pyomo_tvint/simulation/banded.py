"""LU factorization of a band matrix with partial pivoting, in place.

SciPy's band solvers cannot be called from cached compiled code, and a call through Python costs
more than a whole time step. Entry (i, j) of a matrix with the half-bandwidth w is at
``origin + 3 * w * i + j``, where `origin` is w past the start of its storage.
"""

import numpy as np

from ..runtime.compiled import Floats, Ints
from ..runtime.lean import inlined, inner


@inner
def position(origin: int, width: int, row: int, column: int) -> np.uint64:
    return np.uint64(origin + 3 * width * row + column)


@inner
def factor(band: Floats, origin: int, size: int, width: int, pivots: Ints, first: int) -> bool:
    """Return False for a singular matrix. The diagonal is left inverted."""
    for k in range(size):
        below, right = min(size, k + width + 1), min(size, k + 2 * width + 1)
        pivot, largest = k, 0.0
        for row in range(k, below):
            if abs(band[position(origin, width, row, k)]) > largest:
                pivot, largest = row, abs(band[position(origin, width, row, k)])
        if not 0.0 < largest < np.inf:
            return False
        pivots[first + k] = pivot
        if pivot != k:
            for column in range(k, right):
                here, there = (
                    position(origin, width, k, column),
                    position(origin, width, pivot, column),
                )
                band[here], band[there] = band[there], band[here]
        inverse = 1.0 / band[position(origin, width, k, k)]
        band[position(origin, width, k, k)] = inverse
        for row in range(k + 1, below):
            multiple = band[position(origin, width, row, k)] * inverse
            band[position(origin, width, row, k)] = multiple
            if multiple != 0.0:
                for column in range(k + 1, right):
                    above = band[position(origin, width, k, column)]
                    band[position(origin, width, row, column)] -= multiple * above
    return True


@inner
def solve(
    band: Floats, origin: int, size: int, width: int, pivots: Ints, first: int, x: Floats
) -> None:
    for k in range(size):
        pivot = np.uint64(pivots[np.uint64(first + k)])
        known = x[pivot]
        x[pivot], x[k] = x[k], known
        for row in range(k + 1, min(size, k + width + 1)):
            x[np.uint64(row)] -= band[position(origin, width, row, k)] * known
    for k in range(size - 1, -1, -1):
        rest = x[np.uint64(k)]
        for column in range(min(size - 1, k + 2 * width), k, -1):
            rest -= band[position(origin, width, k, column)] * x[np.uint64(column)]
        x[np.uint64(k)] = rest * band[position(origin, width, k, k)]


@inner
def solve_many(
    band: Floats,
    origin: int,
    size: int,
    width: int,
    pivots: Ints,
    first: int,
    x: Floats,
    count: int,
) -> None:
    """Like `solve`, for the first `count` columns of `x`."""
    for k in range(size):
        pivot = pivots[first + k]
        for j in range(count if pivot != k else 0):
            x[pivot, j], x[k, j] = x[k, j], x[pivot, j]
        for row in range(k + 1, min(size, k + width + 1)):
            _subtract(x[row], band[position(origin, width, row, k)], x[k], count)
    for k in range(size - 1, -1, -1):
        for column in range(k + 1, min(size, k + 2 * width + 1)):
            _subtract(x[k], band[position(origin, width, k, column)], x[column], count)
        inverse = band[position(origin, width, k, k)]
        for j in range(count):
            x[k, j] *= inverse


@inlined
def _subtract(target: Floats, multiple: float, source: Floats, count: int) -> None:
    for j in range(count if multiple != 0.0 else 0):
        target[j] -= multiple * source[j]


@inner
def solve_transposed(
    band: Floats, origin: int, size: int, width: int, pivots: Ints, first: int, x: Floats
) -> None:
    for k in range(size):
        known = x[k] * band[position(origin, width, k, k)]
        x[k] = known
        for column in range(k + 1, min(size, k + 2 * width + 1)):
            x[np.uint64(column)] -= band[position(origin, width, k, column)] * known
    for k in range(size - 1, -1, -1):
        rest = x[np.uint64(k)]
        for row in range(k + 1, min(size, k + width + 1)):
            rest -= band[position(origin, width, row, k)] * x[np.uint64(row)]
        pivot = np.uint64(pivots[np.uint64(first + k)])
        x[np.uint64(k)] = x[pivot]
        x[pivot] = rest
