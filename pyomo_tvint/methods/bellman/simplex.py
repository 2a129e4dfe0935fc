"""The value of a small LP as a function of one of its variables, by the shadow-vertex method.

A stage has a handful of variables, and a year has a hundred thousand such LPs. A call of HiGHS for
each would take a thousand times as long as this dense tableau does.
"""

from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Floats, Ints
from ...runtime.lean import inlined, inner
from ...runtime.tolerances import FEASIBILITY, SUM_ROUNDING
from .pieces import AT_LEFT, AT_RIGHT, LEFT, RIGHT, put

FAILED = -1  # the LP is unbounded, or rounding has got the better of the method
PARAMETER = 0  # the variable that the value is a function of
_CANCELLATION = 1e-11  # a difference this small beside its terms is zero
_ITERATIONS = 50  # for each variable; Bland's rule, which cannot cycle, takes over after a tenth
_FINDING_FEASIBLE, _FINDING_LEFTMOST, _SWEEPING = range(3)


class Tableau(NamedTuple):
    """``x[basic[i]]`` is the sum of ``entries[i, j] * x[nonbasic[j]]``."""

    entries: Floats
    basic: Ints
    nonbasic: Ints
    lower: Floats
    upper: Floats
    cost: Floats
    x: Floats
    excess: Floats

    @classmethod
    def with_room(cls, rows: int, columns: int) -> "Tableau":
        indices = np.zeros(rows, np.int64), np.zeros(columns, np.int64)
        return cls(np.zeros((rows, columns)), *indices, *np.zeros((5, rows + columns)))


@inner
def exchange(lp: Tableau, rows: int, columns: int, row: int, column: int) -> None:
    """Let the variable of `column` become basic in `row`."""
    entries = lp.entries
    inverse = 1.0 / entries[row, column]
    entries[row, column] = -1.0
    for j in range(columns):
        entries[row, j] *= -inverse
    for i in range(rows):
        factor = entries[i, column]
        if factor != 0.0 and i != row:
            entries[i, column] = 0.0
            for j in range(columns):
                change = factor * entries[row, j]
                total = entries[i, j] + change
                entries[i, j] = total if abs(total) > _CANCELLATION * abs(change) else 0.0
    lp.basic[row], lp.nonbasic[column] = lp.nonbasic[column], lp.basic[row]


@inner
def sweep(lp: Tableau, rows: int, columns: int, until: float, near: float, out: Floats) -> int:
    """Write the least cost as a function of the `PARAMETER`, from its least value up to `until`.

    Return the number of pieces, which is 0 if the LP is infeasible, or `FAILED`. `lp.x` is left at
    the optimum of the last piece's right end.
    """
    x, phase, count, most = lp.x, _FINDING_FEASIBLE, 0, _ITERATIONS * (rows + columns)
    for j in range(columns):
        variable = lp.nonbasic[j]
        x[variable] = min(max(0.0, lp.lower[variable]), lp.upper[variable])
    for iteration in range(most):
        if _update_basics(lp, rows, columns):
            phase = max(phase, _FINDING_LEFTMOST)
        elif phase == _SWEEPING:
            return FAILED
        else:
            phase = _FINDING_FEASIBLE
        is_careful = iteration > most // 10
        column, sign, speed = _entering(lp, rows, columns, phase, is_careful)
        if column < 0 and phase == _FINDING_FEASIBLE:
            return 0
        if column < 0 and phase == _FINDING_LEFTMOST:
            phase = _SWEEPING
            column, sign, speed = _entering(lp, rows, columns, phase, is_careful)
        if phase == _SWEEPING:
            if count == len(out):
                return FAILED
            count = _record(lp, rows + columns, near, out, count)
            has_arrived = x[PARAMETER] >= until - SUM_ROUNDING * (1 + abs(until))
            if column < 0 or (speed > 0 and has_arrived):
                return count
        entering = lp.nonbasic[column]
        end = lp.upper[entering] if sign > 0 else lp.lower[entering]
        if phase == _SWEEPING and speed > 0:
            target = x[entering] + sign * (until - x[PARAMETER]) / speed
            end = min(end, target) if sign > 0 else max(end, target)
        row, bound = _leaving(lp, rows, column, sign, abs(end - x[entering]), is_careful)
        if row >= 0:
            x[lp.basic[row]] = bound
            exchange(lp, rows, columns, row, column)
        elif abs(end) == np.inf:
            return FAILED
        else:
            x[entering] = end
    return FAILED


