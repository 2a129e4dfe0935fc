"""The discrete states of a staged program and the moves between them, as a layered graph.

A node is what must be remembered at an edge: the state of each control's rules, and the sum of the
integers so far in each row that is still open. A row that will hold whatever follows is forgotten,
so that equal futures are one node. This is the decision diagram of a linear system (Behle, 2007;
Bergman, Cire, van Hoeve and Hooker, 2016). It treats starts, least runs and counts alike, in
whatever form the rows state them.

An arc gives a value to each integer of a cell. Arcs that leave the cell the same LP share a *case*.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...problem.control import Control
from ...runtime.compiled import Bools, Floats, Ints, kernel
from ...runtime.hash_tables import HASH_MULTIPLIER, with_room
from ...runtime.lean import allocating, in_place, inlined, inner
from ...runtime.tolerances import FEASIBILITY, SUM_ROUNDING
from ...subproblem import Switching
from ...subproblem.rules.automaton import Rules, initial_state, next_state
from .stages import CONTINUOUS, INTEGERS, LP_ROWS, ROWS, Stages, Unsuited

# The columns of `Graph.starts`.
NODES, ARCS, CHOICES, CASES, SHIFTS = range(5)
_FORGOTTEN = np.nan  # the sum of a row that will hold; no comparison with it is true
_TRIALS_BETWEEN_CHECKS = 500_000  # a tenth of a second
_TRIALS, _TRIALS_PER_CELL = 2e7, 2e4  # about four seconds, and more for a long horizon


class Graph(NamedTuple):
    """`starts` has, by cell, the first entry of its nodes, arcs, choices, cases and shifts.

    Attributes
    ----------
    first_arc
        Of each node. Those of the last edge have no arcs.
    target, case
        Of each arc, counted within the next edge and within the cell.
    jump
        What each arc pays for its switches.
    choices
        For each arc in turn, the level of each control and the value of each integer column.
    shifts
        For each case in turn, what the integers add to each row of the LP; NaN drops the row.
    """

    starts: Ints
    first_arc: Ints
    target: Ints
    case: Ints
    jump: Floats
    choices: Ints
    shifts: Floats


class TooWide(Unsuited):
    """The graph would be too large. `rows` may name the row whose sum takes the most values."""

    def __init__(self, *rows: int) -> None:
        reason = "its controls and other integers have too many joint states"
        super().__init__(reason + ", above all for {}" * len(rows), *rows)


class Controls(NamedTuple):
    """The levels, switching costs and rules of all controls, in padded tables.

    The last row of a control's `jumps` is for entering the first cell. `has_memory` is False if the
    controls have neither switching costs nor rules, so that a node need not record their levels.
    """

    rules: Rules
    sizes: Ints
    widths: Ints
    levels: Floats
    jumps: Floats
    allowed: Bools
    has_memory: bool = True

    @classmethod
    def of(cls, controls: Sequence[Control], rules: Sequence[Switching], cells: int) -> "Controls":
        shapes = np.array([control.levels.shape for control in controls], np.int64).reshape(-1, 2)
        most, widest = shapes.max(axis=0, initial=1)
        levels = np.zeros((len(controls), most, widest))
        jumps = np.zeros((len(controls), most + 1, most))
        allowed = np.ones((len(controls), cells, most), bool)
        for c, (control, own, (size, width)) in enumerate(
            zip(controls, rules, shapes, strict=True)
        ):
            levels[c, :size, :width] = control.levels
            jumps[c, :size, :size], jumps[c, -1, :size] = own.jump, own.entry
            allowed[c, :, :size] = True if control.allowed is None else control.allowed
        packed = Rules.of(rules or [Switching(np.zeros((1, 1)))])
        sizes, widths = shapes.T.copy()
        return cls(packed, sizes, widths, levels, jumps, allowed)


class _Rows(NamedTuple):
    """The state of the rows while the graph is built.

    For each entry of the matrix by columns, `least` and `most` bound the later terms of the entry's
    row, and `saved` is the row's sum before the entry. For each row, `sums` is the sum so far,
    `least_to_come` and `most_to_come` bound the undecided terms, and `is_opened` says whether a
    node has recorded the row yet.
    """

    least: Floats
    most: Floats
    saved: Floats
    sums: Floats
    least_to_come: Floats
    most_to_come: Floats
    is_opened: Bools


def most_trials(cells: int) -> float:
    """How many values of integers may be tried while the graph of so many `cells` is built."""
    return _TRIALS + _TRIALS_PER_CELL * cells


def graph_of(
    stages: Stages,
    controls: Controls,
    most: float,
    check: Callable[[], None],
    widest: float = np.inf,
) -> Graph:
    """Build the graph of the discrete states, cell by cell.

    Raises `TooWide` if that takes more than about `most` trials of an integer's value, or if an
    edge has more than `widest` nodes.
    """
    cells, rows = len(stages.starts) - 1, len(stages.row_lower)
    least, most_of_rest, saved = np.zeros((3, len(stages.by_row.values)))
    sums, low, high = np.zeros((3, rows))
    work = _Rows(least, most_of_rest, saved, sums, low, high, np.zeros(rows, bool))
    _bound_the_rest(stages, work)
    starts = np.zeros((cells + 2, 5), np.int64)
    starts[1, NODES] = 1
    target, case, choices = (np.zeros(64, np.int32) for _ in range(3))
    graph = Graph(starts, np.zeros(64, np.int64), target, case, np.zeros(64), choices, np.zeros(64))
    open_rows: Ints = np.zeros(0, np.int64)
    keys, cell, trials = np.zeros(len(controls.sizes)), 0, 0.0
    while cell < cells:
        check()
        graph, keys, open_rows, cell, trials = _unfold(
            stages, controls, work, graph, keys, open_rows, cell, trials, most, float(widest)
        )
        if np.isnan(trials):
            raise Unsuited("one of its integers can be larger than two billion")
        nodes, count = starts[cell + 1, NODES] - starts[cell, NODES], len(controls.sizes)
        if trials > most or nodes > widest:
            width = count + len(open_rows)
            raise _too_wide(
                keys[: nodes * width].reshape(nodes, width), stages.row_origin[open_rows]
            )
    return graph


def _too_wide(keys: Floats, rows: Ints) -> TooWide:
    """Blame the row whose sum takes the most values. Each of the `keys` ends with those sums."""
    values = np.array([len(np.unique(each)) for each in keys.T], int)
    place = int(values.argmax()) - len(values) + len(rows) if values.max(initial=0) > 1 else -1
    return TooWide(int(rows[place])) if place >= 0 and rows[place] >= 0 else TooWide()


@in_place
def _bound_the_rest(stages: Stages, work: _Rows) -> None:
    """For each entry, bound the later terms of its row. Continuous terms count as later."""
    by_column, starts = stages.by_column, stages.starts
    for is_integer in (False, True):
        for cell in range(len(starts) - 2, -1, -1):
            begin = starts[cell, INTEGERS if is_integer else CONTINUOUS]
            stop = starts[cell, CONTINUOUS] if is_integer else starts[cell + 1, INTEGERS]
            for column in range(stop - 1, begin - 1, -1):
                for entry in range(by_column.starts[column], by_column.starts[column + 1]):
                    row, value = by_column.indices[entry], by_column.values[entry]
                    work.least[entry] = work.least_to_come[row]
                    work.most[entry] = work.most_to_come[row]
                    ends = value * stages.lower[column], value * stages.upper[column]
                    work.least_to_come[row] += min(ends[0], ends[1])
                    work.most_to_come[row] += max(ends[0], ends[1])


@kernel
def _unfold(
    stages: Stages,
    controls: Controls,
    work: _Rows,
    graph: Graph,
    keys: Floats,
    open_rows: Ints,
    cell: int,
    trials: float,
    most: float,
    widest: float,
) -> tuple[Graph, Floats, Ints, int, float]:
    """Add the layers from `cell` on, until it is time to ask the clock.

    `keys` has, for each node before `cell`, the states of the rules and the sums of the
    `open_rows`. The count of `trials` comes back as inf if the graph is too large, and as NaN if an
    integer is.
    """
    starts, first_arc, target, case, jump, choices, shifts = graph
    cells = len(stages.starts) - 1
    count = len(controls.sizes)
    pause = trials + _TRIALS_BETWEEN_CHECKS
    while cell < cells and trials < pause:
        first, stop = stages.starts[cell, INTEGERS], stages.starts[cell, CONTINUOUS]
        first_row, stop_row = stages.starts[cell, LP_ROWS], stages.starts[cell + 1, ROWS]
        following = _open_rows(stages, work, cell, open_rows)
        nodes, arcs = starts[cell + 1, NODES] - starts[cell, NODES], starts[cell, ARCS]
        width, lp_rows, size = count + len(following), stop_row - first_row, count + stop - first
        new_keys, new_nodes, node_table = np.empty(4 * width), 0, np.zeros(16, np.int64)
        cases, case_table = 0, np.zeros(16, np.int64)
        choice, last = np.empty(size, np.int64), np.empty(size, np.int64)
        states, filled, before = np.empty(count), starts[cell, CHOICES], trials
        if nodes > widest:
            break
        first_arc = with_room(first_arc, starts[cell + 1, NODES] + 1)
        for node in range(nodes):
            first_arc[starts[cell, NODES] + node] = arcs
            key = keys[node * (count + len(open_rows)) :]
            for place in range(len(open_rows)):
                work.sums[open_rows[place]] = key[count + place]
            is_new = True
            while True:
                allowed = (most - before) / _share_ahead(cell, cells) - (trials - before)
                is_found, spent = _next_choice(
                    stages, controls, work, cell, key, states, choice, last, is_new, allowed
                )
                is_new, trials = False, trials + spent + is_found * (width + lp_rows) / 16
                if spent > allowed:
                    return graph, keys, open_rows, cell, np.inf
                if not is_found:
                    break
                if arcs == len(target):
                    target, case = with_room(target, arcs + 1), with_room(case, arcs + 1)
                    jump = with_room(jump, arcs + 1)
                if filled + size > len(choices):
                    choices = with_room(choices, filled + size)
                if (new_nodes + 1) * width > len(new_keys):
                    new_keys = with_room(new_keys, (new_nodes + 1) * width)
                if starts[cell, SHIFTS] + (cases + 1) * lp_rows > len(shifts):
                    shifts = with_room(shifts, starts[cell, SHIFTS] + (cases + 1) * lp_rows)
                own_shifts = shifts[starts[cell, SHIFTS] :]
                if 2 * new_nodes >= len(node_table):
                    node_table = _rehashed(new_keys, width, new_nodes)
                if 2 * cases >= len(case_table):
                    case_table = _rehashed(own_shifts, lp_rows, cases)
                for control in range(0 if controls.has_memory else count):
                    states[control] = 0.0
                _remember(stages, work, following, states, new_keys[new_nodes * width :])
                target[arcs] = _index(node_table, new_keys, width, new_nodes)
                for row in range(lp_rows):
                    own_shifts[cases * lp_rows + row] = work.sums[first_row + row]
                case[arcs] = _index(case_table, own_shifts, lp_rows, cases)
                new_nodes, cases = max(new_nodes, target[arcs] + 1), max(cases, case[arcs] + 1)
                jump[arcs] = 0.0
                for control in range(count):
                    jump[arcs] += _jump(controls, control, cell, key[control], choice[control])
                for place in range(size):
                    choices[filled + place] = choice[place]
                    if choices[filled + place] != choice[place]:  # it needs more than 32 bits
                        return graph, keys, open_rows, cell, np.nan
                arcs, filled = arcs + 1, filled + size
        first_arc[starts[cell + 1, NODES]] = arcs
        starts[cell + 2, NODES] = starts[cell + 1, NODES] + new_nodes
        starts[cell + 1, ARCS], starts[cell + 1, CHOICES] = arcs, filled
        starts[cell + 1, CASES] = starts[cell, CASES] + cases
        starts[cell + 1, SHIFTS] = starts[cell, SHIFTS] + cases * lp_rows
        keys, open_rows, cell = new_keys, following, cell + 1
    graph = Graph(starts, first_arc, target, case, jump, choices, shifts)
    return graph, keys, open_rows, cell, trials


@inlined
def _share_ahead(cell: int, cells: int) -> float:
    """How many layers like this one to reckon with, so that a hopeless graph is given up early."""
    return max(1.0, (cells - cell) / 2)


@allocating
def _open_rows(stages: Stages, work: _Rows, cell: int, before: Ints) -> Ints:
    """The rows that have read an integer by the end of `cell`, and end in a later cell."""
    by_column, done = stages.by_column, stages.starts[cell + 1, ROWS]
    first = by_column.starts[stages.starts[cell, INTEGERS]]
    stop = by_column.starts[stages.starts[cell, CONTINUOUS]]
    rows, count = np.empty(len(before) + stop - first, np.int64), 0
    for row in before:
        rows[count], count = row, count + (row >= done)
    for entry in range(first, stop):
        row = by_column.indices[entry]
        work.least_to_come[row], work.most_to_come[row] = work.least[entry], work.most[entry]
        if row >= done and not work.is_opened[row]:
            work.is_opened[row], rows[count], count = True, row, count + 1
    return rows[:count]


@inlined
def _remember(stages: Stages, work: _Rows, rows: Ints, states: Floats, key: Floats) -> None:
    """Write a node's `key`: the `states` of the rules, and the sums of the open `rows`."""
    for control in range(len(states)):
        key[control] = states[control]
    for place in range(len(rows)):
        row = rows[place]
        total, lower, upper = work.sums[row], stages.row_lower[row], stages.row_upper[row]
        will_hold = (
            lower < upper
            and total + work.least_to_come[row] >= lower - SUM_ROUNDING
            and total + work.most_to_come[row] <= upper + SUM_ROUNDING
        )
        key[len(states) + place] = _FORGOTTEN if will_hold else total


