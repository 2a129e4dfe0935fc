"""Linear rows on the integers of one unit, as a `LevelGraph`.

A node holds the slack that is left in each open row, cut down to what the rest of the row can use.
Equal nodes merge, as in the decision diagram of a linear system (Behle, 2007). The form in which
the rows state a rule does not matter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...runtime.compiled import Bools, Floats, Ints
from .forms import BROKEN, Flow, Rows
from .graph import LevelGraph, distinct_rows

_FEASIBILITY = 1e-9
_MOST_LEVELS, _MOST_NODES = 256, 256  # with more, a step costs more than the rule saves
_MOST_COUNTS = 4096  # nodes before merging; those of a counter grow with the horizon
_MOST_SLACKS = 3e7  # in all steps: about a second
_FEW_VALUES = 8


class System(NamedTuple):
    """``matrix @ x <= limit``, where x has the whole numbers of each cell in turn.

    Attributes
    ----------
    table, allowed
        The first columns of a cell take one row of the table together, of those allowed there.
    lower, upper
        By cell and column.
    stays_low
        By cell and column: it takes the least value that the columns before it leave.
    is_optional
        The columns that need not be a part of the levels. Those with many values are left out.
    """

    matrix: sparse.csr_matrix
    limit: Floats
    table: Ints
    allowed: Bools
    lower: Floats
    upper: Floats
    stays_low: Bools
    is_optional: Bools


class TooWideError(Exception):
    """The graph would be too large. `row` has the largest share in that; -1 if no row has."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row


class Compiled(NamedTuple):
    """Level l is the row ``labels[l, 0]`` of the table, then a value for each column `shown`."""

    labels: Ints
    shown: Ints
    graph: LevelGraph


class _Cell(NamedTuple):
    """What a step must know of a cell, with one row for each row that is open in it.

    Column j of `least` has the least that the columns from j on, and all later cells, can add.
    """

    entries: Floats
    least: Floats
    most_after: Floats
    new_limits: Floats
    stays_open: Bools
    allowed: Bools
    lower: Floats
    upper: Floats
    stays_low: Bools


class _Arcs(NamedTuple):
    """`slacks` has a row for each node after the cell."""

    nodes: int
    tail: Ints
    label: Ints
    head: Ints
    slacks: Floats


def compile_rows(system: System, names: list[str]) -> Compiled:
    """The graph whose paths are the solutions of `system`. Raises `TooWideError`."""
    layers, culprit = _unfold(system)
    distinct = list({id(arcs): arcs for arcs in layers}.values())
    every, given = np.vstack([arcs.label for arcs in distinct]), system.table.shape[1]
    counts = np.array([len(np.unique(values)) for values in every.T[1:]], int)
    shown = np.flatnonzero(~system.is_optional[given:] | (counts <= _FEW_VALUES))
    labels, level = distinct_rows(every[:, np.append(0, shown + 1)])
    if len(labels) > max(_MOST_LEVELS, len(system.table)):
        raise TooWideError(_longest_reader(system, given + shown[counts[shown].argmax()]))
    tables, stops = {}, np.cumsum([len(arcs.tail) for arcs in distinct])
    for arcs, own in zip(distinct, np.split(level, stops[:-1]), strict=True):
        tables[id(arcs)] = table = np.full((max(1, arcs.nodes), max(1, len(labels))), BROKEN)
        table[arcs.tail, own] = arcs.head
        if np.any(table[arcs.tail, own] != arcs.head):  # a column that is left out has a choice
            raise TooWideError(_longest_reader(system, given + counts.argmax()))
    graph = LevelGraph.of([tables[id(arcs)] for arcs in layers], names)
    if graph.width > _MOST_NODES:
        raise TooWideError(culprit)
    used = np.flatnonzero(graph.used_levels())
    return Compiled(labels[used], given + shown, graph.on_levels(used))


def _longest_reader(system: System, column: int) -> int:
    (rows,) = system.matrix[:, column :: system.lower.shape[1]].getnnz(axis=1).nonzero()
    return int(rows[np.diff(system.matrix.indptr)[rows].argmax()]) if len(rows) else -1


def _unfold(system: System) -> tuple[list[_Arcs], int]:
    """The arcs of each cell, and the row that has the most values where the graph is widest."""
    known: dict[tuple[int, bytes], _Arcs] = {}
    layers, slacks, budget = [], np.zeros((1, 0)), _MOST_SLACKS
    most = _MOST_COUNTS if system.is_optional.any() else 2 * _MOST_NODES
    widest, culprit = 1, -1
    for cell, rows in _cells(system):
        if (key := (id(cell), b"%d" % len(slacks) + slacks.tobytes())) not in known:
            known[key] = arcs = _step(system, cell, slacks, budget)
            budget -= len(arcs.tail) * len(rows)
            if len(arcs.slacks) > widest:
                values = np.count_nonzero(np.diff(np.sort(arcs.slacks, axis=0), axis=0), axis=0)
                widest, culprit = len(arcs.slacks), int(rows[cell.stays_open][values.argmax()])
            if widest > most or budget < 0:
                raise TooWideError(culprit)
        layers.append(known[key])
        slacks = known[key].slacks
    return layers, culprit