@inlined
def _update_basics(lp: Tableau, rows: int, columns: int) -> bool:
    """Compute the basic variables, note which are out of bounds, and return True if none is."""
    is_feasible = True
    for i in range(rows):
        variable, total, size = lp.basic[i], 0.0, 0.0
        for j in range(columns):
            term = lp.entries[i, j] * lp.x[lp.nonbasic[j]]
            total, size = total + term, size + abs(term)
        lower, upper = lp.lower[variable], lp.upper[variable]
        room = FEASIBILITY + SUM_ROUNDING * size
        lp.excess[i] = 1.0 if total > upper + room else -1.0 if total < lower - room else 0.0
        if lp.excess[i] != 0.0:
            is_feasible = False
        elif total <= lower + SUM_ROUNDING * size:  # a costly slack must be exactly zero
            total = lower
        elif total >= upper - SUM_ROUNDING * size:
            total = upper
        lp.x[variable] = total
    return is_feasible


@inlined
def _entering(
    lp: Tableau, rows: int, columns: int, phase: int, is_careful: bool
) -> tuple[int, float, float]:
    """Choose the entering column, or -1. Also return its direction and the parameter's speed.

    During the sweep, a move that saves cost at the same parameter comes first. Otherwise the move
    is the one that raises the parameter at the least cost.
    """
    chosen, chosen_sign, chosen_speed, best = -1, 0.0, 0.0, np.inf
    for j in range(columns):
        variable = lp.nonbasic[j]
        speed, relief, slope = 1.0 if variable == PARAMETER else 0.0, 0.0, lp.cost[variable]
        size = abs(slope)
        for i in range(rows):
            entry = lp.entries[i, j]
            term = lp.cost[lp.basic[i]] * entry
            relief, slope, size = relief + lp.excess[i] * entry, slope + term, size + abs(term)
            speed = entry if lp.basic[i] == PARAMETER else speed
        if phase != _SWEEPING:
            gradient = relief if phase == _FINDING_FEASIBLE else speed
            sign, score = -np.sign(gradient), -1.0 if is_careful else -abs(gradient)
            sign = sign if abs(gradient) > _CANCELLATION else 0.0
        elif abs(speed) > _CANCELLATION:
            sign, score = np.sign(speed), slope / speed
        else:
            sign, score = -np.sign(slope) if abs(slope) > _CANCELLATION * size else 0.0, -np.inf
            speed = 0.0
        end = lp.upper[variable] if sign > 0 else lp.lower[variable]
        wins = chosen < 0 or score < best or (score == best and variable < lp.nonbasic[chosen])
        if wins and sign != 0.0 and lp.x[variable] != end:
            chosen, chosen_sign, chosen_speed, best = j, sign, abs(speed), score
    return chosen, chosen_sign, chosen_speed


@inlined
def _leaving(
    lp: Tableau, rows: int, column: int, sign: float, step: float, is_careful: bool
) -> tuple[int, float]:
    """The row that first reaches a bound within `step`, or -1; and that bound."""
    chosen, chosen_bound = -1, 0.0
    for i in range(rows):
        variable, rate = lp.basic[i], sign * lp.entries[i, column]
        if rate == 0.0 or rate * lp.excess[i] > 0:
            continue
        heads_up = (rate > 0) == (lp.excess[i] == 0.0)
        bound = lp.upper[variable] if heads_up else lp.lower[variable]
        ratio = max(0.0, (bound - lp.x[variable]) / rate)
        wins_tie = chosen >= 0 and (
            variable < lp.basic[chosen]
            if is_careful
            else abs(rate) > abs(lp.entries[chosen, column])
        )
        if ratio < step or (ratio == step and wins_tie):
            chosen, chosen_bound, step = i, bound, ratio
    return chosen, chosen_bound


@inlined
def _record(lp: Tableau, variables: int, near: float, out: Floats, count: int) -> int:
    """Extend the function to the present vertex."""
    place, value, top = lp.x[PARAMETER], 0.0, count - 1
    for variable in range(variables):
        value += lp.cost[variable] * lp.x[variable]
    if count == 0:
        put(out, 0, place, place, value, value)
        return 1
    is_point = out[top, RIGHT] == out[top, LEFT]
    if place - out[top, RIGHT] <= near:
        out[top, AT_RIGHT] = min(out[top, AT_RIGHT], value)
        out[top, AT_LEFT] = out[top, AT_RIGHT] if is_point else out[top, AT_LEFT]
        return count
    put(out, count - is_point, out[top, RIGHT], place, out[top, AT_RIGHT], value)
    return count + 1 - is_point
