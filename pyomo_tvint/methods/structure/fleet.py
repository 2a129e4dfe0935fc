"""Finding the units of a fleet from which row reads which column, whatever their names."""

from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Ints
from ...runtime.lean import in_place, inner
from ..equation_problem import EquationProblem
from .plant import grouped

SHARED = -1
_LEAST_UNITS = 4  # fewer are searched jointly or in turn
_MOST_CONTROLS = 3  # in one unit, whose modes are all combinations of their levels
_SHARED_PER_CELL = 8  # rows; with more the master is as hard as the model


class Fleet(NamedTuple):
    """The controls of each unit, and the unit of each row and column, or `SHARED`."""

    members: list[list[int]]
    unit_of_row: Ints
    unit_of_column: Ints


def fleet_of(problem: EquationProblem) -> Fleet | None:
    """Group the controls into units that only a few shared rows tie together, if that is possible.

    Rows join their columns into units, the shortest rows first. A row that would put too many
    controls into one unit is shared instead.
    """
    controls, cells = len(problem.controls), problem.grid.cells
    transcription = problem.transcription
    if controls < _LEAST_UNITS or transcription.has_discrete_decisions or not problem.is_alone:
        return None
    if not problem.is_constrained and not problem.model.has_cell_constraints:
        return None
    reads = transcription.pattern[:-1]
    starts, columns = reads.indptr.astype(np.int64), reads.indices.astype(np.int64)
    leaders = problem.control_columns[0, [own[0] for own in problem.columns]]
    shortest_first = np.argsort(np.diff(starts), kind="stable")
    for most in range(1, _MOST_CONTROLS + 1):
        root, count = np.arange(reads.shape[1]), np.zeros(reads.shape[1], np.int64)
        for leader, own in zip(leaders, problem.columns, strict=True):
            root[problem.control_columns[:, own]], count[leader] = leader, 1
        joined = np.full(reads.shape[0], SHARED)
        _join(starts, columns, shortest_first, most, root, count, joined)
        roots, unit_of_control = np.unique(root[leaders], return_inverse=True)
        unit_of_root = np.full(len(root) + 1, SHARED)
        unit_of_root[roots] = np.arange(len(roots))
        unit_of_row = unit_of_root[np.append(root, -1)[joined]]
        ties = (joined == SHARED) & (np.diff(starts) > 0)
        most_ties = cells * min(_SHARED_PER_CELL, len(roots) / 2)
        if len(roots) >= _LEAST_UNITS and ties.sum() <= most_ties:
            members = [own.tolist() for own in grouped(unit_of_control, len(roots))]
            return Fleet(members, unit_of_row, unit_of_root[root])
    return None


@in_place
def _join(
    starts: Ints, columns: Ints, order: Ints, most: int, root: Ints, count: Ints, joined: Ints
) -> None:
    """Union-find over the rows in `order`, with at `most` so many controls in a set.

    `count` is the number of controls under each root. `joined` gets a column of each row that is
    not shared.
    """
    for row in order:
        total = 0
        for entry in range(starts[row], starts[row + 1]):
            top = _find(root, columns[entry])
            total += max(0, count[top])
            count[top] = -abs(count[top])  # so that it counts once
        for entry in range(starts[row], starts[row + 1]):
            top = _find(root, columns[entry])
            count[top] = abs(count[top])
        if total <= most and starts[row] < starts[row + 1]:
            joined[row] = top = _find(root, columns[starts[row]])
            for entry in range(starts[row], starts[row + 1]):
                root[_find(root, columns[entry])] = top
            count[top] = total
    for column in range(len(root)):
        root[column] = _find(root, column)


@inner
def _find(root: Ints, column: int) -> int:
    while root[column] != column:
        root[column] = root[root[column]]
        column = root[column]
    return column
