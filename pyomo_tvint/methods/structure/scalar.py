"""One number that spans the horizon: a peak, a size, or the level at which a cycle begins."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...runtime.compiled import Floats, Ints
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
    """The column that is remembered longest by the most rows, if that is for half the horizon."""
    program, cells = plant.program, len(plant.places)
    (rows, columns), matrix = program.matrix.shape, program.matrix
    row, column = np.repeat(np.arange(rows), np.diff(matrix.indptr)), matrix.indices
    is_free = (program.lower < program.upper)[column]
    first, last = spans_of(row[is_free], plant.cell_of[column[is_free]], rows)
    life = spans_of(column, last[row], columns)[1] - spans_of(column, first[row], columns)[0]
    counts = np.bincount(column[is_free], minlength=columns)
    is_candidate = (2 * life >= cells - 1) & (~program.is_integer | (2 * counts >= cells))
    is_candidate[plant.places] = False
    score = np.where(is_candidate, life * counts, 0)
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
