"""One number that spans the horizon: a peak, a size, or the level at which a cycle begins."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...runtime.compiled import Bools, Floats, Ints
from ...runtime.tolerances import DATA_ROUNDING
from .plant import Plant
from .stages import spans_of


class Scalar(NamedTuple):
    """A `column` of the original plant, which has the `entries` in its `rows`.

    In `plant`, each of those rows reads a copy of its own instead. The copies are the last columns.
    """

    plant: Plant
    column: int
    rows: Ints
    entries: Floats


def scalar_of(plant: Plant) -> Scalar | None:
    """Find the column that ties the most distant cells together, and give each row a copy of it.

    Return None unless some row reads a column at least half the horizon away from its other
    columns.
    """
    program, cells = plant.program, plant.cells
    (rows, columns), matrix = program.matrix.shape, program.matrix
    row, column = program.entry_rows(), matrix.indices
    is_free = (program.lower < program.upper)[column]
    last = spans_of(row[is_free], plant.cell_of[column[is_free]], rows)[1]
    own, stretch = column[is_free], _stretch(row[is_free], plant.cell_of[column[is_free]])
    life, total = spans_of(own, stretch, columns)[1], np.bincount(own, stretch, columns)
    # An integer must be read in most cells, or a status under a long minimum run would qualify.
    readings = np.unique((column * np.int64(cells) + last[row])[program.is_integer[column]])
    is_everywhere = 4 * np.bincount(readings // cells, minlength=columns) >= 3 * cells
    is_candidate = (2 * life >= cells - 1) & (~program.is_integer | is_everywhere)
    is_candidate[plant.control_columns] = False
    score = np.where(is_candidate, total, 0)
    if not score.any():
        return None

    chosen = int(score.argmax())
    (own,) = (column == chosen).nonzero()
    moved, copies = column.copy(), np.full(len(own), chosen)
    moved[own] = columns + np.arange(len(own))
    shape, taken = (rows, columns + len(own)), np.append(np.arange(columns), copies)
    assert program.scales is not None
    split = program._replace(
        cost=np.append(program.cost, np.zeros(len(own))),
        lower=program.lower[taken],
        upper=program.upper[taken],
        is_integer=np.append(program.is_integer, np.zeros(len(own), bool)),
        matrix=sparse.csr_matrix((matrix.data, (row, moved)), shape),
        scales=(program.scales[0], program.scales[1][taken]),
    )
    split.cost[chosen] = 0.0
    split.lower[chosen] = split.upper[chosen] = 0.0
    is_other = is_free & (column != chosen)
    latest = spans_of(row[is_other], plant.cell_of[column[is_other]], rows)[1]
    relaxed = plant._replace(program=split, cell_of=np.append(plant.cell_of, latest[row[own]]))
    return Scalar(relaxed, chosen, row[own], matrix.data[own])


def _stretch(row: Ints, cell: Ints) -> Ints:
    """By how many cells each entry lies outside the other entries of its row."""
    order = np.lexsort((cell, row))
    steps = np.diff(cell[order], prepend=0, append=0)
    is_border = np.diff(row[order], prepend=-1, append=-1) != 0
    steps[is_border] = 0
    stretch = np.empty(len(row), np.int64)
    stretch[order] = steps[1:] * is_border[:-1] + steps[:-1] * is_border[1:]
    return stretch


def lasting_columns(plant: Plant) -> Bools:
    """The continuous columns that some row reads more than one cell away from their own."""
    row, column, cell_of = plant.program.entry_rows(), plant.program.matrix.indices, plant.cell_of
    is_far = _stretch(row, cell_of[column]) > 1
    return (np.bincount(column[is_far], minlength=len(cell_of)) > 0) & ~plant.program.is_integer


def in_terms_of(plant: Plant, scalar: int) -> Plant | None:
    """Substitute the `scalar` for the columns that equations of two terms tie to it.

    A store's first level or its power may be tied to its size in this way. Each such column keeps
    the equation that gives its value, and its bounds become bounds of the scalar. Return None if
    there is no such column.
    """
    program, matrix = plant.program, plant.program.matrix
    rows, columns = matrix.shape
    (ties,) = ((np.diff(matrix.indptr) == 2) & (program.row_lower == program.row_upper)).nonzero()
    pairs = matrix.indptr[ties, None] + [0, 1]
    ends, entries = matrix.indices[pairs], matrix.data[pairs]
    is_usable = ((~program.is_integer[ends] | (ends == scalar)) & (entries != 0)).all(axis=1)
    ties, ends, entries = ties[is_usable], ends[is_usable], entries[is_usable]
    links = sparse.csr_matrix((np.ones(len(ties)), ends.T), (columns, columns))
    order, parent_of = csgraph.breadth_first_order(links, scalar, directed=False)
    if len(order) == 1:
        return None

    # Each column in `order` is ``slope * scalar + constant``, by the row that `defines` it.
    slope, constant, defines = np.zeros(columns), np.zeros(columns), np.full(rows, -1)
    slope[scalar], tie_of = 1.0, {}
    for side in (0, 1):
        for tie in np.flatnonzero(parent_of[ends[:, side]] == ends[:, 1 - side]).tolist():
            tie_of[ends[tie, side]] = ties[tie], entries[tie, side], entries[tie, 1 - side]
    for column in order[1:].tolist():
        (row, own, other), parent = tie_of[column], parent_of[column]
        slope[column], defines[row] = -other * slope[parent] / own, column
        constant[column] = (program.row_upper[row] - other * constant[parent]) / own

    row, column, value = sparse.find(matrix)
    is_replaced = np.isin(column, order) & (defines[row] != column)
    held = np.bincount(row, value * constant[column] * is_replaced, rows)
    terms = (value * slope[column])[is_replaced]
    total, size = (np.bincount(row[is_replaced], each, rows) for each in (terms, np.abs(terms)))
    (readers,) = (np.abs(total) > DATA_ROUNDING * size).nonzero()
    positions = (
        np.append(row[~is_replaced], readers),
        np.append(column[~is_replaced], np.full(len(readers), scalar)),
    )
    values = np.append(value[~is_replaced], total[readers])
    tied, lower, upper = order[slope[order] != 0], program.lower.copy(), program.upper.copy()
    reach = np.sort((np.array([lower, upper])[:, tied] - constant[tied]) / slope[tied], axis=0)
    if reach[0].max() < reach[1].min():  # bounds that meet or cross are for presolve to judge
        lower[scalar], upper[scalar] = reach[0].max(), reach[1].min()
    rewritten = program._replace(
        lower=lower,
        upper=upper,
        matrix=sparse.csr_matrix((values, positions), matrix.shape),
        row_lower=program.row_lower - held,
        row_upper=program.row_upper - held,
    )
    return plant._replace(program=rewritten)
