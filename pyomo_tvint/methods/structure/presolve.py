"""Presolve: the bounds that the rows imply, and the rows that those bounds make redundant."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...continuous.linear_program import LinearProgram
from ...runtime.compiled import Bools, Floats, Ints, kernel
from ...runtime.lean import inner
from ...runtime.tolerances import EPSILON, FEASIBILITY, ROUNDING

_LONG_ROW = 64  # entries; a new bound does not revisit a longer row, to keep the work linear
_VISITS = 20  # for each row, on average; the bounds of integers can tighten each other without end


class Entries(NamedTuple):
    """A compressed sparse matrix, for kernels: line i has the entries from ``starts[i]``."""

    starts: Ints
    indices: Ints
    values: Floats

    @classmethod
    def of(cls, matrix: sparse.spmatrix) -> "Entries":
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)


def presolve(program: LinearProgram) -> LinearProgram | None:
    """Return the program with tighter bounds, or None if it is infeasible.

    Fixed columns lose their entries, and row limits that the bounds imply become infinite. A column
    without bounds keeps none: the recursion eliminates such a column by its equation, and a bound
    would tie together all columns of that equation.
    """
    matrix = program.matrix
    bounds = propagated(program, Entries.of(matrix), Entries.of(matrix.tocsc()))
    if bounds is None:
        return None
    count, is_fixed = len(program.row_lower), bounds[0] == bounds[1]
    row, column = program.entry_rows(), matrix.indices
    is_live = ~is_fixed[column] & (matrix.data != 0)
    terms = matrix.data * np.where(is_fixed, bounds[0], 0.0)[column]
    held, size = (np.bincount(row, each, count) for each in (terms, np.abs(terms)))
    row, column, entry = row[is_live], column[is_live], matrix.data[is_live]
    lengths = np.bincount(row, minlength=count)
    is_bounded = np.isfinite(program.lower) | np.isfinite(program.upper) | program.is_integer
    is_bounded[column[lengths[row] == 1]] = True
    is_bounded |= is_fixed
    lower, upper = np.where(is_bounded, bounds, [[-np.inf], [np.inf]])

    ends = entry * lower[column], entry * upper[column]
    least = np.bincount(row, np.minimum(*ends), count)
    most = np.bincount(row, np.maximum(*ends), count)
    row_lower, row_upper = program.row_lower - held, program.row_upper - held
    is_range = row_lower < row_upper
    with np.errstate(invalid="ignore"):
        needs_lower = ~(is_range & (least >= row_lower - ROUNDING * np.abs(row_lower)))
        needs_upper = ~(is_range & (most <= row_upper + ROUNDING * np.abs(row_upper)))
    # The bounds stand for a row with at most one free column, unless propagation ended too early.
    room = FEASIBILITY + 2 * ROUNDING * size
    is_unmet = (least < row_lower - room) | (most > row_upper + room)
    if np.any(is_unmet & (lengths == 0)):
        return None
    is_kept, starts = is_unmet | (lengths > 1), np.append(0, np.cumsum(lengths))
    return program._replace(
        lower=lower,
        upper=upper,
        matrix=sparse.csr_matrix((entry, column, starts), matrix.shape),
        row_lower=np.where(needs_lower & is_kept, row_lower, -np.inf),
        row_upper=np.where(needs_upper & is_kept, row_upper, np.inf),
    )


def propagated(
    program: LinearProgram, by_row: Entries, by_column: Entries
) -> tuple[Floats, Floats] | None:
    """The bounds that three sweeps over the rows imply, or None if the rows cannot all hold."""
    lower, upper = program.lower.astype(float), program.upper.astype(float)
    limits = np.ascontiguousarray(program.row_lower), np.ascontiguousarray(program.row_upper)
    is_feasible = _propagate(by_row, by_column, *limits, program.is_integer, lower, upper)
    return (lower, upper) if is_feasible else None


@kernel
def _propagate(
    by_row: Entries,
    by_column: Entries,
    row_lower: Floats,
    row_upper: Floats,
    is_integer: Bools,
    lower: Floats,
    upper: Floats,
) -> bool:
    rows = len(row_lower)
    for column in range(len(lower)):
        if not _narrow(column, lower[column], upper[column], is_integer[column], lower, upper):
            return False
    waiting, is_waiting, visits = np.empty(rows, np.int64), np.zeros(rows, np.bool_), 0
    for step in range(3 * rows):
        waiting[0], count = step % rows if step // rows != 1 else 2 * rows - 1 - step, 1
        is_waiting[waiting[0]] = True
        while count:
            count, visits = count - 1, visits + 1
            row = waiting[count]
            is_waiting[row] = False
            least, most, open_below, open_above, size = _activity(by_row, row, lower, upper)
            above, below = row_upper[row] - least, row_lower[row] - most
            room = FEASIBILITY + ROUNDING * size
            if (open_below == 0 and above < -room) or (open_above == 0 and below > room):
                return False
            for entry in range(by_row.starts[row], by_row.starts[row + 1]):
                column, value = by_row.indices[entry], by_row.values[entry]
                before, beyond = lower[column], upper[column]
                if before == beyond or value == 0.0:
                    continue
                low, high = min(value * before, value * beyond), max(value * before, value * beyond)
                top, bottom = np.inf, -np.inf
                if open_below == (low == -np.inf):
                    top = above + (0.0 if open_below else low) + 2 * EPSILON * size
                if open_above == (high == np.inf):
                    bottom = below + (0.0 if open_above else high) - 2 * EPSILON * size
                low, high = min(bottom / value, top / value), max(bottom / value, top / value)
                if low <= before and high >= beyond:
                    continue
                if not _narrow(column, low, high, is_integer[column], lower, upper):
                    lower[column] = upper[column] = before if high < before else beyond
                    if is_integer[column] and high >= before and low <= beyond:
                        return False
                is_news = (
                    lower[column] == upper[column]
                    or (lower[column] > before and (is_integer[column] or before == -np.inf))
                    or (upper[column] < beyond and (is_integer[column] or beyond == np.inf))
                )
                if is_news and visits < _VISITS * rows:
                    begin, stop = by_column.starts[column], by_column.starts[column + 1]
                    for other in by_column.indices[begin:stop]:
                        length = by_row.starts[other + 1] - by_row.starts[other]
                        if not is_waiting[other] and length <= _LONG_ROW:
                            waiting[count], is_waiting[other], count = other, True, count + 1
    return True


@inner
def _activity(
    by_row: Entries, row: int, lower: Floats, upper: Floats
) -> tuple[float, float, int, int, float]:
    """The range of a row's sum within the bounds.

    Return the least and the greatest sum of the finite terms, the number of infinite terms on each
    side, and the size of the finite terms.
    """
    least = most = size = 0.0
    open_below = open_above = 0
    for entry in range(by_row.starts[row], by_row.starts[row + 1]):
        column, value = by_row.indices[entry], by_row.values[entry]
        if value != 0.0:
            ends = value * lower[column], value * upper[column]
            low, high = min(ends[0], ends[1]), max(ends[0], ends[1])
            open_below, open_above = open_below + (low == -np.inf), open_above + (high == np.inf)
            low, high = 0.0 if low == -np.inf else low, 0.0 if high == np.inf else high
            least, most, size = least + low, most + high, size + abs(low) + abs(high)
    return least, most, open_below, open_above, size


@inner
def _narrow(
    column: int, low: float, high: float, is_integer: bool, lower: Floats, upper: Floats
) -> bool:
    """Intersect the bounds of a column with an interval, unless nothing would be left."""
    before, beyond = lower[column], upper[column]
    low, high = max(low, before), min(high, beyond)
    if is_integer:
        low, high = np.ceil(low - FEASIBILITY), np.floor(high + FEASIBILITY)
    if low > high:
        return False
    if high - low <= ROUNDING * min(abs(low), abs(high)) + 2 * EPSILON < np.inf:
        low = high = low if low == before else high if high == beyond else (low + high) / 2
    lower[column], upper[column] = low, high
    return True
