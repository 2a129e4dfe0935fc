"""The cell that each variable belongs to, so that as few as possible pass between cells."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...problem.column_times import ColumnTimes
from ...runtime.compiled import Bools, Ints

HELD = -1  # in place of a cell or stage, for what is constant during the recursion
_LONGEST_STENCIL = 4  # cells; a row that reads more is a sum over time


class Placement(NamedTuple):
    """The `cell` of each column, or `HELD`, and whether each row `is_sum` over many cells."""

    cell: Ints
    is_sum: Bools


def place(
    reads: sparse.csr_matrix, times: ColumnTimes, controls: Ints, is_fixed: Bools
) -> Placement:
    """`reads` has the columns of each row, and `controls` those of each cell's controls.

    A variable that spans the horizon is held: a period, a size, or a cycle's first state.
    """
    cells, (rows, columns) = len(controls), reads.nonzero()
    cell: Ints = np.searchsorted(times.starts, times.order, "right") - 1
    is_on_edge, is_timed = times.order == times.starts[cell], np.isfinite(times.order)
    cell = cell.clip(0)
    cell[controls], is_on_edge[controls], is_timed[controls] = np.arange(cells)[:, None], 0, 1
    is_live = ~is_fixed
    is_live[controls] = True
    rows, columns = rows[is_live[columns]], columns[is_live[columns]]

    timed = rows[is_timed[columns]], columns[is_timed[columns]]
    visits = np.unique(timed[0] * cells + cell[timed[1]])
    is_sum = np.bincount(visits // cells, minlength=reads.shape[0]) > _LONGEST_STENCIL
    timed = timed[0][~is_sum[timed[0]]], timed[1][~is_sum[timed[0]]]
    latest = _greatest(timed[0], cell[timed[1]], reads.shape[0])
    is_far = _greatest(timed[1], latest[timed[0]], len(cell)) > max(2, cells / 2)
    is_held = ~is_live | (times.is_carried & (times.order <= times.starts[0]) & is_far)
    timed = timed[0][~is_held[timed[1]]], timed[1][~is_held[timed[1]]]
    cell = _with_edges_placed(cell, is_on_edge, times, timed, reads.shape[0])

    latest = _greatest(timed[0], cell[timed[1]], reads.shape[0])
    latest[latest < 0] = cells - 1
    last = _greatest(columns, latest[rows], len(cell))
    first = cells - _greatest(columns, cells - latest[rows], len(cell))
    is_held |= ~is_timed & (first != last)
    return Placement(np.where(is_held, HELD, np.where(is_timed, cell, last)), is_sum)


def _with_edges_placed(
    cell: Ints, is_on_edge: Bools, times: ColumnTimes, entries: tuple[Ints, Ints], count: int
) -> Ints:
    """A variable on an edge belongs to the cell that starts there, or to the one that ends there.

    Each family takes the side that makes the state smaller.
    """
    rows, columns = entries

    def placed(is_earlier: Bools) -> Ints:
        return (cell - (is_on_edge & is_earlier[times.family])).clip(0)

    def crossings(is_earlier: Bools) -> int:
        own = placed(is_earlier)
        latest = _greatest(rows, own[columns], count)
        return int((_greatest(columns, latest[rows], len(own)) - own).clip(0).sum())

    families = np.arange(times.family.max() + 1)
    is_state = np.isin(families, times.family[times.is_carried])
    best = min([is_state, families < 0, families >= 0], key=crossings)
    for family in np.unique(times.family[is_on_edge]):
        best = min([best, best ^ (families == family)], key=crossings)
    return placed(best)


def _greatest(groups: Ints, values: Ints, count: int) -> Ints:
    """By group; -1 for an empty one."""
    greatest = np.full(count, -1)
    np.maximum.at(greatest, groups, values)
    return greatest
