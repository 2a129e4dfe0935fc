"""What a cell's continuous decisions cost, as a function of the store at its two ends.

With the store s before the cell and s' after it, that cost must have the form::

    before(s) + change(kept * s - s') + after(s')

The three are convex and piecewise linear. Once the cell's equations have eliminated what they can,
its LP falls into parts that share no variable: one for each of the three, and one that is constant.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Floats, Ints
from ...runtime.lean import in_place, inlined, inner
from ..structure.graph import CASES, SHIFTS, Graph
from ..structure.stages import CONTINUOUS, INTEGERS, LP_ROWS, ROWS, Stages
from .pieces import AT_LEFT, put
from .simplex import FAILED, PARAMETER, Tableau, exchange, sweep

CONSTANT, BEFORE, AFTER, CHANGE = range(4)  # the parts; a part's number has a bit for each store
DONE, FULL, ENTANGLED, UNSOLVED = range(4)  # how `tabulate` ends
_APART = -1  # in place of a part: a row that limits nothing, or a column that is no decision
_PARALLEL = 1e-10  # relative; rounding in the elimination
_SMALLEST_PIVOT = 1e-3  # as a share of the largest in its row


class StageCosts(NamedTuple):
    """For each case of the graph: a constant, and three functions among the `pieces`.

    The function of part p has the pieces from ``spans[case, p - 1]`` to ``spans[case, p]``. An
    infeasible case has an infinite constant. Cases of a cell that differ in their constants alone
    name the first of them as their `shape`. Where `kept` is zero, the two stores are independent.
    """

    kept: Floats
    constant: Floats
    shape: Ints
    spans: Ints
    pieces: Floats


class Workspace(NamedTuple):
    """The LP of a `cell`, and that of one `part` of it.

    The cell's variables are the store before it, its continuous columns, the store after it, and
    the values of its rows. The tableau's last row is the cost. `part_of` is for its columns and
    then for its rows, and `members` lists the cell's variables in the `part`.
    """

    cell: Tableau
    part: Tableau
    part_of: Ints
    root: Ints
    members: Ints
    scratch: Floats

    @classmethod
    def of(cls, stages: Stages) -> "Workspace":
        starts = stages.starts
        rows = int((starts[1:, ROWS] - starts[:-1, LP_ROWS]).max()) + 1
        columns = int((starts[1:, INTEGERS] - starts[:-1, CONTINUOUS]).max()) + 2
        tableaux = Tableau.with_room(rows, columns), Tableau.with_room(rows, columns)
        part_of, root, members = np.zeros((3, rows + columns), np.int64)
        return cls(*tableaux, part_of, root, members, np.empty((8 * (rows + columns), 4)))


@in_place
def tabulate(
    stages: Stages,
    graph: Graph,
    cost: Floats,
    near: float,
    work: Workspace,
    costs: StageCosts,
    begin: int,
    stop: int,
    filled: int,
) -> tuple[int, int, int]:
    """Fill in the `costs` of the cells from `begin` to `stop`.

    Return `DONE` or the reason for ending early, the cell reached, and the number of pieces
    `filled`.
    """
    for cell in range(begin, stop):
        rows, columns = _sizes(stages, cell)
        first, cases = graph.starts[cell, CASES], graph.starts[cell + 1, CASES]
        if filled + 3 * (cases - first) * len(work.scratch) > len(costs.pieces):
            return FULL, cell, filled
        costs.kept[cell] = kept = _separate(stages, cost, cell, work)
        if kept != kept:
            return ENTANGLED, cell, filled
        for case in range(first, cases):
            shifts = graph.shifts[graph.starts[cell, SHIFTS] + (case - first) * rows :]
            constant, start = _set_limits(stages, cell, shifts, work), filled
            for part in range(CHANGE + 1):
                out = costs.pieces[filled : filled + len(work.scratch)]
                count = _solve_part(work, rows, columns, part, kept, np.inf, near, out)
                if count == FAILED:
                    return UNSOLVED, cell, filled
                if count == 0:
                    constant = np.inf
                    break
                if part == CONSTANT:
                    constant += out[0, AT_LEFT]
                else:
                    filled += count
                costs.spans[case, part] = filled
            costs.constant[case], costs.shape[case] = constant, case
            for other in range(first, case if constant < np.inf else first):
                is_shape = costs.shape[other] == other and costs.constant[other] < np.inf
                if is_shape and _are_alike(costs, case, other):
                    costs.shape[case] = other
                    break
            if constant == np.inf or costs.shape[case] != case:
                filled = start
    return DONE, stop, filled


@in_place
def decide(
    stages: Stages,
    graph: Graph,
    cost: Floats,
    near: float,
    work: Workspace,
    arcs: Ints,
    values: Floats,
) -> None:
    """Fill in the `values` of the continuous columns along the `arcs`, given the stores."""
    lp = work.cell
    for cell in range(len(arcs)):
        rows, columns = _sizes(stages, cell)
        first = stages.starts[cell, CONTINUOUS]
        before, after = values[stages.starts[cell, INTEGERS] - 1], values[first + columns - 2]
        kept = _separate(stages, cost, cell, work)
        shifts = graph.shifts[graph.starts[cell, SHIFTS] + graph.case[arcs[cell]] * rows :]
        _set_limits(stages, cell, shifts, work)
        lp.x[0], lp.x[columns - 1] = before, after
        for part in range(CHANGE + 1):
            until = kept * before - after if part == CHANGE else before if part == BEFORE else after
            _solve_part(work, rows, columns, part, kept, until, near, work.scratch)
            place = PARAMETER
            for j in range(columns):
                if work.part_of[j] == part:
                    place += 1
                    lp.x[lp.nonbasic[j]] = work.part.x[place]
        for i in range(rows):
            lp.x[lp.basic[i]] = 0.0
            for j in range(columns):
                lp.x[lp.basic[i]] += lp.entries[i, j] * lp.x[lp.nonbasic[j]]
        for j in range(1, columns - 1):
            values[first + j - 1] = min(max(lp.x[j], lp.lower[j]), lp.upper[j])


@inlined
def _sizes(stages: Stages, cell: int) -> tuple[int, int]:
    starts = stages.starts
    rows = starts[cell + 1, ROWS] - starts[cell, LP_ROWS]
    return rows, starts[cell + 1, INTEGERS] - starts[cell, CONTINUOUS] + 1


@inner
def _separate(stages: Stages, cost: Floats, cell: int, work: Workspace) -> float:
    """Set up the cell's tableau and find its parts. Return `kept`, or NaN if it does not split."""
    lp, by_row, (rows, columns) = work.cell, stages.by_row, _sizes(stages, cell)
    first, store = stages.starts[cell, CONTINUOUS], stages.starts[cell, INTEGERS] - 1
    for j in range(columns):
        column = first + j - 1 if j else store
        lp.nonbasic[j], lp.entries[rows, j] = j, cost[column]
        lp.lower[j], lp.upper[j] = stages.lower[column], stages.upper[column]
    for i in range(rows):
        row, lp.basic[i] = stages.starts[cell, LP_ROWS] + i, columns + i
        lp.lower[columns + i], lp.upper[columns + i] = stages.row_lower[row], stages.row_upper[row]
        for j in range(columns):
            lp.entries[i, j] = 0.0
        for entry in range(by_row.starts[row], by_row.starts[row + 1]):
            column = by_row.indices[entry]
            if column >= first or column == store:
                lp.entries[i, max(0, column - first + 1)] = by_row.values[entry]
    for step in range(3):
        for i in range(rows):
            variable = lp.basic[i]
            if variable >= columns and lp.lower[variable] == lp.upper[variable]:
                pivot = _pivot(lp, i, rows, columns, step)
                if pivot >= 0:
                    exchange(lp, rows + 1, columns, i, pivot)
    return _find_parts(work, rows, columns)


