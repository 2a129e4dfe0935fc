"""All rules of a control as one finite automaton, for compiled searches.

A state is what the control must remember at an edge, as one integer. Its digits, from the lowest,
are the level, the switches to spare, a timer, and the node of a `LevelGraph`. The timer is the age
of the run while a longest dwell time can end it; otherwise it is 0, or `ages` plus the cells for
which the level is locked. What can no longer matter is forgotten, so that equal futures have
equal states.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...runtime.compiled import Floats, Ints
from ...runtime.lean import in_place, inlined
from .dwell import MaxDwell, MinDwell, max_dwell_step, min_dwell_step
from .forms import BEFORE, BROKEN, NO_LEVEL
from .graph import LevelGraph
from .switch_limit import SwitchLimit, switch_limit_step

_ABSENT = -1
_STAYS, _SWITCHES, _FORBIDDEN = range(3)  # the kinds of move from one level to another
_RULES = ("min_dwell", "max_dwell", "switch_limit", "graph")
# The field of a rule is its first column in `Rules.ends`. `counts`, `timers` and `nodes` are
# radices. `is_widened` says whether the level may change within a run.
_FIELDS = ("levels", "counts", "timers", "nodes", "ages", "previous", "first_row", "is_widened")
_CONTROL = np.dtype((np.record, [(name, np.int64) for name in (*_FIELDS, *_RULES)]))


class RuledControl(Protocol):
    """What `Rules` reads of a control; `problem.Switching` describes the fields."""

    @property
    def jump(self) -> Floats: ...
    @property
    def previous(self) -> int: ...
    @property
    def own(self) -> Ints | None: ...
    @property
    def min_dwell(self) -> MinDwell | None: ...
    @property
    def max_dwell(self) -> MaxDwell | None: ...
    @property
    def switch_limit(self) -> SwitchLimit | None: ...
    @property
    def graph(self) -> LevelGraph | None: ...


class Rules(NamedTuple):
    """A record for each control, and the tables of all rules side by side.

    `moves` has the kind of each move between levels, and `graphs` the layers of all graphs.
    """

    controls: Any
    ends: Ints
    moves: Ints
    graphs: Ints

    @classmethod
    def of(cls, controls: Sequence[RuledControl]) -> "Rules":
        sizes = [len(control.jump) for control in controls]
        moves = np.zeros((sum(sizes), max(sizes)), np.int8)
        records, tables, graphs = [], list[Any](), list[Ints]([np.empty(0, np.int64)])
        row = column = entry = 0
        for control, size in zip(controls, sizes, strict=True):
            own, graph = np.arange(size) if control.own is None else control.own, control.graph
            counts = 1 if control.switch_limit is None else control.switch_limit.most + 1
            timers = 1 if control.min_dwell is None else _longest(control.min_dwell.ends)
            ages = 0 if control.max_dwell is None else _oldest(control.max_dwell.ends)
            by_rule = [
                control.min_dwell and control.min_dwell.ends.take(own, axis=1),
                control.max_dwell and control.max_dwell.ends.take(own, axis=1),
                control.switch_limit and control.switch_limit.ends,
                None if graph is None else graph.ends + entry,
            ]
            columns = []
            for table in by_rule:
                columns.append(_ABSENT if table is None else column)
                if table is not None:
                    tables.append(table)
                    column += table.shape[1]
            if graph:
                graphs.append(graph.table)
                entry += len(graph.table)
            radices = size, counts, ages + timers, graph.width if graph else 1
            is_widened = control.own is not None
            records.append((*radices, ages, control.previous, row, is_widened, *columns))
            block = moves[row : row + size, :size]
            block[own[:, None] != own], block[np.isinf(control.jump)] = _SWITCHES, _FORBIDDEN
            row += size
        ends = np.ascontiguousarray(np.hstack(tables or [np.empty((0, 0))]), np.int64)
        return cls(np.array(records, _CONTROL), ends, moves, np.concatenate(graphs))

    def memories(self, unlocked: bool = False) -> Ints:
        """The bound on ``state // levels`` of each control.

        If `unlocked`, it is how many of those values can occur at the control's `release`.
        """
        each = self.controls
        timers = np.where(unlocked & (each["is_widened"] == 0), each["ages"] + 1, each["timers"])
        return each["counts"] * timers * each["nodes"]


def _longest(ends: Ints) -> int:
    return int(max((ends[:BEFORE] - np.arange(len(ends) - 1)[:, None]).max(), ends[BEFORE].max()))


def _oldest(ends: Ints) -> int:
    cells = len(ends) - 1
    return int((ends - np.append(np.arange(cells), BEFORE)[:, None])[ends < cells].max())


@inlined
def initial_state(rules: Rules, control: int) -> int:
    """The state before cell 0. The steps know the rest of it, so it is only good for that cell."""
    return max(rules.controls[control].previous, 0)


@inlined
def next_state(rules: Rules, control: int, cell: int, state: int, level: int) -> int:
    """The state after taking `level` in `cell`, or `BROKEN`."""
    return hold(rules, control, cell, state, level, cell + 1)


@inlined
def hold(rules: Rules, control: int, cell: int, state: int, level: int, until: int) -> int:
    """The state after holding `level` from `cell` to the edge `until`, or `BROKEN`."""
    own, ends = rules.controls[control], rules.ends
    node = 0
    if own.graph != _ABSENT:
        node, state = divmod(state, own.levels * own.counts * own.timers)
        for index in range(cell, until):
            node = rules.graphs[ends[index, own.graph] + node * own.levels + level]
            if node == BROKEN:
                return BROKEN
    last, spare, age, free_at = _recall(rules, control, cell, state)
    switches = False
    if last not in (level, NO_LEVEL):
        move = rules.moves[own.first_row + last, level]
        if move == _FORBIDDEN:
            return BROKEN
        switches = move == _SWITCHES
    begins = switches or last == NO_LEVEL
    if own.switch_limit != _ABSENT:
        now, later = ends[cell, own.switch_limit], ends[until, own.switch_limit]
        spare = switch_limit_step(own.counts - 1, spare, switches, until, now, later)
    if own.min_dwell != _ABSENT:
        free_at = min_dwell_step(cell, begins, free_at, ends[cell, own.min_dwell + level])
    if own.max_dwell != _ABSENT and (begins or age):
        start = cell if begins else cell - age
        age = max_dwell_step(len(ends) - 1, start, until, ends[start, own.max_dwell + level])
    if BROKEN in (spare, free_at, age):
        return BROKEN
    timer = age if age or free_at <= until else own.ages + free_at - until
    return ((node * own.timers + timer) * own.counts + spare) * own.levels + level


@inlined
def release(rules: Rules, control: int, cell: int, state: int) -> int:
    """The first cell from `cell` on in which the dwell time lets the level change."""
    own = rules.controls[control]
    if own.is_widened:
        return cell
    if own.graph != _ABSENT:
        state %= own.levels * own.counts * own.timers
    return _recall(rules, control, cell, state)[3]


@inlined
def _recall(rules: Rules, control: int, cell: int, state: int) -> tuple[int, int, int, int]:
    """The level before `cell`, the switches to spare, the age, and the `release`."""
    own = rules.controls[control]
    if cell == 0:
        last, spare, age = own.previous, own.counts - 1, int(own.previous != NO_LEVEL)
    elif state < own.levels:  # the usual case needs no division
        return state, 0, 0, cell
    else:
        memory, last = divmod(state, own.levels)
        age, spare = divmod(memory, own.counts)
        if age > own.ages:
            return last, spare, 0, cell + age - own.ages
    free_at = cell
    if age and own.min_dwell != _ABSENT:
        free_at = max(cell, rules.ends[cell - age, own.min_dwell + last])
    return last, spare, age if own.max_dwell != _ABSENT else 0, free_at


@in_place
def charge(paths: Ints, jump: Floats, entry: Floats, rules: Rules | None, totals: Floats) -> None:
    """Add the switching cost of each path to `totals`; inf if it breaks the `rules` of its control.

    Without `rules`, the automaton is not even compiled.
    """
    cells = paths.shape[1]
    for row in range(len(paths)):
        last, start, state = 0, 0, 0
        if rules is not None:
            state = initial_state(rules, 0)
        while start < cells and state != BROKEN:
            level, stop = paths[row, start], start + 1
            while stop < cells and paths[row, np.uint64(stop)] == level:
                stop += 1
            totals[row] += jump[last, level] if start else entry[level]
            if rules is not None:
                state = hold(rules, 0, start, state, level, stop)
            last, start = level, stop
        if state == BROKEN:
            totals[row] = np.inf
