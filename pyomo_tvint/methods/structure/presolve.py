"""What the rows of a linear program imply for its columns, and which rows then say nothing more."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...continuous.linear_program import LinearProgram
from ...runtime.compiled import Bools, Floats, Ints, kernel
from ...runtime.lean import inner

_FEASIBILITY = 1e-9  # of a column, in a scaled program
_SAME = 1e-12  # relative; bounds that are this close fix a column, and make a limit redundant
_ROUNDING = 4e-16  # of each term of a row
_LONG_ROW = 64  # entries; such a row is read in the sweeps only, or the work would be quadratic
_VISITS = 20  # of each row at the most, on average: integers can creep toward each other forever


class Entries(NamedTuple):
    """A compressed sparse matrix, for kernels: line i has the entries from ``starts[i]``."""

    starts: Ints
    indices: Ints
    values: Floats

    @classmethod
    def of(cls, matrix: sparse.spmatrix) -> "Entries":
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)


def presolve(program: LinearProgram) -> LinearProgram | None:
    """The same program with tighter bounds, or None if it is infeasible.

    Fixed columns lose their entries, and limits that the bounds imply become infinite. A free
    column stays free, since a bound on it would tie together all that its equation reads.
    """
    matrix = program.matrix
    bounds = propagated(program, Entries.of(matrix), Entries.of(matrix.tocsc()))
    if bounds is None:
        return None
    count, is_fixed = len(program.row_lower), bounds[0] == bounds[1]
    row, column = np.repeat(np.arange(count), np.diff(matrix.indptr)), matrix.indices
    is_live = ~is_fixed[column] & (matrix.data != 0)
    held = np.bincount(row, matrix.data * np.where(is_fixed, bounds[0], 0.0)[column], count)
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
        needs_lower = ~(is_range & (least >= row_lower - _SAME * np.abs(row_lower)))
        needs_upper = ~(is_range & (most <= row_upper + _SAME * np.abs(row_upper)))
    starts = np.append(0, np.cumsum(lengths))
    return program._replace(
        lower=lower,
        upper=upper,
        matrix=sparse.csr_matrix((entry, column, starts), matrix.shape),
        row_lower=np.where(needs_lower & (lengths > 1), row_lower, -np.inf),
        row_upper=np.where(needs_upper & (lengths > 1), row_upper, np.inf),
    )


def propagated(
    program: LinearProgram, by_row: Entries, by_column: Entries
) -> tuple[Floats, Floats] | None:
    """The bounds that the rows imply, going through them forward and back; None if they cross."""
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
            room = _FEASIBILITY + _SAME * size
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
                    top = above + (0.0 if open_below else low) + _ROUNDING * size
                if open_above == (high == np.inf):
                    bottom = below + (0.0 if open_above else high) - _ROUNDING * size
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
                    for other in by_column.indices[
                        by_column.starts[column] : by_column.starts[column + 1]
                    ]:
                        length = by_row.starts[other + 1] - by_row.starts[other]
                        if not is_waiting[other] and length <= _LONG_ROW:
                            waiting[count], is_waiting[other], count = other, True, count + 1
    return True


@inner
def _activity(
    by_row: Entries, row: int, lower: Floats, upper: Floats
) -> tuple[float, float, int, int, float]:
    """The least and greatest sum of the finite terms, how many others each has, and their size."""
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
        low, high = np.ceil(low - _FEASIBILITY), np.floor(high + _FEASIBILITY)
    if low > high:
        return False
    if high - low <= _SAME * min(abs(low), abs(high)) + _ROUNDING < np.inf:
        low = high = low if low == before else high if high == beyond else (low + high) / 2
    lower[column], upper[column] = low, high
    return True
