"""Units that modulate: a few values of each continuous decision, as further modes of a beam."""

import itertools
from typing import NamedTuple

import numpy as np

from ...continuous.linear_program import LinearProgram
from ...runtime.compiled import Floats, Ints

_SHARES = (0.0, 0.5, 1.0)  # of a decision's range; the master and the last LP fill in the rest
_MOST_DECISIONS = 2  # in a cell; the modes grow as a power of it


class Setpoints(NamedTuple):
    """Mode k repeats the mode ``origin[k]``, and puts ``values[i, k]`` into ``places[i]``."""

    places: Ints
    origin: Ints
    values: Floats


def setpoints_of(linear: LinearProgram, places: Ints, levels: Floats, decisions: Ints) -> Setpoints:
    """For a unit whose controls have the columns `places` by cell, and these `levels` by mode.

    It takes the `decisions` whose range depends on the mode of one cell, as ``p <= 5 * on`` has
    it, if all cells have equally many.
    """
    cells, modes = len(places), len(levels)
    cell_of, lower, upper = _ranges(linear, places, levels, decisions)
    taken = np.flatnonzero((cell_of >= 0) & np.isfinite(upper - lower).all(axis=1))
    counts = np.bincount(cell_of[taken], minlength=cells)
    if np.ptp(counts) or not 0 < counts[0] <= _MOST_DECISIONS:
        return Setpoints(places, np.arange(modes), levels[None])
    by_cell = taken[np.argsort(cell_of[taken], kind="stable")].reshape(cells, -1)
    lower, spans = lower[by_cell], (upper - lower)[by_cell].clip(0)
    origin, values = [], []
    for mode in range(modes):
        choices = [_SHARES if span.any() else (0.0,) for span in spans[..., mode].T]
        for shares in itertools.product(*choices):
            origin.append(mode)
            own = lower[..., mode] + np.array(shares) * spans[..., mode]
            values.append(np.hstack([np.tile(levels[mode], (cells, 1)), own]))
    return Setpoints(np.hstack([places, decisions[by_cell]]), np.array(origin), np.stack(values, 1))


def _ranges(
    linear: LinearProgram, places: Ints, levels: Floats, decisions: Ints
) -> tuple[Ints, Floats, Floats]:
    """Each decision's cell, or -1, and its bounds by mode.

    They come from the rows that read just one decision and the controls of one cell.
    """
    cell_of = np.full(len(decisions), -1)
    lower, upper = (np.tile(b[decisions, None], len(levels)) for b in (linear.lower, linear.upper))
    own = linear.matrix[:, decisions].tocsr()
    rows = np.flatnonzero(own.getnnz(axis=1) == 1)
    controls = linear.matrix[rows][:, places.ravel()].tocsr()
    is_link = controls.getnnz(axis=1) == linear.matrix[rows].getnnz(axis=1) - 1
    for index in np.flatnonzero(is_link).tolist():
        row, entries = rows[index], slice(*controls.indptr[index : index + 2])
        cell, component = np.divmod(controls.indices[entries], places.shape[1])
        decision, slope = own.indices[own.indptr[row]], own.data[own.indptr[row]]
        if len(cell):
            if np.ptp(cell) or cell_of[decision] not in (-1, cell[0]):
                continue
            cell_of[decision] = cell[0]
        used = levels[:, component] @ controls.data[entries]
        ends = (linear.row_lower[row] - used) / slope, (linear.row_upper[row] - used) / slope
        lower[decision] = np.maximum(lower[decision], np.minimum(*ends))
        upper[decision] = np.minimum(upper[decision], np.maximum(*ends))
    return cell_of, lower, upper
