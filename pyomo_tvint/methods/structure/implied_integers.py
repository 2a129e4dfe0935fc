"""Continuous columns that are whole numbers at some optimum, such as starts and counters."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...continuous.linear_program import LinearProgram
from ...runtime.compiled import Bools, Floats, Ints
from ...runtime.tolerances import DATA_ROUNDING

_LARGEST = 1e6  # a larger number is an amount in small units, and not a count


def implied_integers(program: LinearProgram) -> Bools:
    """The largest set of continuous columns that may all be rounded down at once, at no cost.

    Rounding a column down can violate only a row that bounds the column from below. Such a row is
    safe if it bounds just one column of the set, by an integer combination of integer columns and
    other columns of the set. The program must be in the user's units.
    """
    has_upper, has_lower = np.isfinite(program.row_upper), np.isfinite(program.row_lower)
    sides = sparse.vstack([program.matrix[has_upper], -program.matrix[has_lower]], "coo")
    limits = np.append(program.row_upper[has_upper], -program.row_lower[has_lower])
    row, column, count = sides.row, sides.col, len(limits)
    is_implied = ~program.is_integer & (program.cost >= 0) & _is_integral(program.lower)
    while True:
        is_held = is_implied[column] & (sides.data < 0)
        unit = np.ones(count)
        unit[row[is_held]] = -sides.data[is_held]
        is_odd = ~((is_implied | program.is_integer)[column] & _is_integral(sides.data / unit[row]))
        is_unsafe = (np.bincount(row, is_odd, count) > 0) | ~_is_integral(limits / unit)
        is_unsafe |= np.bincount(row, is_held, count) > 1
        lost = column[is_held & is_unsafe[row]]
        if len(lost) == 0:
            return is_implied
        is_implied[_reached(sides, is_implied, lost)] = False


def _reached(sides: sparse.coo_matrix, is_implied: Bools, lost: Ints) -> Bools:
    """The `lost` columns, and all columns that they bound from below, directly or not."""
    columns, is_held = sides.shape[1], is_implied[sides.col] & (sides.data < 0)
    tails = np.concatenate([sides.col, columns + sides.row[is_held]])
    heads = np.concatenate([columns + sides.row, sides.col[is_held]])
    graph = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), (sum(sides.shape),) * 2)
    return np.isfinite(csgraph.dijkstra(graph, indices=np.unique(lost), min_only=True)[:columns])


def _is_integral(values: Floats) -> Bools:
    size = np.abs(np.where(np.isinf(values), 0.0, values))
    return (np.abs(size - np.rint(size)) <= DATA_ROUNDING * size) & (size <= _LARGEST)