@inlined
def _pivot(lp: Tableau, i: int, rows: int, columns: int, step: int) -> int:
    """The column that equation `i` is to eliminate in this `step`, or -1.

    Step 0 takes a free variable, which leaves no bound behind. Step 1 takes the cheapest variable,
    so that a penalty does not swamp the other costs. In step 2, an equation between the two stores
    eliminates the later store.
    """
    if step == 2:
        is_link = lp.entries[i, 0] != 0 and lp.entries[i, columns - 1] != 0
        return columns - 1 if is_link and lp.nonbasic[columns - 1] == columns - 1 else -1
    chosen, least, largest = -1, np.inf, 0.0
    for j in range(1, columns - 1):
        largest = max(largest, abs(lp.entries[i, j]) * (lp.nonbasic[j] == j))
    for j in range(1, columns - 1):
        size, is_free = abs(lp.entries[i, j]), lp.lower[j] == -np.inf and lp.upper[j] == np.inf
        if lp.nonbasic[j] == j and size > _SMALLEST_PIVOT * largest and (step or is_free):
            price = (1.0 + abs(lp.entries[rows, j])) / size
            if price < least:
                chosen, least = j, price
    return chosen


@inlined
def _find_parts(work: Workspace, rows: int, columns: int) -> float:
    """Group the decisions that share a row, and label each group by the stores that it reads.

    Return `kept`, or NaN if the rows read both stores in different proportions.
    """
    lp, root, part_of, last = work.cell, work.root, work.part_of, columns - 1
    is_determined, kept = lp.nonbasic[last] != last, 0.0
    for vertex in range(columns + rows):
        root[vertex], part_of[vertex] = vertex, CONSTANT
    for i in range(rows):
        if lp.basic[i] == last:
            kept = lp.entries[i, 0]
        if lp.lower[lp.basic[i]] == -np.inf and lp.upper[lp.basic[i]] == np.inf:
            part_of[columns + i] = _APART
            continue
        own = columns + i
        part_of[own] = BEFORE * (lp.entries[i, 0] != 0)
        part_of[own] |= AFTER * (lp.entries[i, last] != 0 and not is_determined)
        for j in range(1, last):
            if lp.entries[i, j] != 0 and lp.nonbasic[j] == j:
                top = _top(root, j)
                root[top], part_of[own] = own, part_of[own] | part_of[top]
    for vertex in range(columns + rows):
        part_of[vertex] = part_of[_top(root, vertex)]
    for j in range(columns):
        if j == 0 or j == last or lp.nonbasic[j] != j:
            part_of[j] = _APART
    for i in range(rows):
        before, after = lp.entries[i, 0], lp.entries[i, last]
        if part_of[columns + i] == CHANGE and (before != 0 or after != 0):
            if before == 0 or after == 0:
                return np.nan
            kept = kept if kept else -before / after
            if abs(before + kept * after) > _PARALLEL * abs(before):
                return np.nan
    return kept


