"""A linear program as a sequence of stages, which hand on one store and some sums of integers."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...continuous.linear_program import LinearProgram
from ...runtime.compiled import Bools, Floats, Ints
from .presolve import Entries, propagated
from .store import sums_to_store, trace_store

# The columns of `Stages.starts`.
INTEGERS, CONTINUOUS, ROWS, LP_ROWS = range(4)
_CONTROL, _INTEGER, _FOLLOWER, _CONTINUOUS, _STORE = range(5)


class Unsuited(Exception):
    """The recursion cannot solve a model. The `reason` has a ``{}`` for each of the `rows`.

    The refusal `is_final` if no other way to split the model into stages can help.
    """

    def __init__(self, reason: str, *rows: int, is_final: bool = False) -> None:
        super().__init__(reason, *rows)
        self.reason, self.rows, self.is_final = reason, rows, is_final


class Infeasible(Exception):
    """The bounds and the rows of a program contradict each other."""


class Stages(NamedTuple):
    """Columns and rows are numbered by cell, and a row belongs to the last cell that it reads.

    A cell has its controls first, then its other integers, its continuous columns, and last the
    store at its end. Column 0 is the store before the first cell. The rows of integers alone come
    before those of the cell's LP, whose continuous columns are the cell's own and the two stores.

    Attributes
    ----------
    starts
        By cell, the first of its `INTEGERS`, its `CONTINUOUS` columns, its `ROWS` and `LP_ROWS`.
    origin, row_origin
        The column or row of the program, or -1 for the store and for the row that defines it.
    row_factor
        What each row was multiplied by.
    stays_low
        The integers for which only the least feasible value need be tried. A start variable is one:
        a larger value costs more, and relaxes no row that is still undecided.
    """

    starts: Ints
    by_row: Entries
    by_column: Entries
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    origin: Ints
    row_origin: Ints
    row_factor: Floats
    stays_low: Bools


def stages_of(
    program: LinearProgram,
    cell_of: Ints,
    control_columns: Ints,
    is_repriced: Bools,
    is_open: Bools,
    stores_sums: bool = True,
) -> Stages:
    """Split a presolved program into stages. Raises `Unsuited` or `Infeasible`.

    `cell_of` gives the cell of each column. The caller may later change the costs of the columns
    marked in `is_repriced`, and the upper limits of the rows marked in `is_open`; such a row must
    lie in one cell. With `stores_sums`, a long sum of integers becomes the store in cells that have
    no other store.
    """
    cells, (rows, columns) = len(control_columns), program.matrix.shape
    row = program.entry_rows()
    is_live = (np.isfinite(program.row_lower) | np.isfinite(program.row_upper) | is_open)[row]
    row, column, value = row[is_live], program.matrix.indices[is_live], program.matrix.data[is_live]
    column = column.astype(np.int64)
    first, last = spans_of(row, cell_of[column], rows)
    is_continuous = ~program.is_integer[column]
    if stores_sums:
        is_continuous |= sums_to_store(row, column, value, (first, last), is_continuous)[row]

    order = np.argsort(cell_of[column], kind="stable")
    row, column = row[order], column[order]
    value, is_continuous = value[order], is_continuous[order]
    weight, kept = np.zeros(rows), np.zeros(cells)
    starts = np.searchsorted(cell_of[column], np.arange(cells + 1))
    rivals = trace_store(starts, row, column, value, is_continuous, last, weight, kept)
    if rivals[0] >= 0:
        raise Unsuited("{} and {} carry two different states from one cell to the next", *rivals)

    # The store at edge i is the column `columns + i`, and the row `rows + i - 1` defines it.
    (readers,), (keepers,), each = weight.nonzero(), kept.nonzero(), np.arange(cells)
    is_kept = row >= 0
    row = np.concatenate([row[is_kept], readers, rows + keepers, rows + each])
    stores = np.concatenate([last[readers], keepers, each + 1])
    column = np.append(column[is_kept], columns + stores)
    value = np.concatenate([value[is_kept], weight[readers], kept[keepers], -np.ones(cells)])
    extended = LinearProgram(
        cost=np.append(np.where(is_repriced, -np.inf, program.cost), np.zeros(cells + 1)),
        offset=0.0,
        lower=np.concatenate([program.lower, [0.0], np.full(cells, -np.inf)]),
        upper=np.concatenate([program.upper, [0.0], np.full(cells, np.inf)]),
        is_integer=np.append(program.is_integer, np.zeros(cells + 1, bool)),
        matrix=None,
        row_lower=np.append(program.row_lower, np.zeros(cells)),
        row_upper=np.append(program.row_upper, np.zeros(cells)),
    )
    column_cell = np.concatenate([cell_of, [-1], each])
    row_cell = np.append(last, each)
    return _numbered(extended, (row, column, value), column_cell, row_cell, control_columns)


def spans_of(line: Ints, cell: Ints, lines: int) -> tuple[Ints, Ints]:
    """The first and the last cell among the entries of each row or column; 0 if it has none."""
    first, last = np.full(lines, cell.max(initial=0)), np.zeros(lines, np.int64)
    np.minimum.at(first, line, cell)
    np.maximum.at(last, line, cell)
    return np.minimum(first, last), last


def _numbered(
    extended: LinearProgram,
    entries: tuple[Ints, Ints, Floats],
    column_cell: Ints,
    row_cell: Ints,
    control_columns: Ints,
) -> Stages:
    """Sort the columns and rows by cell and kind, scale the rows, and bound the store."""
    (row, column, value), cells = entries, len(control_columns)
    rows, columns, is_real = len(row_cell), len(column_cell), ~extended.is_integer[column]
    largest, smallest = np.zeros(rows), np.full(rows, np.inf)
    np.maximum.at(largest, row[is_real], np.abs(value[is_real]))
    np.minimum.at(smallest, row, np.abs(value))
    is_mixed = largest > 0
    factor = 1 / np.where(is_mixed, largest, smallest)

    # An entry holds its column up if a lower value of the column could violate the entry's row.
    holds_up = np.isfinite(np.where(value > 0, extended.row_lower[row], extended.row_upper[row]))
    is_follower = extended.cost >= 0
    is_follower[column[holds_up & (is_mixed[row] | (row_cell[row] > column_cell[column]))]] = False
    kind = np.where(extended.is_integer, np.where(is_follower, _FOLLOWER, _INTEGER), _CONTINUOUS)
    kind[control_columns], kind[columns - cells - 1 :] = _CONTROL, _STORE
    # Integers with few values go first: a status often leaves a counter only one value.
    place = np.where(kind == _INTEGER, extended.upper - extended.lower, 0.0)
    place[control_columns] = np.arange(control_columns.shape[1])
    (taken,) = ((extended.lower < extended.upper) | np.isin(kind, (_CONTROL, _STORE))).nonzero()
    keys = (column_cell * (_STORE + 1) + kind)[taken]
    order = np.lexsort((place[taken], keys))
    taken, keys = taken[order], keys[order]
    (lines,) = (smallest < np.inf).nonzero()
    row_keys = (2 * row_cell + is_mixed)[lines]
    order = np.argsort(row_keys, kind="stable")
    lines, row_keys = lines[order], row_keys[order]

    new_column, new_row = np.empty(columns, np.int64), np.empty(rows, np.int64)
    new_column[taken], new_row[lines] = np.arange(len(taken)), np.arange(len(lines))
    latest = np.zeros(rows, np.int64)
    np.maximum.at(latest, row, new_column[column])
    is_follower[column[holds_up & (new_column[column] < latest[row])]] = False
    positions = new_row[row], new_column[column]
    matrix = sparse.csr_matrix((value * factor[row], positions), (len(lines), len(taken)))
    by_row, by_column = Entries.of(matrix), Entries.of(matrix.tocsc())
    program = extended._replace(
        lower=extended.lower[taken],
        upper=extended.upper[taken],
        is_integer=extended.is_integer[taken],
        row_lower=extended.row_lower[lines] * factor[lines],
        row_upper=extended.row_upper[lines] * factor[lines],
    )
    bounds = propagated(program, by_row, by_column)
    if bounds is None:
        raise Infeasible
    is_store = kind[taken] == _STORE
    lower, upper = np.where(is_store | program.is_integer, bounds, (program.lower, program.upper))
    stays_low = (is_follower & (kind == _FOLLOWER))[taken]
    is_bounded = np.isfinite(np.where(stays_low, lower, upper - lower))
    if not is_bounded[is_store | program.is_integer].all():
        raise Unsuited("nothing bounds its store, or one of its integers")

    each = np.arange(cells + 1)[:, None]
    column_starts = np.searchsorted(keys, each * (_STORE + 1) + [_CONTROL, _CONTINUOUS])
    row_starts = np.searchsorted(row_keys, 2 * each + [0, 1])
    return Stages(
        starts=np.hstack([column_starts, row_starts]),
        by_row=by_row,
        by_column=by_column,
        lower=lower,
        upper=upper,
        row_lower=program.row_lower,
        row_upper=program.row_upper,
        origin=np.where(is_store, -1, taken),
        row_origin=np.where(lines < rows - cells, lines, -1),
        row_factor=factor[lines],
        stays_low=stays_low,
    )