@inlined
def _jump(controls: Controls, control: int, cell: int, state: float, level: int) -> float:
    before = int(state) % controls.sizes[control] if cell else controls.jumps.shape[1] - 1
    return controls.jumps[control, before, level]


@inner
def _next_choice(
    stages: Stages,
    controls: Controls,
    work: _Rows,
    cell: int,
    key: Floats,
    states: Floats,
    choice: Ints,
    last: Ints,
    is_new: bool,
    most: float,
) -> tuple[bool, int]:
    """Advance a depth-first search to the next `choice` that no row or rule bars.

    `choice` has the controls' levels, and then the values of the columns; each runs up to `last`.
    Return whether there is one, and the trials that it took. The rows' sums follow the choice.
    """
    count, by_column, trials = len(controls.sizes), stages.by_column, 0
    depth, is_deeper = (0, True) if is_new else (len(choice) - 1, False)
    while 0 <= depth < len(choice) and trials <= most:
        trials += 1
        if depth < count:
            level = 0 if is_deeper else choice[depth] + 1
            state = int(key[depth]) if cell else initial_state(controls.rules, depth)
            is_deeper = False
            while level < controls.sizes[depth] and not is_deeper:
                if controls.allowed[depth, cell, level]:
                    states[depth] = next_state(controls.rules, depth, cell, state, level)
                    is_deeper = (
                        states[depth] >= 0 and _jump(controls, depth, cell, state, level) < np.inf
                    )
                choice[depth], level = level, level + 1
        else:
            column = stages.starts[cell, INTEGERS] + depth - count
            entries = range(by_column.starts[column], by_column.starts[column + 1])
            if is_deeper:
                low, high = _values_left(stages, work, column)
                control, component = 0, depth - count
                while control < count and component >= controls.widths[control]:
                    control, component = control + 1, component - controls.widths[control]
                if control < count:
                    given = controls.levels[control, choice[control], component]
                    low, high = max(low, given), min(high, given)
                choice[depth] = low
                last[depth] = min(low, high) if stages.stays_low[column] else high
                for entry in entries:
                    work.saved[entry] = work.sums[by_column.indices[entry]]
            else:
                choice[depth] += 1
            is_deeper = choice[depth] <= last[depth]
            for entry in entries:
                term = by_column.values[entry] * choice[depth] if is_deeper else 0.0
                work.sums[by_column.indices[entry]] = work.saved[entry] + term
        depth += 1 if is_deeper else -1
    return depth == len(choice), trials + 1


