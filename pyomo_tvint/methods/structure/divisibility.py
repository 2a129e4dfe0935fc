"""A row on integers alone takes only multiples of its coefficients' greatest common divisor."""

import numpy as np

from ...continuous.linear_program import LinearProgram
from ...runtime.compiled import Floats
from ...runtime.tolerances import FEASIBILITY, ROUNDING

_LEEWAY = 1e-6  # of each term; to HiGHS an integer may be off by so much


def attainable_limits(program: LinearProgram) -> tuple[Floats, Floats]:
    """The limits of the rows, each moved inward to the next value that its row can take.

    They cross where no integers meet a row, as for 1.7 hours in steps of a quarter.
    """
    matrix, lower, upper = abs(program.matrix), program.row_lower.copy(), program.row_upper.copy()
    matrix.eliminate_zeros()
    (rows,) = ((matrix @ ~program.is_integer == 0) & (np.diff(matrix.indptr) > 0)).nonzero()
    matrix = matrix[rows]
    entries, starts, lengths = matrix.data, matrix.indptr[:-1], np.diff(matrix.indptr)
    leeway, step = _LEEWAY * np.add.reduceat(entries, starts), np.minimum.reduceat(entries, starts)
    while True:  # Euclid's algorithm, until the step divides all entries or is too fine to matter
        steps = step.repeat(lengths)
        rest = np.abs(entries - steps * np.rint(entries / steps))
        least = np.minimum.reduceat(np.where(rest > ROUNDING * entries, rest, np.inf), starts)
        if not np.any(is_open := (least < np.inf) & (step > leeway)):
            break
        step = np.where(is_open, least, step)
    is_coarse = step > 2 * leeway
    rows, step, leeway = rows[is_coarse], step[is_coarse], leeway[is_coarse]
    # The step has rounding errors of its own, which a large limit multiplies.
    below, above = (leeway + FEASIBILITY * np.abs(limit[rows]) for limit in (lower, upper))
    lower[rows] = np.maximum(lower[rows] - leeway, step * np.ceil((lower[rows] - below) / step))
    upper[rows] = np.minimum(upper[rows] + leeway, step * np.floor((upper[rows] + above) / step))
    return lower, upper


def has_unattainable_row(program: LinearProgram) -> bool:
    return bool(np.greater(*attainable_limits(program)).any())