def _cells(system: System) -> Iterator[tuple[_Cell, Ints]]:
    """With the rows that are open in each, the oldest first. Equal cells are the same object."""
    (cells, width), by_row = system.lower.shape, system.matrix.sorted_indices()
    first = by_row.indices[by_row.indptr[:-1]] // width
    last = by_row.indices[by_row.indptr[1:] - 1] // width
    order = np.lexsort((-last, first))
    first, last, limit, matrix = (
        first[order],
        last[order],
        system.limit[order],
        by_row[order].tocsc(),
    )
    column = np.arange(cells * width).repeat(np.diff(matrix.indptr))
    ends = matrix.data * [system.lower.ravel()[column], system.upper.ravel()[column]]
    terms = np.array([matrix.data, ends.min(axis=0), ends.max(axis=0)])
    opening, open_rows = np.searchsorted(first, np.arange(cells + 1)), [np.zeros(0, np.int64)]
    for cell in range(cells):
        carried = open_rows[-1][last[open_rows[-1]] >= cell]
        open_rows.append(np.append(carried, np.arange(opening[cell], opening[cell + 1])))
    to_come, known, found = np.zeros((2, len(limit))), dict[bytes, _Cell](), []
    for cell in range(cells - 1, -1, -1):
        rows = open_rows[cell + 1]
        own = slice(matrix.indptr[cell * width], matrix.indptr[(cell + 1) * width])
        dense = np.zeros((3, len(rows), width + 1))
        dense[:, rows.searchsorted(matrix.indices[own]), column[own] % width] = terms[:, own]
        dense[1:, :, -1] = to_come[:, rows]
        rest = dense[1:, :, ::-1].cumsum(axis=2)[:, :, ::-1]
        to_come[:, rows] = rest[:, :, 0]
        description = _Cell(
            dense[0, :, :-1],
            rest[0],
            rest[1, :, -1],
            limit[opening[cell] : opening[cell + 1]],
            last[rows] > cell,
            *(
                part[cell]
                for part in (system.allowed, system.lower, system.upper, system.stays_low)
            ),
        )
        key = b"%d," % len(rows) + b"".join(part.tobytes() for part in description)
        found.append((known.setdefault(key, description), order[rows]))
    return reversed(found)


def _step(system: System, cell: _Cell, slacks: Floats, budget: float) -> _Arcs:
    """From each node, take each row of the table, and then each value of each column in turn."""
    nodes, given, (levels,) = len(slacks), system.table.shape[1], cell.allowed.nonzero()
    left = np.hstack([slacks, np.tile(cell.new_limits, (nodes, 1))])[:, None, :]
    left = left - system.table[levels] @ cell.entries[:, :given].T
    tail, chosen = (left - cell.least[:, given] >= -_FEASIBILITY).all(axis=2).nonzero()
    left, label = left[tail, chosen], levels[chosen, None]
    for column in range(given, len(cell.lower)):
        entries = cell.entries[:, column]
        (rows,) = entries.nonzero()
        reach = (left[:, rows] - cell.least[rows, column + 1] + _FEASIBILITY) / entries[rows]
        low = np.ceil(reach.max(axis=1, where=entries[rows] < 0, initial=cell.lower[column]))
        high = np.floor(reach.min(axis=1, where=entries[rows] > 0, initial=cell.upper[column]))
        if not np.isfinite(low).all():
            raise TooWideError(_longest_reader(system, column))
        counts = ((np.minimum(low, high) if cell.stays_low[column] else high) - low + 1).clip(0)
        if counts.max(initial=0) > _MOST_LEVELS or counts.sum() * len(entries) > budget:
            raise TooWideError(_longest_reader(system, column))
        source = np.arange(len(tail)).repeat(counts.astype(int))
        values = (low - counts.cumsum() + counts)[source] + np.arange(len(source))
        tail, left = tail[source], left[source] - values[:, None] * entries
        label = np.column_stack([label[source], values.astype(np.int64)])
    left = np.minimum(left, cell.most_after)[:, cell.stays_open]
    _, head = distinct_rows(np.column_stack([np.zeros(len(left)), np.rint(left * 2.0**32)]))
    return _Arcs(nodes, tail, label, head, left[np.unique(head, return_index=True)[1]])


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
