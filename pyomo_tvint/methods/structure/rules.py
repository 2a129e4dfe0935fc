"""Linear rows on the integers of one unit, as a rule that every method can follow.

`graph_of` unfolds the rows, as it does for a whole plant. The values on its arcs become the levels
of a `LevelGraph`. The form in which the rows state a rule does not matter.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...continuous.linear_program import LinearProgram
from ...problem.control import Control
from ...runtime.compiled import Bools, Floats, Ints
from ...subproblem import Switching
from ...subproblem.rules.forms import BROKEN, Flow, Rows
from ...subproblem.rules.graph import LevelGraph, distinct_rows
from .graph import ARCS, CHOICES, NODES, Controls, Graph, TooWide, graph_of, most_trials
from .presolve import presolve
from .stages import CONTINUOUS, INTEGERS, Infeasible, Stages, Unsuited, stages_of

_WIDEST = 256  # levels, or nodes at one edge; with more, a step costs more than the rule saves
_MOST_COUNTS = 4096  # nodes before merging; those of a counter grow with the horizon
_FEW_VALUES = 8  # an optional column with more values is left out of the levels


class Compiled(NamedTuple):
    """Level l is the control's level ``labels[l, 0]``, then a value for each column `shown`."""

    labels: Ints
    shown: Ints
    graph: LevelGraph


def compile_rows(
    program: LinearProgram, control: Control | None, is_optional: Bools, names: list[str]
) -> Compiled:
    """Compile `program` to the graph whose paths are its solutions. Raises `TooWide`.

    Parameters
    ----------
    program
        Its columns are the integers of each cell in turn. An integer that has a cost and relaxes no
        row takes only its least feasible value.
    control
        If given, the first columns of each cell take one of the control's levels together.
    is_optional
        For each column of a cell: whether it may be left out of the levels, which is done if the
        column takes many values.
    """
    width, given = len(is_optional), 0 if control is None else control.levels.shape[1]
    cells = len(program.cost) // width
    most = most_trials(cells)
    controls = [] if control is None else [control]
    free = [Switching(np.zeros((len(each.levels),) * 2)) for each in controls]
    stateless = Controls.of(controls, free, cells)._replace(has_memory=False)

    def blame(column: int) -> TooWide:
        """The longest row that reads this column of any cell."""
        (rows,) = program.matrix[:, column::width].getnnz(axis=1).nonzero()
        lengths = np.diff(program.matrix.indptr)[rows]
        return TooWide(*rows[np.argsort(-lengths)[:1]].tolist())

    ranges = (program.upper - program.lower).reshape(cells, width).max(axis=0)
    try:
        if (presolved := presolve(program)) is None:
            raise Infeasible
        stages = _stages(presolved, cells, given)
        widest = _MOST_COUNTS if is_optional.any() else 2 * _WIDEST
        graph = graph_of(stages, stateless, most, lambda: None, widest)
        every = _labels(stages, graph, presolved.lower.reshape(cells, width), given)
    except Infeasible:
        nothing = LevelGraph.of([np.full((1, 1), BROKEN)] * cells, names)
        labels: Ints = np.zeros((0, 1 + width - given), np.int64)
        return Compiled(labels, np.arange(given, width), nothing.on_levels(labels[:, 0]))
    except Unsuited as refusal:
        raise (TooWide(*refusal.rows) if refusal.rows else blame(int(ranges.argmax()))) from None

    counts = np.array([len(np.unique(values)) for values in every.T[1:]], int)
    shown = np.flatnonzero(~is_optional[given:] | (counts <= _FEW_VALUES))
    labels, level = distinct_rows(every[:, np.append(0, shown + 1)])
    if len(labels) > max([_WIDEST, *stateless.sizes]):
        raise blame(given + shown[counts[shown].argmax()])
    if (layers := _layers(graph, level, len(labels))) is None:
        raise blame(given + int(counts.argmax()))
    smallest = LevelGraph.of(layers, names)
    if smallest.width > _WIDEST:  # build it again, to raise an error that names the row to blame
        graph_of(stages, stateless, most, lambda: None, _WIDEST)
    used = np.flatnonzero(smallest.used_levels())
    return Compiled(labels[used], given + shown, smallest.on_levels(used))


def _stages(program: LinearProgram, cells: int, given: int) -> Stages:
    columns, (rows, count) = np.arange(len(program.cost)).reshape(cells, -1), program.matrix.shape
    cell_of, never = np.arange(cells).repeat(columns.shape[1]), np.zeros(max(rows, count), bool)
    return stages_of(program, cell_of, columns[:, :given], never[:count], never[:rows], False)


def _labels(stages: Stages, graph: Graph, fixed: Floats, given: int) -> Ints:
    """By arc: the control's level, or 0, and the value of each other column of the cell."""
    (cells, width), controls, starts = fixed.shape, int(given > 0), graph.starts[:-1]
    cell = np.arange(cells).repeat(np.diff(starts[:, ARCS]))
    sizes = (stages.starts[:-1, CONTINUOUS] - stages.starts[:-1, INTEGERS])[cell]
    earlier_arcs = np.arange(len(cell)) - starts[cell, ARCS]
    firsts = starts[cell, CHOICES] + earlier_arcs * (controls + sizes)
    values = np.nan_to_num(fixed, neginf=0.0).astype(np.int64)[cell]
    for place in range(given, width):
        (arcs,) = (place < sizes).nonzero()
        columns = stages.origin[stages.starts[cell[arcs], INTEGERS] + place] % width
        values[arcs, columns] = graph.choices[firsts[arcs] + controls + place]
    levels = graph.choices[firsts] if controls else np.zeros(len(cell), np.int64)
    return np.column_stack([levels, values[:, given:]])


def _layers(graph: Graph, level: Ints, levels: int) -> Sequence[Ints] | None:
    """For each cell, the table of the next node by node and level. Equal tables are one object.

    Return None if two arcs of a node have the same level and different targets.
    """
    starts = graph.starts
    degrees = np.diff(graph.first_arc[: starts[-2, NODES] + 1])
    tail, head = np.arange(len(degrees)).repeat(degrees), graph.target[: len(level)]
    table = np.full((len(degrees) + 1, max(1, levels)), BROKEN)
    table[tail, level] = head
    if np.any(table[tail, level] != head):
        return None
    edges, known = starts[:-1, NODES].tolist(), dict[bytes, Ints]()
    layers = (table[a : max(b, a + 1)] for a, b in pairwise(edges))
    return [known.setdefault(layer.tobytes(), layer) for layer in layers]


class StatedRows(NamedTuple):
    """For a MILP: ``matrix @ x <= limit``, where x has the `levels` that the cells have chosen."""

    matrix: sparse.csr_matrix
    limit: Floats
    levels: Ints

    def singles_out(self, levels: int) -> Bools:
        return np.zeros(levels, bool)

    def rows(self, flow: Flow) -> list[Rows]:
        values = sparse.kron(sparse.identity(flow.cells), self.levels.T, "csr")
        no_flow = sparse.csr_matrix((len(self.limit), flow.entering.shape[1]))
        return [Rows(self.matrix @ values, no_flow, self.limit)]
