"""Side rows: inequalities that the recursion cannot handle, and that often do not bind.

Examples are a ramp limit or a cap on a sum in a plant that has a store already, and a row such as
``discharge <= level``. Leaving them out relaxes the plant. If the optimum of the relaxed plant
meets them, it is the optimum of the plant.
"""

import numpy as np

from ...runtime.compiled import Bools
from .plant import Plant
from .scalar import scalar_of
from .stages import spans_of


def without_side_rows(plant: Plant) -> Plant | None:
    """The relaxed plant, or None if the plant has no side rows."""
    program, is_side = plant.program, _side_rows(plant)
    if not is_side.any():
        return None
    lower = np.where(is_side, -np.inf, program.row_lower)
    upper = np.where(is_side, np.inf, program.row_upper)
    return plant._replace(program=program._replace(row_lower=lower, row_upper=upper))


def _side_rows(plant: Plant) -> Bools:
    """The inequalities that read continuous columns of several cells, or a level and a flow."""
    program, (rows, columns) = plant.program, plant.program.matrix.shape
    is_decided = ~program.is_integer & (program.lower < program.upper)
    if (scalar := scalar_of(plant)) is not None:
        is_decided[scalar.column] = False
    is_live = is_decided[program.matrix.indices]
    row, column = program.entry_rows()[is_live], program.matrix.indices[is_live]
    first, last = spans_of(row, plant.cell_of[column], rows)
    is_equality = program.row_lower == program.row_upper

    is_tied = is_equality[row]
    earliest, latest = spans_of(column[is_tied], last[row[is_tied]], columns)
    is_level = earliest < latest  # the last level has one balance only, as a flow has
    is_last = is_tied & (first < last)[row] & (plant.cell_of[column] == plant.cells - 1)
    is_level[column[is_last]] = True
    is_balanced = np.bincount(column[is_tied], minlength=columns) > 0
    levels, balanced = (np.bincount(row, kind[column], rows) for kind in (is_level, is_balanced))
    return ~is_equality & ((first < last) | ((levels > 0) & (balanced > 1)))
