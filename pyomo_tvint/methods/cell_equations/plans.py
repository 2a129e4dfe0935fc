"""The order in which a stage in one mode is solved.

The equations are matched with variables and sorted into blocks. Within a block a few variables are
*torn*: Newton's method finds those, and the others follow by substitution. The variables that no
equation determines are the stage's *decisions*.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Bools, Ints
from ...simulation import structure
from .switched import CURVED, EQUATION, LIMIT, LINEAR, OUTPUT, UNREAD

# A step is (kind, row, variable, detail), all counted within the stage.
# ASSIGN solves the row for the variable, and BOUND narrows the variable's range by the row. Their
# detail is the entry that has the slope. CHOOSE takes the share of that range that its detail
# names. NEWTON has as many ASSIGN steps as its row says, and then a TEAR step for each torn
# variable, whose number is its detail. CHECK and ADD use the row's value.
ASSIGN, BOUND, CHOOSE, NEWTON, TEAR, CHECK, ADD = range(7)
LOWEST, HIGHEST, ANY = -1, -2, -3  # for a decision that needs no search

Step = tuple[int, int, int, int]


class Shape(NamedTuple):
    """All that a plan depends on. Most stages of a model have the same.

    Attributes
    ----------
    row, variable, degree, kind, trend
        As in `Switched`.
    is_open, is_state
        Whether a variable is the stage's own and not fixed, and whether it goes to the next stage.
    freedom
        How much each variable looks like a decision.
    has_sign
        Whether a variable's bounds tell its sign, and so which root of a curve is meant.
    """

    row: Ints
    variable: Ints
    degree: Ints
    kind: Ints
    is_open: Bools
    is_state: Bools
    freedom: Ints
    trend: Ints
    has_sign: Bools


class Plan(NamedTuple):
    steps: list[Step]
    decisions: int


def plan_of(shape: Shape) -> Plan:
    return _Planner(shape).plan()


class _Planner:
    def __init__(self, shape: Shape) -> None:
        self._shape, self._degree = shape, shape.degree.tolist()
        (entries,) = ((shape.degree != UNREAD) & shape.is_open[shape.variable]).nonzero()
        self._reads: list[dict[int, int]] = [{} for _ in shape.kind]  # the entry of each variable
        for entry, row, variable in np.array(
            [entries, shape.row[entries], shape.variable[entries]]
        ).T.tolist():
            self._reads[row][variable] = entry
        entries = entries[shape.kind[shape.row[entries]] == EQUATION]
        size = len(shape.kind), len(shape.is_open)
        incidence = structure.pattern(shape.row[entries], shape.variable[entries], size)
        self._is_in_equation = incidence.getnnz(axis=0) > 0
        is_explicit = np.isin(
            np.arange(size[1]), shape.variable[entries][shape.degree[entries] == LINEAR]
        )
        # Of two equal candidates, the decision is the one that Newton's method would have to find.
        curves = np.bincount(shape.variable[entries], shape.degree[entries] == CURVED, size[1])
        by_freedom = np.lexsort((curves > 0, shape.freedom - 2 * is_explicit))
        by_length = np.argsort(incidence.getnnz(axis=1), kind="stable")
        matched = structure.match(incidence, lambda: (by_length, by_freedom))
        self._rows, self._columns, starts, _ = structure.order_blocks(incidence, *matched)
        rows, columns = self._rows.tolist(), self._columns.tolist()
        self._blocks = [(rows[a:b], columns[a:b]) for a, b in pairwise(starts)]
        self._known, self._steps = set[int](), list[Step]()

    def plan(self) -> Plan:
        shape, decisions = self._shape, 0
        free = np.setdiff1d(np.flatnonzero(shape.is_open), self._columns).tolist()
        choices = self._obvious_choices(free)
        self._solve_ready_blocks()
        for variable in sorted(free, key=lambda variable: variable in choices):
            self._known.add(variable)
            for row in np.flatnonzero(shape.kind == LIMIT).tolist():
                reads = self._reads[row]
                if self._is_linear(row, variable) and self._known.issuperset(reads):
                    self._steps.append((BOUND, row, variable, reads[variable]))
            self._steps.append((CHOOSE, 0, variable, choices.get(variable, decisions)))
            decisions += variable not in choices
            self._solve_ready_blocks()
        is_checked = np.isin(shape.kind, (LIMIT, EQUATION))
        is_checked[self._rows] = False
        self._steps += [(CHECK, row, 0, 0) for row in np.flatnonzero(is_checked).tolist()]
        self._steps += [(ADD, row, 0, 0) for row in np.flatnonzero(shape.kind == OUTPUT).tolist()]
        return Plan(self._steps, decisions)

    def _is_linear(self, row: int, variable: int) -> bool:
        return variable in self._reads[row] and self._degree[self._reads[row][variable]] == LINEAR

    def _obvious_choices(self, free: list[int]) -> dict[int, int]:
        """A slack takes its cheapest value. One on which neither a cost nor a state depends, such
        as the head between two shut valves, takes any."""
        shape = self._shape
        matters = set(np.flatnonzero(shape.is_state).tolist())
        matters.update(*(self._reads[row] for row in np.flatnonzero(shape.kind == OUTPUT)))
        for rows, columns in reversed(self._blocks):
            if not matters.isdisjoint(columns):
                matters.update(*(self._reads[row] for row in rows))
        choices = {}
        for variable in free:
            if variable not in matters and self._is_in_equation[variable]:
                choices[variable] = ANY
            elif shape.trend[variable] and not (self._is_in_equation | shape.is_state)[variable]:
                is_rising = shape.trend[variable] > 0
                choices[variable] = (
                    (LOWEST if is_rising else HIGHEST) if variable in matters else ANY
                )
        return choices

    def _solve_ready_blocks(self) -> None:
        waiting = []
        for rows, columns in self._blocks:
            if self._known.issuperset({v for row in rows for v in self._reads[row]} - {*columns}):
                self._steps += self._torn(rows, columns)
                self._known.update(columns)
            else:
                waiting.append((rows, columns))
        self._blocks = waiting

    def _torn(self, rows: list[int], columns: list[int]) -> list[Step]:
        """Substitute while that is possible, and else tear the variable that helps most."""
        if len(rows) == 1 and self._is_linear(rows[0], columns[0]):
            return [(ASSIGN, rows[0], columns[0], self._reads[rows[0]][columns[0]])]
        unknown = {row: self._reads[row].keys() & columns for row in rows}
        curved = {v for r in rows for v in unknown[r] if self._degree[self._reads[r][v]] == CURVED}
        steps, tears = list[Step](), list[int]()
        for _ in columns:
            last = ((row, min(own)) for row, own in unknown.items() if len(own) == 1)
            if found := next((pair for pair in last if self._is_linear(*pair)), None):
                row, variable = found
                steps.append((ASSIGN, row, variable, self._reads[row][variable]))
                del unknown[row]
            else:
                gains = dict.fromkeys(sorted(set().union(*unknown.values())), 0)
                for own in unknown.values():
                    for other in own:
                        gains[other] += 1 + 16 // len(own) ** 2
                variable = max(
                    gains, key=lambda v: (v in curved, self._shape.has_sign[v], gains[v])
                )
                tears.append(variable)
            for own in unknown.values():
                own.discard(variable)
        if not tears:
            return steps
        pairs = zip(unknown, tears, strict=True)
        return [(NEWTON, len(steps), 0, len(tears)), *steps, *((TEAR, r, v, 0) for r, v in pairs)]