@inlined
def _top(root: Ints, vertex: int) -> int:
    while root[vertex] != vertex:
        vertex = root[vertex]
    return vertex


@inner
def _set_limits(stages: Stages, cell: int, shifts: Floats, work: Workspace) -> float:
    """Move the row limits by the integers' terms. Return the cost that the equations then fix."""
    lp, (rows, columns), constant = work.cell, _sizes(stages, cell), 0.0
    for i in range(rows):
        row, shift, variable = stages.starts[cell, LP_ROWS] + i, shifts[i], columns + i
        lp.lower[variable] = stages.row_lower[row] - shift if shift == shift else -np.inf
        lp.upper[variable] = stages.row_upper[row] - shift if shift == shift else np.inf
        lp.x[variable] = lp.lower[variable]
    for j in range(columns):
        if lp.nonbasic[j] != j:
            constant += lp.entries[rows, j] * lp.x[lp.nonbasic[j]]
    return constant


@inner
def _solve_part(
    work: Workspace,
    rows: int,
    columns: int,
    part: int,
    kept: float,
    until: float,
    near: float,
    out: Floats,
) -> int:
    """`sweep` for one part of the cell, whose parameter is a store or their weighted difference."""
    cell, lp, last = work.cell, work.part, columns - 1
    is_determined, source, sign = cell.nonbasic[last] != last, 0 if part == BEFORE else last, 1.0
    low, high, price = cell.lower[source], cell.upper[source], cell.entries[rows, source]
    if part == AFTER and is_determined:
        price = 0.0
    if part == CONSTANT or (part == CHANGE and kept == 0):
        low = high = price = 0.0
    elif part == CHANGE:
        ends, price, sign = (kept * cell.lower[0], kept * cell.upper[0]), 0.0, -1.0
        low, high = min(ends[0], ends[1]) - high, max(ends[0], ends[1]) - low
        for i in range(rows if is_determined else 0):
            if cell.basic[i] == last:
                low = high = -_held(cell, i, columns)
    size = 1
    lp.lower[PARAMETER], lp.upper[PARAMETER], lp.cost[PARAMETER] = low, high, price
    for j in range(1, last):
        if work.part_of[j] == part:
            lp.lower[size], lp.upper[size] = cell.lower[j], cell.upper[j]
            lp.cost[size], work.members[size], size = cell.entries[rows, j], j, size + 1
    count = 0
    for i in range(rows):
        if work.part_of[columns + i] == part:
            held, variable, own = _held(cell, i, columns), cell.basic[i], size + count
            lp.lower[own], lp.upper[own] = cell.lower[variable] - held, cell.upper[variable] - held
            lp.cost[own], lp.basic[count] = 0.0, own
            lp.entries[count, PARAMETER] = sign * cell.entries[i, source] * (part != CONSTANT)
            for j in range(1, size):
                lp.entries[count, j] = cell.entries[i, work.members[j]]
            count += 1
    if count == 0 and size == 1:
        put(out, 0, low, high, price * low, price * high)
        return 1
    for j in range(size):
        lp.nonbasic[j] = j
    return sweep(lp, count, size, min(until, high), near, out)


@inlined
def _held(cell: Tableau, i: int, columns: int) -> float:
    """The constant that the eliminated equations add to row `i` of the tableau."""
    total = 0.0
    for j in range(columns):
        if cell.nonbasic[j] != j:
            total += cell.entries[i, j] * cell.x[cell.nonbasic[j]]
    return total


@inlined
def _are_alike(costs: StageCosts, case: int, other: int) -> bool:
    spans, offset = costs.spans, costs.spans[other, 0] - costs.spans[case, 0]
    for part in range(1, CHANGE + 1):
        if spans[other, part] - spans[case, part] != offset:
            return False
    for piece in range(spans[case, CHANGE] - 1, spans[case, 0] - 1, -1):
        for field in range(4):
            if costs.pieces[piece, field] != costs.pieces[piece + offset, field]:
                return False
    return True