@inlined
def _values_left(stages: Stages, work: _Rows, column: int) -> tuple[float, float]:
    """The range of integer values of `column` for which each of its rows can still hold."""
    by_column, low, high = stages.by_column, stages.lower[column], stages.upper[column]
    for entry in range(by_column.starts[column], by_column.starts[column + 1]):
        row, value = by_column.indices[entry], by_column.values[entry]
        total = work.sums[row]
        if total == total:
            room = FEASIBILITY + SUM_ROUNDING * (abs(total) + abs(value))
            top = (stages.row_upper[row] - total - work.least[entry] + room) / value
            bottom = (stages.row_lower[row] - total - work.most[entry] - room) / value
            low = max(low, bottom if value > 0 else top)
            high = min(high, top if value > 0 else bottom)
    return (np.ceil(low), np.floor(high)) if low <= high else (1.0, 0.0)


@inlined
def _digits(value: float) -> int:
    """An integer for hashing, which is nearly always the same for sums that differ by rounding."""
    if value != value:
        return 1 << 62
    return int(np.floor(value * 2.0**32 + 0.37)) if abs(value) < 2.0**29 else int(value % 2.0**61)


@inner
def _index(table: Ints, keys: Floats, width: int, candidate: int) -> int:
    """The index of the first key that equals the `candidate`, which is entered if it is new."""
    code, mask = 0, len(table) - 1
    for place in range(candidate * width, (candidate + 1) * width):
        code = ((code ^ (code >> 29)) + _digits(keys[place])) * HASH_MULTIPLIER
    slot = ((code ^ (code >> 32)) * HASH_MULTIPLIER >> 32) & mask
    while table[slot]:
        other, is_same = table[slot] - 1, True
        for place in range(width):
            own, known = keys[candidate * width + place], keys[other * width + place]
            is_same &= abs(own - known) <= 2.0**-32 or (own != own and known != known)
        if is_same:
            return other
        slot = (slot + 1) & mask
    table[slot] = candidate + 1
    return candidate


@allocating
def _rehashed(keys: Floats, width: int, count: int) -> Any:
    size = 16
    while size < 8 * count:
        size *= 2
    table = np.zeros(size, np.int64)
    for known in range(count):
        _index(table, keys, width, known)
    return table
