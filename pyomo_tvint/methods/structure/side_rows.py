"""The inequalities that keep the recursion from a plant, and that often do not bind.

They are a ramp limit or a cap on a sum beside a store, and a row such as ``discharge <= level``.
Without them the plant is relaxed, so an optimum that meets them all the same is the plant's own.
"""

import numpy as np

from ...runtime.compiled import Bools
from .plant import Plant
from .scalar import scalar_of
from .stages import spans_of


def without_side_rows(plant: Plant) -> Plant | None:
    """None if it has no such rows."""
    program, is_side = plant.program, _side_rows(plant)
    if not is_side.any():
        return None
    lower = np.where(is_side, -np.inf, program.row_lower)
    upper = np.where(is_side, np.inf, program.row_upper)
    return plant._replace(program=program._replace(row_lower=lower, row_upper=upper))


def _side_rows(plant: Plant) -> Bools:
    """Those that read continuous columns of several cells, or both a level and a flow."""
    program, (rows, columns) = plant.program, plant.program.matrix.shape
    is_decided = ~program.is_integer & (program.lower < program.upper)
    if (scalar := scalar_of(plant)) is not None:
        is_decided[scalar.column] = False
    row = np.repeat(np.arange(rows), np.diff(program.matrix.indptr))
    is_live = is_decided[program.matrix.indices]
    row, column = row[is_live], program.matrix.indices[is_live]
    first, last = spans_of(row, plant.cell_of[column], rows)
    is_equality = program.row_lower == program.row_upper

    is_tied = is_equality[row]
    earliest, latest = spans_of(column[is_tied], last[row[is_tied]], columns)
    is_level = earliest < latest  # the last level has one balance only, as a flow has
    is_last = (
        is_tied & (first < last)[row] & (plant.cell_of[column] == len(plant.control_columns) - 1)
    )
    is_level[column[is_last]] = True
    is_balanced = np.bincount(column[is_tied], minlength=columns) > 0
    levels, balanced = (np.bincount(row, kind[column], rows) for kind in (is_level, is_balanced))
    return ~is_equality & ((first < last) | ((levels > 0) & (balanced > 1)))
