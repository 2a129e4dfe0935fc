"""The cell that each column of a linear program belongs to, going by its rows."""

import numpy as np
from scipy import sparse

from ...runtime.compiled import Floats, Ints, kernel
from ...runtime.lean import in_place
from .presolve import Entries

NO_CELL = -1


def cells_of_columns(pattern: sparse.csr_matrix, known: Ints) -> Ints:
    """Give each column the cell of the nearest column whose cell is `known`, or else cell 0.

    Distance is measured along rows, and a row is longer the more columns it reads, so that a sum
    over the horizon is no shortcut. A row that is equally near to several cells takes the latest,
    so a start lies in the cell that it enters. A column that is equally near to several rows takes
    the earliest, so a level lies in the cell that it ends.
    """
    by_row, by_column = Entries.of(pattern), Entries.of(pattern.tocsc())
    distance = _distances(by_row, by_column, known)
    cells = known.copy()
    _inherit(by_row, distance, np.argsort(distance, kind="stable"), cells)
    return cells.clip(0)


@kernel
def _distances(by_row: Entries, by_column: Entries, known: Ints) -> Floats:
    """The distance of each column and then each row from a `known` column, by Bellman-Ford."""
    columns = len(known)
    distance = np.full(columns + len(by_row.starts) - 1, np.inf)
    queue, is_queued = np.empty(columns + 1, np.int64), np.zeros(columns, np.bool_)
    head = tail = 0
    for column in range(columns):
        if known[column] != NO_CELL:
            distance[column], queue[tail], tail = 0.0, column, tail + 1
    while head != tail:
        column, head = queue[head], (head + 1) % len(queue)
        is_queued[column] = False
        for row in by_column.indices[by_column.starts[column] : by_column.starts[column + 1]]:
            members = by_row.indices[by_row.starts[row] : by_row.starts[row + 1]]
            reach = distance[column] + len(members) ** 2
            if reach - 0.5 < distance[columns + row]:
                distance[columns + row] = reach - 0.5  # just before the columns that it reaches
                for other in members:
                    if reach < distance[other]:
                        distance[other] = reach
                        if not is_queued[other]:
                            queue[tail], is_queued[other] = other, True
                            tail = (tail + 1) % len(queue)
    return distance


@in_place
def _inherit(by_row: Entries, distance: Floats, order: Ints, cells: Ints) -> None:
    """Hand the `cells` on along the shortest paths, in the `order` of distance."""
    for vertex in order:
        row = vertex - len(cells)
        if row < 0 or distance[vertex] == np.inf:
            continue
        members, cell = by_row.indices[by_row.starts[row] : by_row.starts[row + 1]], NO_CELL
        for column in members:
            if distance[column] + len(members) ** 2 - 0.5 == distance[vertex]:
                cell = max(cell, cells[column])
        for column in members:
            if distance[column] - 0.5 == distance[vertex]:
                cells[column] = cell if cells[column] == NO_CELL else min(cell, cells[column])
